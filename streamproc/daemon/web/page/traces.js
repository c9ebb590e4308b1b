// Recent frames as lines, the newest on the right.

import { number, ticks } from "./format.js";

const FEWEST_SLOTS = 24;

/** The frame of a chart with its horizontal rules. Returns its edges, and the height of a value. */
function paintChart(surface, low, high, label = (value) => number(value, 5)) {
  const top = 0.8;
  const chart = { left: 4, right: surface.width - 1, top, bottom: surface.height - 1.6 };
  const span = high - low || Math.abs(high) || 1;
  chart.yOf = (value) => chart.bottom - ((chart.bottom - top) * (value - low)) / span;
  for (const value of ticks(low, low + span, Math.min((chart.bottom - top) / 1.5, 7))) {
    surface.line([[chart.left, chart.yOf(value)], [chart.right, chart.yOf(value)]], "rule");
    surface.text(label(value), chart.left - 0.5, chart.yOf(value), { align: "right" });
  }
  return chart;
}

export function showTrace(surface, values, ink, { fromZero = true, label } = {}) {
  const finite = values.filter(Number.isFinite);
  if (!finite.length) return surface.show(null);
  surface.show(() => {
    const [least, most] = [Math.min(...finite), Math.max(...finite)];
    const low = fromZero ? 0 : least - 0.1 * (most - least);
    const { left, right, bottom, yOf } = paintChart(surface, low, most + 0.1 * (most - low), label);
    const slots = Math.max(values.length, FEWEST_SLOTS);
    const xOf = (i) => right - ((right - left) * (values.length - 1 - i)) / (slots - 1);
    const points = values.flatMap((value, i) => (Number.isFinite(value) ? [[xOf(i), yOf(value)]] : []));
    const floor = [
      [points.at(-1)[0], bottom],
      [points[0][0], bottom],
    ];
    surface.line([...points, ...floor], ink, { fill: true, alpha: 0.12 });
    surface.line(points, ink, { width: 0.1 });
    surface.dot(...points.at(-1), 0.2, ink);
    surface.text(`${slots} frames ago`, left, bottom + 0.9, { align: "left", size: 0.7 });
    surface.text("latest", right, bottom + 0.9, { align: "right", size: 0.7 });
  });
}
