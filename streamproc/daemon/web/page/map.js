// The main picture: a layer of the slice or of the swath, and what is drawn on it.

import { EMBER, GLOW, GREY, ICE } from "./colours.js";
import { contrastOf } from "./contrast.js";
import { number, withUnits } from "./format.js";
import { cellOf, paintGraticule } from "./globe.js";
import { planeOf } from "./picture.js";
import { Raster } from "./raster.js";
import { element, offer } from "./tables.js";
import { Trust } from "./trust.js";

// In the menu's order. Contrast is made here, from radiance.
const QUANTITIES = new Map([
  ["contrast", ["contrast", GLOW]],
  ["radiance", ["radiance", GLOW]],
  ["temperature", ["temperature", EMBER]],
  ["cloud_reflectance", ["clouds", GREY]],
  ["cloud_top_altitude", ["cloud height", ICE]],
  ["radiance_uncertainty", ["radiance uncertainty", EMBER]],
  ["temperature_uncertainty", ["temperature uncertainty", EMBER]],
  ["views", ["views", ICE]],
]);
const VISITING_ZOOM = 2;

/** `changed` is called when the user wants another layer or section. `paintWaves` draws on the raster. */
export class MapPanel {
  constructor(section, changed, paintWaves) {
    const find = (selector) => section.querySelector(selector);
    this.raster = new Raster(section, GLOW, "No reconstruction yet");
    [this.note, this.legend, this.slider] = ["p", ".legend", ".slider input"].map(find);
    [this.quantityMenu, this.bandMenu, this.marks] = ["#quantity", "#band", "#marks"].map(find);
    Object.assign(this, { paintWaves, quantity: "contrast", band: null, layers: [], alongKm: 0 });
    for (const menu of [this.quantityMenu, this.bandMenu]) {
      menu.onchange = () => {
        this[menu.id] = menu.value;
        changed();
      };
    }
    this.marks.onchange = () => this.show(this.picture);
    this.slider.onchange = () => {
      const [from, to] = this.picture.sections[this.slider.valueAsNumber];
      this.alongKm = (from + to) / 2;
      changed();
    };
    const [out, into] = section.querySelectorAll(".title button");
    out.onclick = () => this.raster.magnify(1 / 2);
    into.onclick = () => this.raster.magnify(2);
  }

  /** The layer that the menus ask for, among those of the last picture. */
  wanted() {
    const name = this.quantity === "contrast" ? "radiance" : this.quantity;
    const own = this.layers.filter((layer) => layer.startsWith(`${name}/`));
    return own.find((layer) => layer === `${name}/${this.band}`) ?? own[0] ?? this.layers[0] ?? "";
  }

  show(picture, emptyText = "No reconstruction yet") {
    this.picture = picture;
    this.raster.surface.emptyText = emptyText;
    this.marks.parentElement.hidden = !picture?.globe;
    this.slider.parentElement.hidden = !(picture?.sections?.length > 1);
    this.legend.replaceChildren();
    this.note.textContent = picture?.note ?? "";
    if (!picture) return this.raster.show(null);
    this.layers = picture.layers;
    const quantity = this.offerLayers(picture);
    if (picture.sections) {
      Object.assign(this.slider, { max: picture.sections.length - 1, value: picture.section });
      const [from, to] = picture.sections[picture.section].map(Math.round);
      this.slider.nextSibling.textContent = `${from} to ${to} of ${Math.round(picture.sections.at(-1)[1])} km`;
    }
    const plane = planeOf(picture, picture.axes);
    if (picture.globe) this.showOnGlobe(plane, quantity);
    else this.raster.show(plane);
  }

  offerLayers({ layers, layer, globe }) {
    const [pairs, [name, band]] = [layers.map((each) => each.split("/")), layer.split("/")];
    const names = new Set(pairs.map(([each]) => each));
    if (globe && names.has("radiance")) names.add("contrast");
    const ordered = new Set([...[...QUANTITIES.keys()].filter((each) => names.has(each)), ...names]);
    const labelled = [...ordered].map((each) => [
      each,
      QUANTITIES.get(each)?.[0] ?? each.replaceAll("_", " "),
    ]);
    offer(
      this.bandMenu,
      pairs.filter(([each]) => each === name).map(([, each]) => [each, each]),
      band,
    );
    const isRelative = globe && name === "radiance" && this.quantity === "contrast";
    return offer(this.quantityMenu, labelled, isRelative ? "contrast" : name);
  }

  showOnGlobe(plane, quantity) {
    const { globe, extras } = this.picture;
    const trust = new Trust(this.picture, plane);
    const shown = quantity === "contrast" ? contrastOf(plane, trust.kinds()) : plane;
    const sigmas = extras.uncertainty && plane.laidOut(extras.uncertainty);
    const colours = QUANTITIES.get(quantity)?.[1] ?? GLOW;
    const describe = (i) => {
      const sigma = Number.isFinite(sigmas?.[i]) ? ` ± ${number(sigmas[i], 2)}` : "";
      const value = withUnits(number(plane.values[i], 5) + sigma, plane.units);
      const values = shown === plane ? [value] : [`${number(shown.values[i])} %`, value];
      return [...(Number.isFinite(plane.values[i]) ? values : ["no value"]), ...trust.wordsFor(i)].join(
        " · ",
      );
    };
    const overlay = (raster) => {
      if (!this.marks.checked) return;
      trust.paintOn(raster);
      paintGraticule(raster);
      const coasts = globe.coasts.map((line) => line.map((cell) => raster.at(cell)));
      raster.surface.lines(coasts, "coast", { width: 0.06, alpha: 0.9, halo: true });
      this.paintWaves(raster);
    };
    if (shown !== plane) this.note.textContent += " · relative to the local mean";
    if (!plane.values.some(Number.isFinite)) this.note.textContent += " · not measured here";
    this.legend.append(...trust.legend().map(([className, words]) => element("li", words, { className })));
    const painted = trust.painted(shown.values, colours, this.marks.checked);
    this.raster.show(shown, { globe, colours, overlay, describe, ...painted });
  }

  /** Zoom in on a wave or a packet. False if it is not on the map that is shown. */
  visit({ lat, lon, along_km: alongKm, across_km: acrossKm }) {
    const { raster } = this;
    if (!this.picture?.globe || !raster.box) return false;
    const cell = alongKm === undefined && cellOf(raster.globe, lat, lon);
    const centre = cell ? raster.coordinatesAt(raster.at(cell)) : [alongKm, acrossKm];
    const [share] = raster.sharesOf(centre);
    if (share >= 0 && share <= 1) raster.look(centre, Math.max(raster.zoom, VISITING_ZOOM));
    return share >= 0 && share <= 1;
  }
}
