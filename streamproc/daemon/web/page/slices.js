// One slice of the volume, and the profile on which its level is chosen.

import { EMBER } from "./colours.js";
import { number, ticks, withUnits } from "./format.js";
import { planeOf } from "./picture.js";
import { Raster } from "./raster.js";
import { Surface } from "./surface.js";

/** The mean and the variance of every slice across an axis. */
function profileOf({ values }, { size, stride }) {
  const [count, sum, squares] = [0, 1, 2].map(() => new Float64Array(size));
  for (let i = 0; i < values.length; i++) {
    if (!Number.isFinite(values[i])) continue;
    const level = Math.floor(i / stride) % size;
    count[level]++;
    sum[level] += values[i];
    squares[level] += values[i] ** 2;
  }
  const means = sum.map((total, level) => total / count[level] || 0);
  return { means, variances: squares.map((total, level) => total / count[level] - means[level] ** 2 || 0) };
}

/** Means against an upright axis. Returns the chart's edges, and the height of an index. */
export function paintProfile(surface, axis, means, { top, dash }) {
  const [left, right, bottom] = [3.7, surface.width - 0.9, surface.height - 1.2];
  const yOf = (index) => bottom + ((top - bottom) * index) / (axis.size - 1);
  const [low, high] = [Math.min(0, ...means), Math.max(0, ...means)];
  const xOf = (mean) => left + ((right - left - 0.6) * (mean - low)) / (high - low || 1);
  const curve = Array.from(means, (mean, index) => [xOf(mean), yOf(index)]);
  surface.line([[left, bottom], ...curve, [left, top]], "warm", { fill: true, alpha: 0.18 });
  surface.line(curve, "warm", { width: 0.1, dash });
  surface.line([[left, top], [left, bottom]], "faint");
  for (const value of ticks(axis.values[0], axis.values.at(-1), (bottom - top) / 2.2)) {
    const y = yOf((value - axis.values[0]) / axis.step);
    surface.line([[left - 0.3, y], [left, y]], "faint");
    surface.text(number(value, 5), left - 0.55, y, { align: "right" });
  }
  return { left, right, yOf };
}

export class Slices {
  constructor(section) {
    this.raster = new Raster(section, EMBER, "No volume yet");
    this.gauge = new Surface(section.querySelector(".level canvas"), "");
    [this.note, this.menu, this.slider] = ["p", "select", "input"].map((tag) => section.querySelector(tag));
    // A coordinate, so that it holds when the grid changes. Until there is one, the most varied slice is shown.
    this.chosen = null;
    this.menu.onchange = () => {
      this.chosen = null;
      this.show(this.volume);
    };
    this.slider.oninput = () => {
      this.chosen = this.axis.values[this.slider.valueAsNumber];
      this.cut();
    };
  }

  /** States in time share the colour scale `volume.limits`. */
  show(volume) {
    this.volume = volume;
    const names = volume.axes.map((axis) => axis.name);
    if (names.join() !== [...this.menu.options].map((option) => option.value).join()) {
      this.menu.replaceChildren(...names.map((name) => new Option(name, name)));
      const thin = volume.shape.indexOf(1);
      this.menu.selectedIndex = Math.max(thin, 0);
    }
    this.axis = volume.axes[this.menu.selectedIndex];
    this.slider.parentElement.hidden = this.axis.size < 2;
    this.profile = profileOf(volume, this.axis);
    // The slice stays where it is while the time changes.
    if (volume.typical) this.profile.variances = profileOf({ values: volume.typical }, this.axis).variances;
    Object.assign(this.slider, {
      max: this.axis.size - 1,
      ariaLabel: this.axis.name,
    });
    this.cut();
  }

  cut() {
    const { volume, axis, chosen } = this;
    const merit = chosen === null ? this.profile.variances : axis.values.map((at) => -Math.abs(at - chosen));
    const level = merit.reduce((best, value, i) => (value > merit[best] ? i : best), 0);
    const where = withUnits(number(axis.values[level], 4), axis.units);
    const plane = planeOf(
      volume,
      volume.axes.filter((other) => other !== axis),
      level * axis.stride,
    );
    Object.assign(this.slider, { value: level, ariaValueText: where });
    this.note.textContent = `${axis.name} ${where} · ${volume.note}`;
    this.raster.show(plane, { globe: axis === volume.axes[0] ? volume.globe : null, limits: volume.limits });
    this.gauge.show((surface) => this.paintGauge(surface, level, where));
  }

  paintGauge(surface, level, where) {
    const { left, right, yOf } = paintProfile(surface, this.axis, this.profile.means, { top: 2.4 });
    surface.line([[left, yOf(level)], [right, yOf(level)]], "text", { width: 0.1 });
    surface.dot(right, yOf(level), 0.42, "text");
    surface.text(where, surface.width / 2, 1.1, { ink: "text", size: 1 });
  }
}
