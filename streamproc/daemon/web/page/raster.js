// A plane drawn to scale, with its axes, colour bar and scale bar, zoom, and the value under the pointer.

import { COLOUR_BAR_WIDTH, coloured, limitsOf, paintColourBar } from "./colours.js";
import { number, place, roundStep, ticks, withUnits } from "./format.js";
import { paintGraticule, placeOf } from "./globe.js";
import { Surface } from "./surface.js";

// A plane thinner than this share of the room is stretched. Its axes still tell the truth.
const THINNEST = 0.3;
const MOST_ZOOM = 32;
const MOVES = { ArrowLeft: [3, 0], ArrowRight: [-3, 0], ArrowUp: [0, 3], ArrowDown: [0, -3] };
const ZOOMS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5, 0: 0 };

export const outline = ({ x, y, width, height }) => [
  [x, y],
  [x + width, y],
  [x + width, y + height],
  [x, y + height],
  [x, y],
];

/** `sheet` is where the whole plane lies on the surface, and `box` the part of it that shows. */
export class Raster {
  constructor(section, colours, emptyText) {
    this.surface = new Surface(section.querySelector("canvas"), emptyText);
    this.colours = colours;
    this.readout = section.querySelector("output");
    this.zoom = 1;
    if (this.readout) this.listen(this.surface.canvas);
  }

  /** `overlay` paints on the plane, and `describe` gives the text for an index of its values. */
  show(plane, { globe, colours = this.colours, limits, image, overlay, describe } = {}) {
    if (plane?.x.name !== this.plane?.x.name || plane?.y.name !== this.plane?.y.name) this.zoom = 1;
    Object.assign(this, { plane, globe, overlay, describe, ramp: colours });
    if (!plane?.values.length) return this.surface.show(null);
    // A map is faint structure on a bright layer; an object has its detail at the ends of its range.
    // In a volume on a track, exactly zero marks what was never seen.
    this.limits =
      limits ?? (globe ? limitsOf(plane.values.filter(Boolean), 0.025) : limitsOf(plane.values, 0.002));
    this.image = image ?? coloured(plane.values, plane.x.size, this.limits, colours);
    this.surface.show(() => this.paint());
  }

