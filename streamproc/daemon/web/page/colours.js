// Values to colours. Every ramp rises steadily in lightness, so it also reads without hue.

import { number, ticks, withUnits } from "./format.js";

const SAMPLES = 40000;

function ramp(...stops) {
  const rgb = stops.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  const table = new Uint8ClampedArray(256 * 4).fill(255);
  for (let level = 0; level < 256; level++) {
    const place = (level / 255) * (rgb.length - 1);
    const below = Math.min(Math.floor(place), rgb.length - 2);
    const mixed = rgb[below].map((value, c) => value + (place - below) * (rgb[below + 1][c] - value));
    table.set(mixed, level * 4);
  }
  return new Uint32Array(table.buffer);
}

export const GREY = ramp("#05080b", "#78828c", "#f7fafc");
export const GLOW = ramp("#050912", "#0c2a4a", "#0d5668", "#15867c", "#43b884", "#a3e08f", "#f6fbd0");
export const ICE = ramp("#0b1030", "#2a3f8f", "#3f7fc4", "#86c5e6", "#f2fbff");
export const EMBER = ramp("#07070f", "#2b1a4d", "#69296b", "#ad415f", "#e2704a", "#f9b45f", "#fdf3cd");

/** Limits that leave out the share `tail` of the finite values at each end. */
export function limitsOf(values, tail) {
  const step = Math.ceil(values.length / SAMPLES) | 1;
  const sample = values.filter((value, i) => i % step === 0 && Number.isFinite(value)).sort();
  const skipped = Math.floor(tail * sample.length);
  let [low, high] = [sample[skipped], sample.at(-1 - skipped)];
  if (!(high > low)) {
    [low, high] = [Infinity, -Infinity];
    for (const value of values) {
      if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  if (high > low) return [low, high];
  return low === high && low !== 0 ? [Math.min(0, 2 * low), Math.max(0, 2 * low)] : [0, 1];
}

/** One packed RGBA pixel a value. What is not finite stays clear. */
export function pixelsOf(values, [low, high], colours) {
  const pixels = new Uint32Array(values.length);
  const gain = 255 / (high - low);
  for (let i = 0; i < values.length; i++) {
    if (Number.isFinite(values[i]))
      pixels[i] = colours[Math.max(0, Math.min(255, (values[i] - low) * gain)) | 0];
  }
  return pixels;
}

export function canvasOf(pixels, width) {
  const image = new ImageData(new Uint8ClampedArray(pixels.buffer), width);
  const canvas = Object.assign(document.createElement("canvas"), { width, height: image.height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

export const coloured = (values, width, limits, colours) =>
  canvasOf(pixelsOf(values, limits, colours), width);

export const COLOUR_BAR_WIDTH = 5.2;

export function paintColourBar(surface, x, y, height, [low, high], colours, units) {
  const top = units && units !== "1" ? y + 1.3 : y;
  const length = y + height - top;
  const levels = Float32Array.from({ length: 256 }, (_, i) => 255 - i);
  surface.pen.drawImage(coloured(levels, 1, [0, 255], colours), x + 0.7, top, 0.6, length);
  surface.text(withUnits("", units).trim(), x + 0.7, y + 0.4, { align: "left" });
  for (const value of ticks(low, high, Math.min(length / 2.2, 7))) {
    const at = top + (length * (high - value)) / (high - low);
    surface.line(
      [
        [x + 1.3, at],
        [x + 1.55, at],
      ],
      "faint",
    );
    surface.text(number(value, 6), x + 1.75, at, { align: "left" });
  }
}
