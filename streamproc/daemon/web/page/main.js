// Asks the daemon for its state a few times a second, and fetches the pictures that have changed.

import { GREY } from "./colours.js";
import { ask, fetched, Refusal } from "./fetching.js";
import { showFindings } from "./findings.js";
import { duration } from "./format.js";
import { showHeader, showSilence } from "./header.js";
import { Locator } from "./locator.js";
import { MapPanel } from "./map.js";
import { planeOf } from "./picture.js";
import { Raster } from "./raster.js";
import { addressOf, showPasses, showStation } from "./station.js";
import { Surface } from "./surface.js";
import { offer } from "./tables.js";
import { showTrace } from "./traces.js";
import { Volumes } from "./volumes.js";
import { Waves } from "./waves.js";

const POLL_MS = 300;
const RETRY_MS = 1000;
const STATE_TIMEOUT_MS = 5000;
const LIST_PERIOD_MS = 20000;
const NO_REPORT = { findings: {}, packets: [], detection: null, summary: null };

const find = (selector) => document.querySelector(selector);
const sensorMenu = find("#calibrated select");
const frames = Object.fromEntries(
  ["raw", "calibrated", "refused"].map((id) => [id, new Raster(find(`#${id}`), GREY, "No frame yet")]),
);
const waves = new Waves(find("#waves"), find("#rings"), visit);
const map = new MapPanel(find("#map"), redraw, (raster) => waves.paintOn(raster));
const volumes = new Volumes();
const locator = new Locator(find("#locator"));
const residual = new Surface(find("#residual canvas"), "");
const latency = new Surface(find("#latency canvas"), "");
const drawn = new Map();

let state = null;
let heardMs = performance.now();
let isSilent = false;
let passes = [];
// The name of the stored pass that is shown in place of the current one.
let picked = null;
let drawing = Promise.resolve();

/** Whether any of `things` is new to a part of the page. */
function changed(part, ...things) {
  const before = drawn.get(part);
  drawn.set(part, things);
  return before?.length !== things.length || things.some((thing, i) => thing !== before[i]);
}

const usable = (picture) => (picture?.values?.length ? picture : null);
const hasExited = () => isSilent && state?.once && state.closed;

function current(name, layer = "") {
  const query = layer && `?layer=${encodeURIComponent(layer)}`;
  const address = `page/data/${name.split("/").map(encodeURIComponent).join("/")}${query}`;
  return name in state.pictures ? fetched(address, [state.daemon_id, state.pictures[name]]) : null;
}

/** The report, the map and the volume of a stored pass, or else of the current one. */
async function results(pass) {
  if (!pass) {
    const report = await fetched("page/data/report", [state.daemon_id, state.report_revision]);
    return [report, await current("slice", map.wanted()), await current("volume")];
  }
  const read = (part, query = "") => fetched(`${addressOf(pass.name)}/${part}${query}`, pass.changed_s, part);
  const report = await read("report");
  if (!("swath.nc" in pass.files))
    return [report, null, "volume.nc" in pass.files ? await read("volume") : null];
  return [
    report,
    await read("slice", `?${new URLSearchParams({ along_km: map.alongKm, layer: map.wanted() })}`),
    null,
  ];
}

/** A track fills the middle row with panels of its own. Elsewhere the traces stand there. */
function arrange(isOnTrack) {
  find("main").classList.toggle("tracked", isOnTrack);
  find(isOnTrack ? "#station" : "#rings").before(find("#residual"), find("#latency"));
}

async function drawResults() {
  const pass = passes.find(({ name }) => name === picked);
  const stored = pass?.name;
  if (stored && changed("reading", stored, map.alongKm, map.wanted(), pass.changed_s)) {
    find("#earlier").hidden = false;
    find("#earlier span").textContent = `Reading the stored pass ${stored}…`;
  }
  const [answer, slice, volume] = await results(pass);
  const report = answer instanceof Refusal ? NO_REPORT : answer;
  const refusal = stored && [answer, slice, volume].find((each) => each instanceof Refusal);
  showHeader(hasExited() ? { ...state, stream: "finished" } : state, report);
  find("main").classList.toggle("stored", Boolean(stored));
  if (changed("layout", state.on_track)) arrange(state.on_track);
  find("#earlier").hidden = !stored;
  find("#earlier span").textContent = `Showing the stored pass ${stored}`;
  find("#waves").hidden = !report.detection && !(state.detects && !stored);
  find("#map").hidden = !usable(slice) && Boolean(usable(volume));
  if (changed("findings", JSON.stringify(report.findings))) showFindings(find("#learnt"), report.findings);
  const hasNewWaves = changed("waves", JSON.stringify([report.detection, report.packets]));
  if (hasNewWaves) waves.show(report);
  if (changed("map", slice, map.quantity, stored, refusal)) {
    map.show(usable(slice), refusal?.cause ?? (stored ? "This pass has no map or volume" : undefined));
    const globe = usable(slice)?.globe;
    const coasts = globe && (await fetched("page/data/coasts", state.daemon_id));
    locator.show(globe, slice?.track ?? report.track ?? [], Array.isArray(coasts) ? coasts : null);
  } else if (hasNewWaves) map.raster.surface.repaint();
  const hasMap = Boolean(usable(slice));
  if (changed("volume", volume, hasMap)) {
    volumes.show(usable(volume), { hasMap, hasPrior: state.on_track && state.altitude_prior });
  }
  const profile = stored ? null : await current("profile");
  if (changed("profile", profile)) volumes.showProfile(usable(profile));
}

