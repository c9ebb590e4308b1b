// The state of the stream, and the counts.

import { duration, percent, utc } from "./format.js";

const COUNTS = ["received", "used", "queued", "dropped", "rejected", "lost"];
const LAMPS = {
  waiting: "Waiting for frames",
  live: "Live",
  stale: "Stale",
  rejecting: "Rejecting frames",
  solving: "Solving",
  complete: "Pass complete",
  incomplete: "Pass incomplete",
  finished: "Finished",
  offline: "Offline",
};

// Below this share of the cells, the flags on the map say enough.
const NOTABLE_SHARE = 0.01;

/** Senders choose some of this text, so it is never read as markup. */
function write(id, text) {
  const element = document.getElementById(id);
  if (element.textContent !== text) element.textContent = text;
  return element;
}

function signal(stream, warning, age = "") {
  document.body.dataset.stream = stream;
  document.title = `${LAMPS[stream]} · streamproc`;
  write("lamp", LAMPS[stream] + age);
  write("banner", warning).hidden = !warning;
}

/** What a reader of a pass's results must know. */
function cautionsOf({ findings, summary }) {
  const { poor_fit_share: misfit, twilight_share: twilight } = findings;
  return [
    misfit >= NOTABLE_SHARE && `The model does not fit ${percent(misfit)} of the final cells.`,
    twilight >= NOTABLE_SHARE && `Twilight spoils ${percent(twilight)} of the final cells.`,
    summary?.unwritten?.length && `Results are missing from ${summary.unwritten.join(", ")}.`,
    ...[summary?.warnings ?? [], findings.warnings ?? []].flat().map((warning) => `Warning: ${warning}.`),
  ].filter(Boolean);
}

/** `report` is that of the pass that is shown, which may be an earlier one. */
export function showHeader({ stream, frame_age_s: ageS, pass_id: pass, status, metrics }, report) {
  const age = duration(Math.max(Math.round(ageS), 1));
  const warnings = {
    stale: `No frame for ${age}. These pictures are old.`,
    rejecting:
      !status?.alarms.includes("rejecting") && `Frames are rejected: ${status?.last_rejected?.cause}.`,
    incomplete: `The pass stopped without its end message. Its last frame came ${age} ago.`,
  };
  const alarms = (status?.alarms ?? []).map(
    (alarm) => `Alarm: ${[alarm, status.causes[alarm]].filter(Boolean).join(", ")}.`,
  );
  const cautions = cautionsOf(report);
  document.body.classList.toggle("warned", cautions.length > 0 && stream !== "rejecting");
  document.body.classList.toggle("alarmed", alarms.length > 0);
  const warning = [...alarms, warnings[stream], ...cautions].filter(Boolean).join(" ");
  signal(stream, warning, stream === "complete" && ageS >= 120 ? ` ${age} ago` : "");
  write("pass", pass ?? "–");
  write("time", metrics ? utc(metrics.time_ns / 1e9) : "–");
  if (!status) return;
  write("method", `${status.method} · ${status.backend}`);
  for (const name of COUNTS) {
    write(name, status.counts[name].toLocaleString("en")).classList.toggle("some", status.counts[name] > 0);
  }
}

export function showSilence(silentS) {
  document.body.classList.remove("warned");
  const silence = duration(Math.max(Math.round(silentS), 1));
  signal("offline", `No answer from the daemon for ${silence}. Trying again.`);
}
