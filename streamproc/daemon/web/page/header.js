// The state of the stream, and the counts.

import { duration } from "./format.js";

const COUNTS = ["received", "used", "queued", "dropped", "rejected", "lost"];
const LAMPS = {
  waiting: "Waiting for frames",
  live: "Live",
  stale: "Stale",
  solving: "Solving",
  complete: "Pass complete",
  incomplete: "Pass incomplete",
  finished: "Finished",
  offline: "Offline",
};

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

export function showHeader({ stream, frame_age_s: ageS, pass_id: pass, status, metrics }) {
  const age = duration(Math.max(Math.round(ageS), 1));
  const warnings = {
    stale: `No frame for ${age}. These pictures are old.`,
    incomplete: `The pass stopped without its end message. Its last frame came ${age} ago.`,
  };
  const alarms = (status?.alarms ?? []).map((alarm) => `Alarm: ${alarm}.`);
  document.body.classList.toggle("alarmed", alarms.length > 0);
  const warning = [...alarms, warnings[stream] ?? ""].join(" ").trim();
  signal(stream, warning, stream === "complete" && ageS >= 120 ? ` ${age} ago` : "");
  write("pass", pass ?? "–");
  write("time", metrics ? new Date(metrics.time_ns / 1e6).toISOString().slice(0, 19).replace("T", " ") : "–");
  if (!status) return;
  write("method", `${status.method} · ${status.backend}`);
  for (const name of COUNTS) {
    write(name, status.counts[name].toLocaleString("en")).classList.toggle("some", status.counts[name] > 0);
  }
}

/** `last` is the last state that came, if any did. */
export function showSilence(last, silentS) {
  if (last?.once && last.summary) signal("finished", "");
  else
    signal(
      "offline",
      `No answer from the daemon for ${duration(Math.max(Math.round(silentS), 1))}. Trying again.`,
    );
}