function showFrame(id, picture) {
  if (!changed(id, picture)) return;
  find(`#${id} p`).textContent = picture?.note ?? "";
  frames[id].show(picture && planeOf(picture, picture.axes));
}

async function drawRejection() {
  const last = state.status?.last_rejected;
  find("#refused").hidden = !state.rejecting;
  if (!state.rejecting) return;
  frames.refused.surface.emptyText = last.sensor ? "" : "The message holds no image that can be read";
  showFrame("refused", usable(await current("rejected")));
  const which = last.sensor ? `${last.sensor} · seq ${last.seq} · ` : "";
  find("#refused p").textContent = `${which}${duration(Math.max(Math.round(last.age_s), 1))} ago`;
  find("#refused .cause").textContent = last.cause;
}

async function drawFrames() {
  const sensor = offer(
    sensorMenu,
    state.sensors.map((name) => [name, name]),
    sensorMenu.value,
  );
  const [raw, calibrated] = [await current(`raw/${sensor}`), await current(`calibrated/${sensor}`)].map(
    usable,
  );
  find("#raw").hidden = !raw;
  find("#calibrated").hidden = !calibrated && state.rejecting;
  if (!changed("frames", state.daemon_id, state.revision, sensor)) return;
  const own = state.history.filter(([name]) => name === sensor);
  const column = (rows, index) => rows.map((frame) => frame[index]);
  showFrame("raw", raw);
  const isCurve = calibrated?.values.length === 1;
  find("#calibrated h2").textContent = isCurve ? "Light curve" : raw ? "Calibrated" : "Frame";
  showFrame("calibrated", isCurve ? null : calibrated);
  if (isCurve) showTrace(frames.calibrated.surface, column(own, 3), "text", { fromZero: false });
  const rrse = column(own, 1);
  find("#residual").hidden = !rrse.some(Number.isFinite);
  find("#latency").hidden = !state.metrics;
  showTrace(residual, rrse, "live");
  showTrace(latency, column(state.history, 2), "cool", { label: (s) => (s ? duration(s) : "0") });
  find("#residual strong").textContent = rrse.at(-1)?.toFixed(3) ?? "–";
  find("#latency strong").textContent = duration(state.metrics?.latency_s);
}

async function drawStation() {
  showStation(find("#station"), hasExited() ? {} : state);
  const period = Math.floor(performance.now() / LIST_PERIOD_MS);
  const listed = hasExited()
    ? []
    : await fetched("page/passes", [state.daemon_id, state.pass_id, state.closed, period]);
  passes = Array.isArray(listed) ? listed : [];
  if (changed("passes", JSON.stringify(passes), picked)) showPasses(find("#passes"), passes, picked, open);
}

/** A daemon that is about to exit cannot be asked later, so every picture is fetched now. */
async function fetchEverything() {
  for (const name of Object.keys(state.pictures).filter((each) => each !== "slice")) await current(name);
  for (const layer of map.layers) await current("slice", layer);
}

/** One drawing at a time. A failure shows as silence at the next poll. */
function redraw() {
  const draw = async () => {
    await drawStation();
    await drawResults();
    await drawRejection();
    await drawFrames();
  };
  const done = drawing.then(draw);
  drawing = done.catch((error) => {
    console.warn(error);
    drawn.clear();
  });
  return done;
}

function open(name, alongKm = 0) {
  [picked, map.alongKm, map.raster.zoom] = [name, alongKm, 1];
  drawn.delete("reading");
  redraw();
}

/** A packet that has left the map is shown in the swath's file. */
async function visit(wave) {
  if (map.visit(wave) || wave.along_km === undefined) return;
  open(picked ?? state.pass_id, wave.along_km);
  await drawing;
  map.visit(wave);
}

async function poll() {
  try {
    if (!document.hidden) {
      const answer = await ask(
        `page/data/state?drawn=${document.body.dataset.drawn ?? ""}`,
        STATE_TIMEOUT_MS,
      );
      if (answer instanceof Refusal) throw new Error(answer.cause);
      await drawing;
      [state, heardMs, isSilent] = [answer, performance.now(), false];
      await redraw();
      if (state.once && state.closed) await fetchEverything();
      document.body.dataset.drawn = state.revision;
    }
  } catch (error) {
    console.warn(error);
    isSilent = true;
    if (hasExited()) await redraw().catch(() => showHeader({ ...state, stream: "finished" }, NO_REPORT));
    else showSilence((performance.now() - heardMs) / 1e3);
  }
  setTimeout(poll, isSilent ? RETRY_MS : POLL_MS);
}

sensorMenu.onchange = redraw;
find("#earlier button").onclick = () => open(null);
poll();
