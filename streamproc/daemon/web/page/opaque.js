// An opaque volume along parallel rays. Matter hides what is behind it, so samples are added from the front.

import { canvasOf, limitsOf } from "./colours.js";

const STEP_CELLS = 0.6;
const AMBIENT = 0.15;
const SPENT = 1e-3;
const CLEAR = 0.999999;
const SOLID = 1e-9;
const SLOPE_REACH_CELLS = 1.5;
// A body whose radiance varies less than this would be a flat outline.
const EVEN = 0.02;

const prepared = new WeakMap();

/** Each voxel's opacity and brightness, inside a clear border one voxel wide. */
function mediumOf(volume) {
  const { shape, values, extras } = volume;
  const sources =
    extras.red && extras.green && extras.blue ? [extras.red, extras.green, extras.blue] : [values];
  const strides = [(shape[1] + 2) * (shape[2] + 2), shape[2] + 2, 1];
  const [opacity, ...colours] = [0, ...sources].map(() => new Float32Array((shape[0] + 2) * strides[0]));
  const nearMatter = new Uint8Array(opacity.length);
  const corners = [0, 1, 2, 3, 4, 5, 6, 7].map(
    (bits) => (bits >> 2) * strides[0] + ((bits >> 1) & 1) * strides[1] + (bits & 1),
  );
  const radiances = [];
  for (let z = 0, from = 0; z < shape[0]; z++) {
    for (let y = 0; y < shape[1]; y++) {
      for (let x = 0, to = (z + 1) * strides[0] + (y + 1) * strides[1] + 1; x < shape[2]; x++, from++, to++) {
        opacity[to] = Math.max(0, Math.min(1 - extras.transmission[from], 1)) || 0;
        for (let c = 0; c < sources.length; c++) colours[c][to] = sources[c][from] || 0;
        if (opacity[to] > SPENT || values[from] > 0)
          for (const corner of corners) nearMatter[to - corner] = 1;
        if (opacity[to] > 0.5) radiances.push(values[from] / opacity[to]);
      }
    }
  }
  const [dimmest, brightest] = [0.02, 0.98].map(
    (share) => Float32Array.from(radiances).sort()[Math.floor(share * radiances.length)],
  );
  const isShaded = sources.length === 1 && brightest - dimmest <= EVEN * brightest;
  return { opacity, colours, nearMatter, strides, isShaded };
}

/** Trilinear, at a place in the padded array's cells. */
function sample(field, [zStride, yStride], z, y, x) {
  const at = (z | 0) * zStride + (y | 0) * yStride + (x | 0);
  const [w, v, u] = [z - (z | 0), y - (y | 0), x - (x | 0)];
  const a = field[at] * (1 - u) + field[at + 1] * u;
  const b = field[at + yStride] * (1 - u) + field[at + yStride + 1] * u;
  const c = field[at + zStride] * (1 - u) + field[at + zStride + 1] * u;
  const d = field[at + zStride + yStride] * (1 - u) + field[at + zStride + yStride + 1] * u;
  return (a * (1 - v) + b * v) * (1 - w) + (c * (1 - v) + d * v) * w;
}

/** The light on a surface that is lit from the viewer. */
function lightAt({ opacity, strides }, { shape, axes }, point, ahead) {
  const slope = point.map((at, axis) => {
    const [before, after] = [-SLOPE_REACH_CELLS, SLOPE_REACH_CELLS].map((reach) =>
      sample(opacity, strides, ...point.with(axis, Math.max(0, Math.min(at + reach, shape[axis] + 0.999)))),
    );
    return after - before;
  });
  const facing = slope.reduce((sum, part, axis) => sum + part * ahead[axis], 0);
  const steepness = Math.hypot(...slope.map((part, axis) => part / axes[axis].step));
  return AMBIENT + (1 - AMBIENT) * (Math.abs(facing) / steepness || 0);
}

/**
 * A square image of `pixels` a side that spans `reach` world units about the middle of the volume.
 * `right`, `down` and `ahead` are the cells that one world unit crosses in those directions.
 */
export function renderOpaque(volume, [right, down, ahead], reach, pixels) {
  if (!prepared.has(volume)) prepared.set(volume, mediumOf(volume));
  const medium = prepared.get(volume);
  const { opacity, colours, nearMatter, strides, isShaded } = medium;
  const { shape, axes } = volume;
  const step = STEP_CELLS / Math.hypot(...ahead);
  const sides = step / (volume.side ?? Math.min(...axes.map((axis) => Math.abs(axis.step))));
  const [dz, dy, dx] = ahead.map((part) => part * step);
  const light = new Float32Array(pixels * pixels * colours.length);
  const covered = new Float32Array(pixels * pixels);
  for (let pixel = 0; pixel < pixels * pixels; pixel++) {
    const [u, v] = [pixel % pixels, Math.floor(pixel / pixels)].map(
      (i) => ((i + 0.5) / pixels - 0.5) * reach,
    );
    const start = shape.map((size, axis) => (size + 1) / 2 + u * right[axis] + v * down[axis]);
    let [near, far] = [-reach, reach];
    start.forEach((at, axis) => {
      const ends = [(0.001 - at) / ahead[axis], (shape[axis] + 0.999 - at) / ahead[axis]];
      [near, far] = [Math.max(near, Math.min(...ends)), Math.min(far, Math.max(...ends))];
    });
    let [z, y, x] = start.map((at, axis) => at + near * ahead[axis]);
    let [through, lit] = [1, 1];
    for (let along = near; along < far && through > SPENT; along += step, z += dz, y += dy, x += dx) {
      if (!nearMatter[(z | 0) * strides[0] + (y | 0) * strides[1] + (x | 0)]) continue;
      const a = Math.max(1 - sample(opacity, strides, z, y, x), SOLID);
      const t = a ** sides;
      if (isShaded && through > 0.5) lit = lightAt(medium, volume, [z, y, x], ahead);
      const weight = lit * through * (a < CLEAR ? (1 - t) / (1 - a) : sides);
      for (let c = 0; c < colours.length; c++)
        light[pixel * colours.length + c] += weight * sample(colours[c], strides, z, y, x);
      through *= t;
    }
    covered[pixel] = 1 - through;
  }
  // The first view sets the scale, so that it holds while the volume turns.
  medium.white ??= limitsOf(light.filter(Boolean), 0.002)[1];
  const bytes = new Uint8ClampedArray(pixels * pixels * 4);
  covered.forEach((cover, pixel) => {
    const levels = [0, 1, 2].map((c) => light[pixel * colours.length + (c % colours.length)] / medium.white);
    const alpha = Math.min(Math.max(cover, ...levels), 1);
    if (alpha > 0) bytes.set([...levels.map((level) => (255 * level) / alpha), 255 * alpha], 4 * pixel);
  });
  return { image: canvasOf(bytes, pixels), isShaded };
}
