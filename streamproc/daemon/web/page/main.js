// Asks the daemon for its state a few times a second, and fetches the pictures that have changed.

import { GLOW, GREY } from "./colours.js";
import { contrastOf } from "./contrast.js";
import { duration } from "./format.js";
import { showHeader, showSilence } from "./header.js";
import { planeOf, unpack } from "./picture.js";
import { Projection } from "./projection.js";
import { Raster } from "./raster.js";
import { Slices } from "./slices.js";
import { Surface } from "./surface.js";
import { showTrace } from "./traces.js";
import { Waves } from "./waves.js";

const POLL_MS = 300;
const RETRY_MS = 1000;
const STATE_TIMEOUT_MS = 5000;
const PICTURE_TIMEOUT_MS = 60000;

const find = (selector) => document.querySelector(selector);
const sensorMenu = find("#raw select");
const rasters = {
  raw: new Raster(find("#raw"), GREY, "No frame yet"),
  calibrated: new Raster(find("#calibrated"), GREY, "No frame yet"),
  map: new Raster(find("#map"), GLOW, "No reconstruction yet"),
};
const slices = new Slices(find("#slices"));
const projection = new Projection(find("#projection"));
const waves = new Waves(find("#waves"), find("#rings"), rasters.map);
const residual = new Surface(find("#residual canvas"), "No frame yet");
const latency = new Surface(find("#latency canvas"), "No frame yet");
const drawn = new Map();

/** Whether `version` is new to a part of the page. */
function changed(part, ...version) {
  const isNew = drawn.get(part) !== version.join();
  drawn.set(part, version.join());
  return isNew;
}

const ask = (path, timeoutMs) => fetch(`page/data/${path}`, { signal: AbortSignal.timeout(timeoutMs) });

async function refresh(state, part, name, show) {
  if (!changed(part, state.daemon_id, name, state.pictures[name])) return;
  const response = name in state.pictures ? await ask(name, PICTURE_TIMEOUT_MS) : null;
  const picture = response?.ok ? unpack(await response.arrayBuffer()) : null;
  show(picture?.values.length ? picture : null);
}

function showFlat(id, picture) {
  find(`#${id} p`).textContent = picture?.note ?? "";
  rasters[id].show(picture && planeOf(picture, picture.axes));
}

function showMap(picture) {
  const menu = find("#map select");
  menu.hidden = !picture?.globe;
  menu.onchange = () => showMap(picture);
  if (menu.hidden) return showFlat("map", picture);
  const plane = planeOf(picture, picture.axes);
  const relative = menu.value === "contrast";
  find("#map p").textContent = picture.note + (relative ? " · relative to the local mean" : "");
  rasters.map.show(relative ? contrastOf(plane) : plane, picture.globe);
}

function chosenSensor({ sensors }) {
  if (changed("sensors", ...sensors)) {
    const chosen = sensorMenu.value;
    sensorMenu.replaceChildren(...sensors.map((name) => new Option(name, name, false, name === chosen)));
    sensorMenu.hidden = sensors.length < 2;
  }
  return sensorMenu.value;
}

async function draw(state) {
  showHeader(state);
  find("main").classList.toggle("detecting", state.detects || state.detection !== null);
  const sensor = chosenSensor(state);
  if (!changed("all", state.daemon_id, state.revision, sensor)) return;
  const own = state.history.filter(([name]) => name === sensor);
  const rrse = own.map((frame) => frame[1]);
  showTrace(residual, rrse, "live");
  showTrace(
    latency,
    state.history.map((frame) => frame[2]),
    "cool",
    { label: (s) => (s ? duration(s) : "0") },
  );
  find("#residual strong").textContent = rrse.at(-1)?.toFixed(3) ?? "–";
  find("#latency strong").textContent = duration(state.metrics?.latency_s);
  if (changed("waves", JSON.stringify(state.detection))) waves.show(state.detection);
  await refresh(state, "raw", `raw/${sensor}`, (picture) => showFlat("raw", picture));
  await refresh(state, "calibrated", `calibrated/${sensor}`, (picture) => {
    if (picture?.values.length !== 1) return showFlat("calibrated", picture);
    find("#calibrated p").textContent = "light curve";
    showTrace(
      rasters.calibrated.surface,
      own.map((frame) => frame[3]),
      "text",
      { fromZero: false },
    );
  });
  await refresh(state, "map", "slice", showMap);
  await refresh(state, "volume", "volume", (volume) => {
    slices.show(volume);
    projection.show(volume);
  });
}

let last = null;
let heardMs = performance.now();

async function poll() {
  let waitMs = POLL_MS;
  try {
    if (!document.hidden) {
      const state = await (
        await ask(`state?drawn=${document.body.dataset.drawn ?? ""}`, STATE_TIMEOUT_MS)
      ).json();
      [last, heardMs] = [state, performance.now()];
      await draw(state);
      document.body.dataset.drawn = state.revision;
    }
  } catch (error) {
    console.warn(error);
    drawn.clear();
    showSilence(last, (performance.now() - heardMs) / 1e3);
    waitMs = RETRY_MS;
  }
  setTimeout(poll, waitMs);
}

poll();
