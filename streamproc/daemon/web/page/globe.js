// Between a map's cells and the Earth. Unit vectors are interpolated, so poles and the date line are not special.

import { latitude, longitude, roundStep, wrapped } from "./format.js";

const RADIANS = Math.PI / 180;
export const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
const minus = (a, b) => a.map((value, i) => value - b[i]);
const mix = (a, b, share) => a.map((value, i) => value + share * (b[i] - value));

export function upAt(lat, lon) {
  const across = Math.cos(lat * RADIANS);
  return [across * Math.cos(lon * RADIANS), across * Math.sin(lon * RADIANS), Math.sin(lat * RADIANS)];
}

function upOf(globe, cell) {
  const [[i, s], [j, t]] = [globe.rows, globe.cols].map((nodes, axis) => {
    const below = Math.max(
      0,
      Math.min(
        nodes.findLastIndex((node) => node <= cell[axis]),
        nodes.length - 2,
      ),
    );
    return [below, (cell[axis] - nodes[below]) / (nodes[below + 1] - nodes[below])];
  });
  const node = (row, col) => upAt(globe.lat[row][col], globe.lon[row][col]);
  const up = mix(mix(node(i, j), node(i, j + 1), t), mix(node(i + 1, j), node(i + 1, j + 1), t), s);
  return up.map((value) => value / Math.hypot(...up));
}

/** [latitude, longitude] of a [row, column]. */
export function placeOf(globe, cell) {
  const [x, y, z] = upOf(globe, cell);
  return [Math.asin(z) / RADIANS, Math.atan2(y, x) / RADIANS];
}

/** The rows and columns that a small step of the unit vector crosses. The two run at right angles. */
function cellsFor(globe, [row, col], step) {
  const here = upOf(globe, [row, col]);
  return [
    [row + 1, col],
    [row, col + 1],
  ].map((next) => {
    const side = minus(upOf(globe, next), here);
    return dot(step, side) / dot(side, side);
  });
}

/** The [row, column] of a place, or null if it is off the map. */
export function cellOf(globe, lat, lon) {
  const target = upAt(lat, lon);
  const last = [globe.rows.at(-1), globe.cols.at(-1)];
  let cell = last.map((index) => index / 2);
  if (!(dot(target, upOf(globe, cell)) > 0)) return null;
  for (let round = 0; round < 8; round++) {
    cell = cellsFor(globe, cell, minus(target, upOf(globe, cell))).map((step, axis) => cell[axis] + step);
  }
  return cell.every((index, axis) => index >= -0.5 && index <= last[axis] + 0.5) ? cell : null;
}

/** The direction on a raster's surface, as a unit vector, of an azimuth clockwise from north. */
export function headingAt(raster, cell, azimuthDeg) {
  const [lat, lon] = placeOf(raster.globe, cell);
  const [north, east] = [upAt(lat + 90, lon), upAt(0, lon + 90)];
  const step = north.map(
    (n, i) => n * Math.cos(azimuthDeg * RADIANS) + east[i] * Math.sin(azimuthDeg * RADIANS),
  );
  const ahead = cellsFor(raster.globe, cell, step).map((cells, axis) => cell[axis] + cells);
  const heading = minus(raster.at(ahead), raster.at(cell));
  return heading.map((value) => value / Math.hypot(...heading));
}

/** Pieces of the line where `offset(value)` is zero. A jump of 180 or more is the far side of the Earth. */
function contour(globe, field, offset) {
  const pieces = [];
  for (let i = 0; i + 1 < globe.rows.length; i++) {
    for (let j = 0; j + 1 < globe.cols.length; j++) {
      const corners = [
        [i, j],
        [i, j + 1],
        [i + 1, j + 1],
        [i + 1, j],
      ];
      const offsets = corners.map(([row, col]) => offset(field[row][col]));
      const cell = (k) => [globe.rows[corners[k % 4][0]], globe.cols[corners[k % 4][1]]];
      const piece = offsets.flatMap((a, k) => {
        const b = offsets[(k + 1) % 4];
        return a < 0 !== b < 0 && Math.abs(a - b) < 180 ? [mix(cell(k), cell(k + 1), a / (a - b))] : [];
      });
      if (piece.length === 2) pieces.push(piece);
    }
  }
  return pieces;
}

export function paintGraticule(raster) {
  const { globe, surface, box, sheet } = raster;
  // The scale bar has this corner.
  const labelled = [0.03, 0.08, 0.13].map((share) => [box.x + share * box.width, box.y + box.height - 1.5]);
  const roomy = ([x, y]) =>
    Math.min(x - box.x - 1.6, box.x + box.width - x - 1.6, y - box.y - 0.7, box.y + box.height - y - 0.7) >
      0 && labelled.every((other) => Math.hypot(other[0] - x, other[1] - y) > 4);
  for (const [field, label] of [
    [globe.lat, latitude],
    [globe.lon, longitude],
  ]) {
    const first = field[0][0];
    const spread = field.flat().map((value) => first + wrapped(value - first));
    const [low, high] = [Math.min(...spread), Math.max(...spread)];
    if (!(high > low)) continue;
    const step = Math.min(roundStep((high - low) / Math.max(sheet.width / 9, 3)), 30);
    for (let level = Math.ceil(low / step) * step; level <= high; level += step) {
      const pieces = contour(globe, field, (value) => wrapped(value - level));
      const lines = pieces.map((piece) => piece.map((cell) => raster.at(cell)));
      surface.lines(lines, "text", { alpha: 0.16 });
      // Parallels are named where they are highest, and meridians where they are lowest.
      const spots = lines
        .flatMap(([a, b]) => [0, 0.25, 0.5, 0.75].map((share) => mix(a, b, share)))
        .filter(roomy)
        .sort((a, b) => a[1] - b[1]);
      const spot = spots.at(label === latitude ? 0 : -1);
      if (spot) {
        labelled.push(spot);
        surface.text(label(level), ...spot, { ink: "text", size: 0.7, halo: true });
      }
    }
  }
}
