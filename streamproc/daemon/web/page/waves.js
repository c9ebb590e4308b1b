// Detections: as a table, on the map, and against the smallest wave that could be found.

import { latitude, longitude, number } from "./format.js";
import { cellOf, headingAt } from "./globe.js";
import { Surface } from "./surface.js";

const FOUND_P = 0.01;
const MOST_WAVES = 6;
const letter = (index) => String.fromCharCode(65 + index);
const percent = (share) => `${number(share * 100, 2)}%`;
const chance = (p) => (p < 1e-9 ? "<1e-9" : number(p, 1));

/** 1, 2 and 5 times the powers of ten between two ends, or only the powers if those are many. */
function logTicks(low, high) {
  const first = Math.floor(Math.log10(low));
  const decades = Array.from(
    { length: Math.ceil(Math.log10(high)) - first + 1 },
    (_, i) => 10 ** (first + i),
  );
  const factors = high / low > 300 ? [1] : [1, 2, 5];
  return decades.flatMap((decade) => factors.map((f) => f * decade)).filter((at) => at >= low && at <= high);
}

function logScale(values, margin, from, to) {
  const [low, high] = [Math.min(...values) / margin, Math.max(...values) * margin];
  return [
    (value) => from + ((to - from) * Math.log(value / low)) / Math.log(high / low),
    logTicks(low, high),
  ];
}

export class Waves {
  constructor(list, chart, map) {
    this.rows = list.querySelector("tbody");
    this.listNote = list.querySelector("p");
    this.chartNote = chart.querySelector("p");
    this.surface = new Surface(chart.querySelector("canvas"), "No search yet");
    this.map = map;
    this.found = [];
    map.overlay = () => this.found.forEach((wave, index) => this.mark(wave, letter(index)));
  }

  show(detection) {
    const waves = detection?.waves ?? [];
    this.found = waves.filter((wave) => wave.p_value !== null && wave.p_value < FOUND_P).slice(0, MOST_WAVES);
    this.listNote.textContent = detection ? `${this.found.length} found at p < ${FOUND_P}` : "";
    this.rows.replaceChildren();
    this.found.forEach((wave, index) => {
      const {
        wavelength_km: km,
        azimuth_deg: azimuth,
        amplitude,
        amplitude_k: kelvin,
        snr,
        p_value: p,
      } = wave;
      this.addRow(
        letter(index),
        number(km),
        `${Math.round(azimuth)}°`,
        percent(amplitude),
        number(snr, 2),
        chance(p),
      );
      const place = `${latitude(wave.lat)} ${longitude(wave.lon)}`;
      this.addRow(kelvin ? `±${number(kelvin, 2)} K · ${place}` : place).className = "place";
    });
    if (!this.found.length) this.addRow(detection ? "No wave stands out from the noise" : "No search yet");
    const rings = (detection?.rings ?? []).filter((ring) => ring.min_amplitude > 0 && ring.wavelength_km > 0);
    this.chartNote.textContent = rings.length ? "smallest wave that is found" : "";
    this.surface.show(rings.length ? (surface) => this.paintRings(surface, rings) : null);
    this.map.surface.repaint();
  }

  addRow(...texts) {
    const row = this.rows.insertRow();
    for (const text of texts) row.insertCell().textContent = text;
    if (texts.length === 1) row.cells[0].colSpan = 6;
    return row;
  }

  /** Three lines along the crests, one wavelength apart at the map's scale. */
  mark(wave, name) {
    const { map } = this;
    const cell = map.globe && cellOf(map.globe, wave.lat, wave.lon);
    if (!cell) return;
    const [x, y] = map.at(cell);
    const [dx, dy] = headingAt(map, cell, wave.azimuth_deg);
    const spacing = (wave.wavelength_km * map.box.width) / Math.abs(map.plane.x.step * map.plane.x.size);
    const half = Math.min(Math.max(spacing, 1.5), 3.5);
    const at = (along, aside) => [x + along * dx - aside * dy, y + along * dy + aside * dx];
    const crests = [-spacing, 0, spacing].map((along) => [at(along, -half), at(along, half)]);
    map.surface.lines([...crests, [at(-spacing, 0), at(spacing, 0)]], "warm", { width: 0.13, halo: true });
    map.surface.dot(x, y, 0.85, "well");
    map.surface.dot(x, y, 0.72, "warm");
    map.surface.text(name, x, y + 0.05, { ink: "well", size: 1 });
    const [left, top] = at(0, (half + 1) * (dx > 0 ? -1 : 1));
    map.surface.text(`${number(wave.wavelength_km)} km`, left, top, { ink: "text", size: 0.95, halo: true });
  }

  paintRings(surface, rings) {
    const [left, right, top, bottom] = [4, surface.width - 1, 0.9, surface.height - 2.9];
    const limits = rings.map((ring) => [ring.wavelength_km, ring.min_amplitude]).sort((a, b) => a[0] - b[0]);
    const found = this.found.map((wave) => [wave.wavelength_km, wave.amplitude]);
    const all = [...limits, ...found];
    const [xOf, xTicks] = logScale(
      all.map((point) => point[0]),
      1.1,
      left,
      right,
    );
    const [yOf, yTicks] = logScale(
      all.map((point) => point[1]),
      1.7,
      bottom,
      top,
    );
    for (const km of xTicks) {
      surface.line([[xOf(km), top], [xOf(km), bottom]], "rule");
      surface.text(number(km), xOf(km), bottom + 0.8);
    }
    for (const share of yTicks) {
      surface.line([[left, yOf(share)], [right, yOf(share)]], "rule");
      surface.text(percent(share), left - 0.5, yOf(share), { align: "right" });
    }
    surface.text("wavelength, km", (left + right) / 2, bottom + 2);
    const curve = limits.map(([km, share]) => [xOf(km), yOf(share)]);
    surface.line([...curve, [curve.at(-1)[0], top], [curve[0][0], top]], "live", {
      fill: true,
      alpha: 0.1,
    });
    surface.line(curve, "live", { width: 0.12 });
    curve.forEach((point) => surface.dot(...point, 0.17, "live"));
    found.forEach(([km, share], index) => {
      surface.dot(xOf(km), yOf(share), 0.6, "warm");
      surface.text(letter(index), xOf(km), yOf(share) + 0.05, { ink: "well", size: 0.85 });
    });
  }
}
