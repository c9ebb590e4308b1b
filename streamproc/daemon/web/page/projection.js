// The turning view of a volume. For the maximum, slices are sheared onto one plane, which the canvas then warps.

import { COLOUR_BAR_WIDTH, EMBER, coloured, limitsOf, paintColourBar } from "./colours.js";
import { dot } from "./globe.js";
import { renderOpaque } from "./opaque.js";
import { Surface } from "./surface.js";

const RADIANS = Math.PI / 180;
const KEYS = { ArrowLeft: [-10, 0], ArrowRight: [10, 0], ArrowUp: [0, -10], ArrowDown: [0, 10] };
// The opaque view has at most so many pixels a side, and fewer while it is being turned.
const [RESTING_PIXELS, TURNING_PIXELS] = [360, 110];
const HOME = { turn: -25, tilt: 30 };

/**
 * The maximum along `ray`, which is in cells, on the plane across the axis nearest to it.
 * Each step along an axis dims the values by its entry in `fades`.
 * Pixel (i, j) of the plane holds the ray through cell `origin` + i of axis `u` + j of axis `v`.
 */
function shearedMaximum({ values, axes }, ray, fades) {
  const k = ray.reduce((best, value, i) => (Math.abs(value) > Math.abs(ray[best]) ? i : best), 0);
  const [v, u] = [0, 1, 2].filter((axis) => axis !== k);
  const shift = (axis, slice) => Math.round((-slice * ray[axis]) / ray[k]);
  const origin = ray.map((_, axis) => (axis === k ? 0 : Math.min(0, shift(axis, axes[k].size - 1))));
  const [width, height] = [u, v].map((axis) => axes[axis].size + Math.abs(shift(axis, axes[k].size - 1)));
  const plane = new Float32Array(width * height).fill(-Infinity);
  const { size, stride } = axes[u];
  const nearest = 1 + fades.reduce((sum, fade, axis) => sum + Math.min(fade, 0) * (axes[axis].size - 1), 0);
  for (let slice = 0; slice < axes[k].size; slice++) {
    const corner = (shift(v, slice) - origin[v]) * width + shift(u, slice) - origin[u];
    for (let j = 0; j < axes[v].size; j++) {
      let from = slice * axes[k].stride + j * axes[v].stride;
      let weight = nearest - slice * fades[k] - j * fades[v];
      for (let to = corner + j * width, end = to + size; to < end; to++, from += stride) {
        if (values[from] * weight > plane[to]) plane[to] = values[from] * weight;
        weight -= fades[u];
      }
    }
  }
  return { plane, width, origin, u, v };
}

export class Projection {
  constructor(section) {
    const canvas = section.querySelector("canvas");
    this.surface = new Surface(canvas, "No volume yet");
    this.heading = section.querySelector("h2");
    this.note = section.querySelector("p");
    this.menu = section.querySelector("select");
    this.menu.onchange = () => this.show(this.volume);
    Object.assign(this, HOME);
    canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
    canvas.onpointermove = (event) => {
      this.isDragged = event.buttons > 0;
      if (this.isDragged) this.nudge(event.movementX / 2, event.movementY / 2);
    };
    canvas.onpointerup = () => {
      this.isDragged = false;
      this.nudge(0, 0);
    };
    canvas.ondblclick = () => this.nudge(HOME.turn - this.turn, HOME.tilt - this.tilt);
    canvas.onkeydown = (event) => {
      if (!(event.key in KEYS)) return;
      event.preventDefault();
      this.nudge(...KEYS[event.key]);
    };
  }

  nudge(turn, tilt) {
    this.turn = (this.turn + turn) % 360;
    this.tilt = Math.max(-90, Math.min(90, this.tilt + tilt));
    this.show(this.volume);
  }

