// A plane drawn to scale, with its axes, colour bar and scale bar, and the value under the pointer.

import { COLOUR_BAR_WIDTH, coloured, limitsOf, paintColourBar } from "./colours.js";
import { latitude, longitude, number, roundStep, ticks, withUnits } from "./format.js";
import { paintGraticule, placeOf } from "./globe.js";
import { Surface } from "./surface.js";

// A plane thinner than this share of the room is stretched. Its axes still tell the truth.
const THINNEST = 0.3;

export class Raster {
  constructor(section, colours, emptyText) {
    this.surface = new Surface(section.querySelector("canvas"), emptyText);
    this.colours = colours;
    this.overlay = () => {};
    const readout = section.querySelector("output");
    if (readout) {
      this.surface.canvas.onpointermove = (event) => (readout.textContent = this.describe(event));
      this.surface.canvas.onpointerleave = () => (readout.textContent = "");
    }
  }

  show(plane, globe = null) {
    Object.assign(this, { plane, globe });
    if (!plane?.values.length) return this.surface.show(null);
    // A map is faint structure on a bright layer; an object has its detail at the ends of its range.
    // On a map, exactly zero marks what was never seen.
    this.limits = globe ? limitsOf(plane.values.filter(Boolean), 0.025) : limitsOf(plane.values, 0.002);
    this.image = coloured(plane.values, plane.x.size, this.limits, this.colours);
    this.surface.show(() => this.paint());
  }

  /** Where a [row, column] lies on the surface. */
  at(cell) {
    const [u, v] = this.plane.toScreen(cell);
    return [this.box.x + u * this.box.width, this.box.y + v * this.box.height];
  }

  paint() {
    const { surface, plane } = this;
    const hasAxes = !plane.x.indexed || !plane.y.indexed;
    const box = (this.box = this.fit(hasAxes ? [4.4, 1.9, 3] : [0.7, 0.7, 0.7]));
    const { x, y, width, height } = box;
    const corners = [
      [x, y],
      [x + width, y],
      [x + width, y + height],
      [x, y + height],
      [x, y],
    ];
    surface.line(corners, "well", { fill: true });
    surface.pen.imageSmoothingEnabled = (width * surface.unit) / plane.x.size < (this.globe ? 12 : 2);
    surface.pen.drawImage(this.image, x, y, width, height);
    surface.within(box, () => {
      if (this.globe) paintGraticule(this);
      this.overlay(this);
      if (this.globe) this.paintScaleBar();
    });
    surface.line(corners, "rule");
    if (hasAxes) this.paintAxes();
    if (plane.values.length === 1) {
      surface.text(number(plane.values[0], 5), x + width / 2, y + height / 2, {
        ink: "text",
        size: 1.6,
        halo: true,
      });
    }
    paintColourBar(surface, x + width, y, height, this.limits, this.colours, plane.units);
  }

  fit([left, top, bottom]) {
    const { x, y } = this.plane;
    const room = [this.surface.width - left - COLOUR_BAR_WIDTH, this.surface.height - top - bottom];
    const spans = x.units === y.units ? [x, y].map((axis) => Math.abs(axis.step) * axis.size) : room;
    const scale = Math.min(room[0] / spans[0], room[1] / spans[1]);
    const [width, height] = spans.map((span) => Math.max(span * scale, THINNEST * Math.min(...room)));
    return { x: left + (room[0] - width) / 2, y: top + (room[1] - height) / 2, width, height };
  }

  paintAxes() {
    const { surface, plane, box } = this;
    const bottom = box.y + box.height;
    const marks = (axis, most) =>
      ticks(axis.values[0], axis.values.at(-1), most).map((value) => [
        number(value, 7),
        ((value - axis.values[0]) / axis.step + 0.5) / axis.size,
      ]);
    for (const [label, share] of marks(plane.x, box.width / 4.5)) {
      const at = box.x + share * box.width;
      surface.line([[at, bottom], [at, bottom + 0.3]], "faint");
      surface.text(label, at, bottom + 0.95);
    }
    for (const [label, share] of marks(plane.y, box.height / 2.6)) {
      const at = box.y + (plane.down ? share : 1 - share) * box.height;
      surface.line([[box.x - 0.3, at], [box.x, at]], "faint");
      surface.text(label, box.x - 0.55, at, { align: "right" });
    }
    const title = ({ name, units }) => (units && units !== "1" ? `${name}, ${units}` : name);
    surface.text(title(plane.x), box.x + box.width / 2, bottom + 2.1);
    surface.text(title(plane.y), box.x - 3, box.y - 0.9, { align: "left" });
  }

  paintScaleBar() {
    const { surface, plane, box } = this;
    const span = Math.abs(plane.x.step) * plane.x.size;
    const length = roundStep(span / 12);
    const [left, right, y] = [box.x + 1, box.x + 1 + (box.width * length) / span, box.y + box.height - 1];
    surface.line(
      [[left, y - 0.3], [left, y], [right, y], [right, y - 0.3]],
      "text", { width: 0.12, halo: true },
    );
    surface.text(withUnits(number(length), plane.x.units), (left + right) / 2, y - 0.9, {
      ink: "text",
      halo: true,
    });
  }

  describe({ offsetX, offsetY }) {
    const { plane, box, surface } = this;
    if (!surface.painter || !box) return "";
    const u = (offsetX / surface.unit - box.x) / box.width;
    const v = (offsetY / surface.unit - box.y) / box.height;
    if (u < 0 || u >= 1 || v < 0 || v >= 1) return "";
    const [i, j] = [Math.floor(u * plane.x.size), Math.floor(v * plane.y.size)];
    const value = withUnits(number(plane.values[j * plane.x.size + i], 5), plane.units);
    if (this.globe) {
      const [lat, lon] = placeOf(this.globe, plane.toCell([u, v]));
      return `${latitude(lat)} ${longitude(lon)}: ${value}`;
    }
    const row = plane.down ? j : plane.y.size - 1 - j;
    return `${plane.x.name} ${number(plane.x.values[i])}, ${plane.y.name} ${number(plane.y.values[row])}: ${value}`;
  }
}
