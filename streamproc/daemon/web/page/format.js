// Numbers and times as short text.

const UNIT_NAMES = { "1e10 m-2 s-1": "R", "1e13 m-2 s-1": "kR" };

export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  const extreme = size !== 0 && (size >= 1e6 || size < 1e-3);
  const rounded = Number(value.toPrecision(digits));
  return (extreme ? rounded.toExponential().replace("e+", "e") : String(rounded)).replace(/^-/, "−");
}

export function withUnits(text, units) {
  return units && units !== "1" ? `${text} ${UNIT_NAMES[units] ?? units.replace(/-1$/, "⁻¹")}` : text;
}

export const percent = (share) => `${number(share * 100, 2)}%`;
export const utc = (seconds) => new Date(seconds * 1e3).toISOString().slice(0, 19).replace("T", " ");

export function bytes(count) {
  const power = Math.min(Math.floor(Math.log10(Math.max(count, 1)) / 3), 4);
  return `${number(count / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return "–";
  if (seconds < 1) return `${number(seconds * 1e3, seconds < 0.1 ? 2 : 3)} ms`;
  if (seconds < 120) return `${number(seconds, seconds < 100 ? 2 : 3)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export const wrapped = (degrees) => degrees - 360 * Math.round(degrees / 360);
export const latitude = (degrees) => `${+Math.abs(degrees).toFixed(2)}°${degrees < 0 ? "S" : "N"}`;
export const longitude = (degrees) =>
  `${+Math.abs(wrapped(degrees)).toFixed(2)}°${wrapped(degrees) < 0 ? "W" : "E"}`;
export const place = (lat, lon) => `${latitude(lat)} ${longitude(lon)}`;

/** The smallest of 1, 2 and 5 times a power of ten that is at least `least`. */
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least * 0.999);
}

/** Round values between two ends, about `most` intervals of them and at least one. */
export function ticks(from, to, most) {
  const low = Math.min(from, to);
  const high = Math.max(from, to);
  if (!(high > low) || !Number.isFinite(high - low)) return [low];
  const step = roundStep((high - low) / Math.max(most, 2));
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  return length < 2 && most < 9
    ? ticks(low, high, most + 1)
    : Array.from({ length }, (_, i) => (first + i) * step);
}
