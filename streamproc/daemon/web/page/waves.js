// Detections: as a table, on the map, and against the smallest wave that could be found.

import { number, percent, place } from "./format.js";
import { cellOf, dot, headingAt, placeOf, upAt } from "./globe.js";
import { Surface } from "./surface.js";
import { addRow, button } from "./tables.js";

const FOUND_P = 0.01;
const MOST_WAVES = 26;
const NOTHING_FOUND = "No wave stands out from the noise. Packets are looked for in final rows only.";
const RADIANS = Math.PI / 180;
const EARTH_RADIUS_KM = 6371;
// Stretches of the search overlap, so a plane wave is found again within this distance.
const SEARCH_REACH_KM = 500;
const chance = (p) => (p < 1e-9 ? "<1e-9" : number(p, 1));

const distanceKm = ({ lat, lon }, other) =>
  EARTH_RADIUS_KM * Math.acos(Math.min(dot(upAt(lat, lon), upAt(...other)), 1));

function isSameWave(a, b, reachKm) {
  const apartKm = distanceKm(a, [b.lat, b.lon]);
  const turn = Math.abs(Math.sin((a.azimuth_deg - b.azimuth_deg) * RADIANS));
  return apartKm < reachKm && turn < 0.2 && Math.abs(Math.log(a.wavelength_km / b.wavelength_km)) < 0.1;
}

/** A packet's field with its 95% interval, or nothing if it was not measured. */
function measured(packet, label, name, units, format = (value) => number(value, 2)) {
  const [value, low, high] = ["", "_low", "_high"].map((end) => packet[name + end + units.key]);
  if (!Number.isFinite(value)) return null;
  const interval = Number.isFinite(low) ? ` (${format(low)} to ${format(high)})` : "";
  return `${label} ${format(value)}${interval}${units.text}`;
}

/** The lines under a wave's figures. */
function detailsOf(wave) {
  return [
    [
      wave.amplitude_k && `amplitude ${number(wave.amplitude_k, 2)} K`,
      wave.size_km && `size ${number(wave.size_km, 2)} km`,
      Number.isFinite(wave.lat) && place(wave.lat, wave.lon),
    ],
    [
      wave.chain !== wave.number && `part of ${wave.chain}`,
      Number.isFinite(wave.centre_lat) && `rings about ${place(wave.centre_lat, wave.centre_lon)}`,
      Number.isFinite(wave.heading_deg) && `heading ${Math.round(wave.heading_deg)}°`,
      measured(wave, "vertical λ", "vertical_wavelength", { key: "_km", text: " km" }),
      measured(wave, "in the layer", "emission_amplitude", { key: "", text: "" }, percent),
      measured(wave, "momentum flux", "momentum_flux", { key: "_m2_s2", text: " m²/s²" }),
      measured(wave, "speed", "phase_speed", { key: "_m_s", text: " m/s" }),
      wave.may_bias_altitude && "may bias the layer's altitude",
    ],
  ]
    .map((words) =>
      words
        .filter(Boolean)
        .map((text) => text.replaceAll(" ", "\u00a0"))
        .join(" · "),
    )
    .filter(Boolean);
}

function paintBadge(surface, [x, y], name, ink, radius = 0.72) {
  surface.dot(x, y, radius + 0.12, "well");
  surface.dot(x, y, radius, ink);
  surface.text(name, x, y + 0.05, { ink: "well", size: (1.35 * radius) / Math.max(1, 0.62 * name.length) });
}

/** Three lines along the crests, one wavelength apart at the map's scale. */
function paintWave(map, wave) {
  const cell = cellOf(map.globe, wave.lat, wave.lon);
  if (!cell) return;
  const [x, y] = map.at(cell);
  const [dx, dy] = headingAt(map, cell, wave.azimuth_deg);
  const spacing = (wave.wavelength_km * map.sheet.width) / Math.abs(map.plane.x.step * map.plane.x.size);
  const half = Math.min(Math.max(spacing, 1.5), 3.5);
  const at = (along, aside) => [x + along * dx - aside * dy, y + along * dy + aside * dx];
  const crests = [-spacing, 0, spacing].map((along) => [at(along, -half), at(along, half)]);
  map.surface.lines(crests, "warm", { width: 0.11, halo: true });
  paintBadge(map.surface, [x, y], wave.name, "warm");
  const label = at(0, (half + 1) * (dx > 0 ? -1 : 1));
  map.surface.text(`${number(wave.wavelength_km)} km`, ...label, { ink: "text", size: 0.85, halo: true });
}