  show(volume) {
    this.volume = volume;
    const isOpaque = (this.menu.hidden = "transmission" in volume.extras);
    this.heading.textContent = isOpaque ? "Opaque view" : "Maximum intensity";
    const [, rows] = volume.axes;
    const spans = volume.axes.map((axis) => Math.abs(axis.step) * axis.size);
    // The atmosphere is too thin to see at the scale of a map.
    const stretch = volume.globe ? Math.max(1, Math.round(Math.max(...spans) / spans[0] / 3.5)) : 1;
    const world =
      rows.name === "along"
        ? [
            [0, 0, stretch],
            [1, 0, 0],
            [0, -1, 0],
          ]
        : [
            [0, 0, 1],
            [0, 1, 0],
            [1, 0, 0],
          ];
    const sides = world.map((way, axis) => way.map((part) => part * volume.axes[axis].step));
    const [turn, tilt] = [this.turn * RADIANS, this.tilt * RADIANS];
    const right = [Math.cos(turn), -Math.sin(turn), 0];
    const ahead = [Math.sin(turn) * Math.cos(tilt), Math.cos(turn) * Math.cos(tilt), -Math.sin(tilt)];
    const down = [-Math.sin(turn) * Math.sin(tilt), -Math.cos(turn) * Math.sin(tilt), -Math.cos(tilt)];
    const depths = sides.map((side) => dot(side, ahead));
    const onScreen = sides.map((side) => [dot(side, right), dot(side, down)]);
    const inCells = (way) => sides.map((side) => dot(side, way) / dot(side, side));
    const angles = `turn ${Math.round(this.turn)}° · tilt ${Math.round(this.tilt)}°`;
    const stretched = stretch > 1 && `height × ${stretch}`;
    if (isOpaque) {
      const reach = Math.hypot(...spans);
      const pixels = this.isDragged ? TURNING_PIXELS : RESTING_PIXELS;
      const { image, isShaded } = renderOpaque(volume, [right, down, ahead].map(inCells), reach, pixels);
      this.note.textContent = [angles, isShaded && "shaded by slope"].filter(Boolean).join(" · ");
      return this.surface.show((surface) => {
        const { at, scale } = this.fit(surface, onScreen, 0);
        const corner = at(volume.shape.map((size) => size / 2)).map((xy) => xy - (reach * scale) / 2);
        surface.pen.drawImage(image, ...corner, reach * scale, reach * scale);
        this.paintEdges(surface, at);
      });
    }
    const fade = this.menu.value === "faded" ? 1 / dot(depths.map(Math.abs), volume.shape) : 0;
    const fades = depths.map((depth) => depth * fade);
    const { plane, width, origin, u, v } = shearedMaximum(volume, inCells(ahead), fades);
    const limits = volume.limits ?? limitsOf(plane, 0.002);
    const image = coloured(plane, width, limits, EMBER);
    this.note.textContent = [angles, stretched].filter(Boolean).join(" · ");
    this.surface.show((surface) => {
      const { pen, width: roomWidth, height } = surface;
      const { at, scale } = this.fit(surface, onScreen, COLOUR_BAR_WIDTH);
      const corner = at(origin.map((p, axis) => (axis === u || axis === v ? p : 0.5)));
      pen.save();
      pen.transform(...[...onScreen[u], ...onScreen[v]].map((part) => part * scale), ...corner);
      pen.drawImage(image, 0, 0);
      pen.restore();
      this.paintEdges(surface, at);
      paintColourBar(surface, roomWidth - COLOUR_BAR_WIDTH, 1.2, height - 2.4, limits, EMBER, volume.units);
    });
  }

  /** The scale at which the box fills the surface, and where a point in cells then lies. */
  fit(surface, onScreen, margin) {
    const { shape } = this.volume;
    const room = [surface.width - margin, surface.height];
    const parts = [0, 1].map((xy) => onScreen.map((side) => side[xy]));
    const reach = parts.map((part) => dot(shape, part.map(Math.abs)));
    const scale = Math.min((room[0] - 4) / reach[0], (room[1] - 3) / reach[1]);
    const fromMiddle = (point) => point.map((p, axis) => p - shape[axis] / 2);
    return {
      scale,
      at: (point) => parts.map((part, xy) => room[xy] / 2 + scale * dot(fromMiddle(point), part)),
    };
  }

  paintEdges(surface, at) {
    const { shape, axes } = this.volume;
    const corners = Array.from({ length: 8 }, (_, bits) =>
      shape.map((size, axis) => ((bits >> axis) & 1) * size),
    );
    axes.forEach(({ name }, axis) => {
      const edges = corners
        .filter((corner) => !corner[axis])
        .map((from) => [at(from), at(from.with(axis, shape[axis]))]);
      surface.lines(edges, "dim", { alpha: 0.4 });
      const middles = edges.map(([a, b]) => [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2]);
      const [x, y] = middles.sort((a, b) => (axis ? b[1] - a[1] : a[0] - b[0]))[0];
      surface.text(name, x, axis ? y + 0.9 : y, { halo: true, align: axis || x < 3 ? "center" : "right" });
    });
  }
}