  listen(canvas) {
    const pointAt = ({ offsetX, offsetY }) => [offsetX / this.surface.unit, offsetY / this.surface.unit];
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      this.pointer = pointAt(event);
      this.read();
    };
    canvas.onpointermove = (event) => {
      const [from, to] = [this.pointer, (this.pointer = pointAt(event))];
      if (event.buttons && from) this.move(to[0] - from[0], to[1] - from[1]);
      this.read();
    };
    canvas.onpointerleave = () => {
      this.pointer = null;
      this.read();
    };
    canvas.ondblclick = () => this.magnify(0);
    const wheel = (event) => {
      // A wheel that has nothing to zoom out of scrolls the page.
      if (this.zoom > 1 || event.deltaY < 0) event.preventDefault();
      this.magnify(2 ** (-event.deltaY / (event.deltaMode ? 10 : 300)), pointAt(event));
    };
    canvas.addEventListener("wheel", wheel, { passive: false });
    canvas.onkeydown = (event) => {
      if (event.ctrlKey || event.metaKey || !(event.key in MOVES || event.key in ZOOMS)) return;
      event.preventDefault();
      if (event.key in MOVES) this.move(...MOVES[event.key]);
      else this.magnify(ZOOMS[event.key]);
    };
  }

  /** Zoom about a point of the surface. A factor of 0 shows everything. */
  magnify(factor, point) {
    if (!this.surface.painter || !this.box) return;
    const middle = this.middle();
    const zoom = Math.max(1, Math.min(this.zoom * factor, MOST_ZOOM));
    const centre = (point ?? middle).map((at, xy) => at + ((middle[xy] - at) * this.zoom) / zoom);
    this.look(this.coordinatesAt(centre), zoom);
  }

  move(right, down) {
    if (this.zoom === 1 || !this.surface.painter) return;
    const [x, y] = this.middle();
    this.look(this.coordinatesAt([x - right, y - down]), this.zoom);
  }

  /** The centre is held in the axes' coordinates, so the view stays on its place while the map rolls on. */
  look(centre, zoom) {
    Object.assign(this, { centre, zoom });
    this.surface.repaint();
  }

  middle() {
    return [this.box.x + this.box.width / 2, this.box.y + this.box.height / 2];
  }

  /** Where the axes' coordinates lie, as shares of the plane's width and height. */
  sharesOf(coordinates) {
    const { x, y, down } = this.plane;
    const [u, v] = [x, y].map(
      (axis, xy) => ((coordinates[xy] - axis.values[0]) / axis.step + 0.5) / axis.size,
    );
    return [u, down ? v : 1 - v];
  }

  sharesAt([x, y]) {
    return [(x - this.sheet.x) / this.sheet.width, (y - this.sheet.y) / this.sheet.height];
  }

  coordinatesAt(point) {
    const { x, y, down } = this.plane;
    const [u, v] = this.sharesAt(point);
    return [x, y].map(
      (axis, xy) => axis.values[0] + ([u, down ? v : 1 - v][xy] * axis.size - 0.5) * axis.step,
    );
  }

  onSheet([u, v]) {
    return [this.sheet.x + u * this.sheet.width, this.sheet.y + v * this.sheet.height];
  }

  /** Where a [row, column] lies on the surface. */
  at(cell) {
    return this.onSheet(this.plane.toScreen(cell));
  }

  /** Where the axes' coordinates lie on the surface. */
  atCoordinates(coordinates) {
    return this.onSheet(this.sharesOf(coordinates));
  }

  paint() {
    const { surface, plane } = this;
    const hasAxes = !plane.x.indexed || !plane.y.indexed;
    this.fit(hasAxes ? [4.4, 1.9, 3] : [0.7, 0.7, 0.7]);
    const { box, sheet } = this;
    surface.line(outline(box), "well", { fill: true });
    surface.within(box, () => {
      surface.pen.imageSmoothingEnabled = (sheet.width * surface.unit) / plane.x.size < (this.globe ? 8 : 2);
      surface.pen.drawImage(this.image, sheet.x, sheet.y, sheet.width, sheet.height);
      if (this.overlay) this.overlay(this);
      else if (this.globe) paintGraticule(this);
      if (this.globe) this.paintScaleBar();
    });
    surface.line(outline(box), "rule");
    if (hasAxes) this.paintAxes();
    if (plane.values.length === 1) {
      surface.text(number(plane.values[0], 5), ...this.middle(), { ink: "text", size: 1.6, halo: true });
    }
    paintColourBar(surface, box.x + box.width, box.y, box.height, this.limits, this.ramp, plane.units);
    this.read();
  }

  fit([left, top, bottom]) {
    const { x, y } = this.plane;
    const room = [this.surface.width - left - COLOUR_BAR_WIDTH, this.surface.height - top - bottom];
    const spans = x.units === y.units ? [x, y].map((axis) => Math.abs(axis.step) * axis.size) : room;
    const scale = Math.min(room[0] / spans[0], room[1] / spans[1]);
    const whole = spans.map((span) => this.zoom * Math.max(span * scale, THINNEST * Math.min(...room)));
    const shown = whole.map((side, xy) => Math.min(side, room[xy]));
    const corner = [left, top].map((edge, xy) => edge + (room[xy] - shown[xy]) / 2);
    const shares = this.zoom > 1 ? this.sharesOf(this.centre) : [0.5, 0.5];
    const hidden = whole.map((side, xy) =>
      Math.max(0, Math.min(shares[xy] * side - shown[xy] / 2, side - shown[xy])),
    );
    this.box = { x: corner[0], y: corner[1], width: shown[0], height: shown[1] };
    this.sheet = { x: corner[0] - hidden[0], y: corner[1] - hidden[1], width: whole[0], height: whole[1] };
  }

  paintAxes() {
    const { surface, plane, box } = this;
    const bottom = box.y + box.height;
    const [from, to] = [0, 2].map((corner) => this.coordinatesAt(outline(box)[corner]));
    for (const value of ticks(from[0], to[0], box.width / 4.5)) {
      const [at] = this.atCoordinates([value, 0]);
      surface.line([[at, bottom], [at, bottom + 0.3]], "faint");
      surface.text(number(value, 7), at, bottom + 0.95);
    }
    for (const value of ticks(from[1], to[1], box.height / 2.6)) {
      const [, at] = this.atCoordinates([0, value]);
      surface.line([[box.x - 0.3, at], [box.x, at]], "faint");
      surface.text(number(value, 7), box.x - 0.55, at, { align: "right" });
    }
    const title = ({ name, units }) => (units && units !== "1" ? `${name}, ${units}` : name);
    surface.text(title(plane.x), box.x + box.width / 2, bottom + 2.1);
    surface.text(title(plane.y), box.x - 3, box.y - 0.9, { align: "left" });
  }

  paintScaleBar() {
    const { surface, plane, box, sheet } = this;
    const span = Math.abs(plane.x.step) * plane.x.size * (box.width / sheet.width);
    const length = roundStep(span / 18);
    const [left, right, y] = [box.x + 1, box.x + 1 + (box.width * length) / span, box.y + box.height - 1];
    surface.line(
      [[left, y - 0.3], [left, y], [right, y], [right, y - 0.3]],
      "text",
      { width: 0.12, halo: true },
    );
    surface.text(withUnits(number(length), plane.x.units), (left + right) / 2, y - 0.9, {
      ink: "text",
      halo: true,
    });
  }

  read() {
    if (this.readout) this.readout.textContent = this.pointer && this.surface.painter ? this.reading() : "";
  }

  reading() {
    const { plane, box, pointer } = this;
    if (!box || this.middle().some((at, xy) => Math.abs(pointer[xy] - at) >= [box.width, box.height][xy] / 2))
      return "";
    const [u, v] = this.sharesAt(pointer);
    const [i, j] = [Math.floor(u * plane.x.size), Math.floor(v * plane.y.size)];
    const index = j * plane.x.size + i;
    const value = this.describe?.(index) ?? withUnits(number(plane.values[index], 5), plane.units);
    if (this.globe) return `${place(...placeOf(this.globe, plane.toCell([u, v])))}: ${value}`;
    const row = plane.down ? j : plane.y.size - 1 - j;
    return `${plane.x.name} ${number(plane.x.values[i])}, ${plane.y.name} ${number(plane.y.values[row])}: ${value}`;
  }
}