/** The outline at half the peak, two crests, the way it travels, and the centre of rings. */
function paintPacket(map, packet) {
  const { surface } = map;
  const {
    along_km: along,
    across_km: across,
    centre_along_km: centreAlong,
    centre_across_km: centreAcross,
  } = packet;
  const cell = map.plane.toCell(map.sharesOf([along, across]));
  // It may lie on another stretch of the track.
  if (distanceKm(packet, placeOf(map.globe, cell)) > packet.size_km) return;
  const from = ([x, y], angle, km) => [x + km * Math.cos(angle), y + km * Math.sin(angle)];
  const isRing = Number.isFinite(centreAlong);
  const radius = Math.hypot(along - centreAlong, across - centreAcross);
  const normal = packet.track_angle_deg * RADIANS;
  const outward = Math.atan2(across - centreAcross, along - centreAlong);
  // `depth` is across the crests and `side` along them, which for rings is around their centre.
  const at = (depth, side) =>
    map.atCoordinates(
      isRing && radius > 0
        ? from([centreAlong, centreAcross], outward + side / radius, Math.max(radius + depth, 0))
        : from(from([along, across], normal, depth), normal + Math.PI / 2, side),
    );
  const traced = (point) => Array.from({ length: 201 }, (_, i) => point(i / 200));
  const [length, width] = [packet.length_km / 2, packet.width_km / 2];
  const edge = traced((t) => at(length * Math.cos(2 * Math.PI * t), width * Math.sin(2 * Math.PI * t)));
  surface.line(edge, "packet", { width: 0.09, dash: [0.45, 0.3], halo: true });
  const crests = [-0.5, 0.5].map((k) => traced((t) => at(k * packet.wavelength_km, width * (t - 0.5))));
  surface.lines(crests, "packet", { width: 0.11, halo: true });
  if (isRing) {
    const [x, y] = map.atCoordinates([centreAlong, centreAcross]);
    surface.lines(
      [
        [[x - 0.5, y], [x + 0.5, y]],
        [[x, y - 0.5], [x, y + 0.5]],
      ],
      "packet",
      { width: 0.12, halo: true },
    );
  }
  if (Number.isFinite(packet.heading_deg)) {
    const [dx, dy] = headingAt(map, cell, packet.heading_deg);
    const angle = Math.atan2(dy, dx);
    const tail = map.atCoordinates(from([along, across], angle, length));
    const tip = from(tail, angle, 1.7);
    const head = [from(tip, angle + 2.6, 0.6), tip, from(tip, angle - 2.6, 0.6)];
    surface.lines([[tail, tip], head], "packet", { width: 0.13, halo: true });
  }
  // The badge stands on the outline, where it hides none of the crests. It keeps inside the map if it can.
  const ends = [at(0, -width), at(0, width)].sort(
    (a, b) => Math.abs(a[1] - map.middle()[1]) - Math.abs(b[1] - map.middle()[1]),
  );
  paintBadge(surface, ends[0], packet.name, "packet", 0.65);
}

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

/** Plane waves have letters, and packets their numbers. `visit` is called with one that the user picks. */
export class Waves {
  constructor(list, chart, visit) {
    this.table = list.querySelector("table");
    this.listNote = list.querySelector("p");
    this.chart = chart;
    this.surface = new Surface(chart.querySelector("canvas"), "");
    this.visit = visit;
    [this.waves, this.packets] = [[], []];
  }

  show({ detection, packets }) {
    this.waves = (detection?.waves ?? [])
      .filter((wave) => wave.p_value !== null && wave.p_value < FOUND_P)
      .filter((wave, i, all) => !all.slice(0, i).some((other) => isSameWave(wave, other, SEARCH_REACH_KM)))
      .slice(0, MOST_WAVES)
      .map((wave, index) => ({ ...wave, name: String.fromCharCode(65 + index) }));
    this.packets = packets.map((packet) => ({ ...packet, name: String(packet.number) })).reverse();
    const count = (list, noun) => `${list.length} ${noun}${list.length === 1 ? "" : "s"}`;
    const found = `${count(this.packets, "packet")}, ${count(this.waves, "plane wave")}`;
    this.listNote.textContent = detection ? `${found} at p < ${FOUND_P}` : "";
    for (const body of [...this.table.tBodies]) body.remove();
    for (const packet of this.packets) this.list(packet).className = "packet";
    for (const wave of this.waves) this.list(wave);
    if (!this.table.tBodies.length) {
      this.addNote(this.table.createTBody(), detection ? NOTHING_FOUND : "No search yet");
    }
    const rings = (detection?.rings ?? []).filter((ring) => ring.min_amplitude > 0 && ring.wavelength_km > 0);
    this.chart.hidden = !rings.length;
    this.chart.querySelector("p").textContent = "of a plane wave";
    this.surface.show(rings.length ? (surface) => this.paintRings(surface, rings) : null);
  }

  list(wave) {
    const body = this.table.createTBody();
    const { name, wavelength_km: km, azimuth_deg: azimuth, amplitude, snr, p_value: p } = wave;
    const figures = [number(km), `${Math.round(azimuth)}°`, percent(amplitude), number(snr, 2), chance(p)];
    addRow(
      body,
      button(name, () => this.visit(wave)),
      ...figures,
    );
    for (const line of detailsOf(wave)) this.addNote(body, line);
    return body;
  }

  addNote(body, text) {
    addRow(body, text).cells[0].colSpan = 6;
  }

  paintOn(map) {
    const isDrawnAsPacket = (wave) => this.packets.some((packet) => isSameWave(wave, packet, packet.size_km));
    for (const wave of this.waves) if (!isDrawnAsPacket(wave)) paintWave(map, wave);
    if (map.plane.x.name === "along") for (const packet of this.packets) paintPacket(map, packet);
  }

  paintRings(surface, rings) {
    const [left, right, top, bottom] = [4, surface.width - 1, 0.9, surface.height - 2.9];
    const limits = rings.map((ring) => [ring.wavelength_km, ring.min_amplitude]).sort((a, b) => a[0] - b[0]);
    const found = this.waves.map((wave) => [wave.wavelength_km, wave.amplitude]);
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
    found.forEach(([km, share], i) =>
      paintBadge(surface, [xOf(km), yOf(share)], this.waves[i].name, "warm", 0.55),
    );
  }
}
