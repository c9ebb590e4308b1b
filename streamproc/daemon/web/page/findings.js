// What the model has learnt from the pass: of the scene, of the instrument, and of its own fit.

import { number, percent } from "./format.js";
import { addRow, element } from "./tables.js";

const MOST_FACTS = 24;
const isNumber = Number.isFinite;

function withError(value, sigma, units) {
  const decimals = sigma > 0 ? Math.max(0, Math.min(1 - Math.floor(Math.log10(sigma)), 3)) : 1;
  return `${value.toFixed(decimals).replace("-", "−")}${sigma > 0 ? ` ± ${number(sigma, 2)}` : ""}${units}`;
}

/** [name, text] for the numbers and words among findings that the page does not know. */
function plainFacts(findings, prefix = "") {
  return Object.entries(findings).flatMap(([key, value]) => {
    const name = prefix + key.replaceAll("_", " ");
    if (value === null || key === "warnings") return [];
    if (Array.isArray(value)) {
      if (value.length === 1)
        return plainFacts(typeof value[0] === "object" ? (value[0] ?? {}) : { [key]: value[0] }, prefix);
      const isVector = value.length > 0 && value.length <= 3 && value.every(isNumber);
      return isVector ? [[name, value.map((each) => number(each)).join(", ")]] : [];
    }
    if (typeof value === "object") return plainFacts(value, `${name}: `);
    return [[name, isNumber(value) ? number(value, /period/.test(key) ? 8 : 4) : String(value)]];
  });
}

function showCameras(table, bands) {
  const headings = {
    Band: "",
    "Turn, °": "The telescope's turn from its stated pointing, about the camera's x, y and z",
    Flat: "The RMS of the response across the field",
    Edge: "The response at the edge of the field, relative to the middle",
    Offset: "The RMS of the pattern that is added to every frame, in the frames' unit",
    Noise: "The noise that was found, over the stated one",
  };
  const labels = Object.entries(headings).map(([text, title]) => element("th", text, { title }));
  table
    .createTHead()
    .insertRow()
    .append(...labels);
  const body = table.createTBody();
  for (const [band, camera] of bands) {
    const turn = (camera.boresight_deg ?? [])
      .map((angle) => (angle ?? NaN).toFixed(2).replace("-", "−"))
      .join(" ");
    const { response_rms: flat, edge_response: edge, offset_rms: offset, noise_over_stated: noise } = camera;
    addRow(body, band, turn, percent(flat), number(edge), number(offset, 2), `${number(noise, 2)}×`);
  }
}

export function showFindings(section, findings) {
  const {
    layer_altitude_km: km,
    layer_altitude_uncertainty_km: sigmaKm,
    poor_fit_share: misfit,
    twilight_share: twilight,
    self_calibration: learnt,
    ...others
  } = findings;
  const facts = [
    isNumber(km) && ["layer altitude", withError(km, sigmaKm, sigmaKm === 0 ? " km, assumed" : " km")],
    isNumber(learnt?.yaw_deg) && ["yaw error", withError(learnt.yaw_deg, learnt.yaw_uncertainty_deg, "°")],
    isNumber(misfit) && ["final cells", `${percent(misfit)} poor fit, ${percent(twilight ?? 0)} twilight`],
    ...plainFacts(others).slice(0, MOST_FACTS),
  ].filter(Boolean);
  section.hidden = !facts.some(([, text]) => /\d/.test(text));
  section.querySelector("h2").textContent = learnt ? "Self-calibration" : "Findings";
  section.querySelector("p").textContent = learnt ? "learnt from the scene" : "";
  section
    .querySelector("dl")
    .replaceChildren(...facts.flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
  const [table, bands] = [section.querySelector("table"), Object.entries(learnt?.bands ?? {})];
  table.replaceChildren();
  if (bands.length) showCameras(table, bands);
}
