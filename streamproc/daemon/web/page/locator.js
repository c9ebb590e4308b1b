// The globe seen from above the map, with the pass's ground track.

import { place } from "./format.js";
import { dot, placeOf, upAt } from "./globe.js";
import { Surface } from "./surface.js";

const range = (from, to, step) => Array.from({ length: (to - from) / step + 1 }, (_, i) => from + i * step);
const GRATICULE = [
  ...range(-60, 60, 30).map((lat) => range(-180, 180, 5).map((lon) => [lat, lon])),
  ...range(-150, 180, 30).map((lon) => range(-90, 90, 5).map((lat) => [lat, lon])),
];
const vectors = (lines) => lines.map((line) => line.map((point) => upAt(...point)));

export class Locator {
  constructor(section) {
    this.section = section;
    this.surface = new Surface(section.querySelector("canvas"), "");
    this.graticule = vectors(GRATICULE);
  }

  /** `track` and `coasts` are lines of [latitude, longitude]. Without the extra, `coasts` is null. */
  show(globe, track, coasts) {
    this.section.hidden = !globe;
    if (!globe) return;
    const [lat, lon] = placeOf(globe, [globe.rows.at(-1) / 2, globe.cols.at(-1) / 2]);
    this.section.querySelector("p").textContent = place(+lat.toFixed(1), +lon.toFixed(1));
    const [up, north, east] = [upAt(lat, lon), upAt(lat + 90, lon), upAt(0, lon + 90)];
    const side = (col) => globe.lat.map((row, i) => [row.at(col), globe.lon[i].at(col)]);
    const footprint = vectors([[...side(0), ...side(-1).reverse(), side(0)[0]]]);
    this.coasts ??= coasts && vectors(coasts);
    this.surface.show((surface) => {
      const [x, y] = [surface.width / 2, surface.height / 2];
      const radius = Math.min(x, y) - 0.6;
      const nearSide = (lines) =>
        lines.flatMap((line) => {
          const pieces = [[]];
          for (const point of line) {
            if (dot(point, up) > 0)
              pieces.at(-1).push([x + radius * dot(point, east), y - radius * dot(point, north)]);
            else if (pieces.at(-1).length) pieces.push([]);
          }
          return pieces;
        });
      surface.dot(x, y, radius + 0.07, "faint");
      surface.dot(x, y, radius, "well");
      surface.lines(nearSide(this.graticule), "rule");
      surface.lines(nearSide(this.coasts ?? []), "dim", { width: 0.06 });
      surface.lines(nearSide(vectors(track)), "live", { width: 0.1 });
      surface.lines(nearSide(footprint), "live", { fill: true, alpha: 0.45 });
      surface.lines(nearSide(footprint), "live");
      if (!coasts)
        surface.text("coastlines need streamproc[coasts]", x, surface.height - 0.8, {
          halo: true,
          size: 0.65,
        });
    });
  }
}
