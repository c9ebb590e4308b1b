// How far each cell of a map can be trusted, and how that looks.

import { canvasOf, GREY, limitsOf, pixelsOf } from "./colours.js";
import { percent } from "./format.js";
import { colour } from "./surface.js";

// These leave a cell as good as any other.
const HARMLESS = ["no_background", "no_temperature"];
const MISFITS = ["poor_fit", "twilight"];
const [FINAL, PROVISIONAL, FLAGGED, MISFIT, UNSOLVED] = [0, 1, 2, 3, 4];
// The colour that each of those is veiled with, and how thickly.
const VEILS = [null, [[20, 28, 36], 0.38], [[14, 20, 26], 0.55], [[62, 30, 36], 0.68], [[16, 21, 27], 0.7]];
const FEWEST_CELLS = 200;
const HATCH_SPACING = 0.55;

const spoken = (flag) => flag.replaceAll("_", " ");

export class Trust {
  constructor(picture, plane) {
    const { flags, final_rows: finalRows, solved_rows: solvedRows, extras, shape } = picture;
    Object.assign(this, { plane, finalRows, solvedRows, rows: shape[0] });
    this.masks = Object.entries(flags ?? {}).filter(([name]) => !HARMLESS.includes(name));
    this.quality = extras.quality ? plane.laidOut(extras.quality) : new Uint8Array(plane.values.length);
    const maskOf = (pairs) => pairs.reduce((all, [, mask]) => all | mask, 0);
    const [harmful, misfit] = [this.masks, this.masks.filter(([name]) => MISFITS.includes(name))].map(maskOf);
    this.grades = new Uint8Array(plane.values.length).map((_, i) => {
      const row = plane.x.name === "along" ? i % plane.x.size : 0;
      if (row >= solvedRows) return UNSOLVED;
      if (this.quality[i] & harmful) return this.quality[i] & misfit ? MISFIT : FLAGGED;
      return row >= finalRows ? PROVISIONAL : FINAL;
    });
  }

  /** Cells of one kind may be averaged together. */
  kinds() {
    return this.grades.map((grade) => (grade < MISFIT ? FINAL : grade));
  }

  /** The best cells set the scale, and the others are veiled, so that faults do not outshine the result. */
  painted(values, colours, isVeiled) {
    const { grades } = this;
    const among = (test) => values.filter((value, i) => test(grades[i]) && Number.isFinite(value));
    const best = [PROVISIONAL, FLAGGED].map((worst) => among((grade) => grade <= worst));
    const limits = limitsOf(best.find((cells) => cells.length >= FEWEST_CELLS) ?? values, 0.015);
    const pixels = pixelsOf(values, limits, colours);
    if (isVeiled) {
      const cloudy = pixelsOf(
        values,
        limitsOf(
          among((grade) => grade === UNSOLVED),
          0.015,
        ),
        GREY,
      );
      const bytes = new Uint8ClampedArray(pixels.buffer);
      grades.forEach((grade, i) => {
        if (grade === FINAL || !pixels[i]) return;
        if (grade === UNSOLVED) pixels[i] = cloudy[i];
        const [veil, share] = VEILS[grade];
        for (let c = 0; c < 3; c++) bytes[4 * i + c] += share * (veil[c] - bytes[4 * i + c]);
      });
    }
    this.hatches = [
      [FLAGGED, "well"],
      [MISFIT, "alarm"],
    ].flatMap(([wanted, ink]) => {
      const cells = Uint32Array.from(grades, (grade, i) => (grade === wanted && pixels[i] ? 0xff000000 : 0));
      return cells.some(Boolean) ? [[canvasOf(cells, this.plane.x.size), ink]] : [];
    });
    return { limits, image: canvasOf(pixels, this.plane.x.size) };
  }

  /** Hatch the flagged cells, and mark where the final and the solved rows end. */
  paintOn(raster) {
    const { surface, sheet, box } = raster;
    for (const [cells, ink] of this.hatches) {
      const pen = new OffscreenCanvas(surface.canvas.width, surface.canvas.height).getContext("2d");
      pen.setTransform(surface.pen.getTransform());
      Object.assign(pen, { strokeStyle: colour(ink), lineWidth: 0.07, globalAlpha: 0.65 });
      for (let x = box.x; x < box.x + box.width + box.height; x += HATCH_SPACING) {
        pen.moveTo(x, box.y);
        pen.lineTo(x - box.height, box.y + box.height);
      }
      pen.stroke();
      Object.assign(pen, {
        globalCompositeOperation: "destination-in",
        globalAlpha: 1,
        imageSmoothingEnabled: false,
      });
      pen.drawImage(cells, sheet.x, sheet.y, sheet.width, sheet.height);
      surface.pen.drawImage(pen.canvas, 0, 0, surface.width, surface.height);
    }
    const spans = [
      ["provisional", this.finalRows, this.solvedRows],
      ["not solved yet", this.solvedRows, this.rows],
    ];
    for (const [words, first, stop] of spans.filter(([, first, stop]) => stop > first)) {
      const [left, right] = [first, stop].map((row) => raster.at([row - 0.5, 0])[0]);
      surface.line([[left, box.y], [left, box.y + box.height]], "dim", { dash: [0.4, 0.4] });
      const from = Math.max(left, box.x) + 0.5;
      if (right - from > 7) surface.text(words, from, box.y + 2, { align: "left", ink: "text", halo: true });
    }
  }

  /** [look, words] for what the map holds besides good final cells. */
  legend() {
    const seen = this.plane.values.map((value) => Number.isFinite(value));
    const count = (test) => seen.reduce((sum, isSeen, i) => sum + (isSeen && test(i)), 0);
    const [total, entries] = [count(() => true), []];
    if (this.finalRows < this.solvedRows) entries.push(["provisional", "provisional"]);
    if (this.solvedRows < this.rows) entries.push(["unsolved", "not solved yet: holds clouds"]);
    for (const [name, mask] of this.masks.toReversed()) {
      const cells = count((i) => this.grades[i] !== UNSOLVED && (this.quality[i] & mask) > 0);
      if (cells)
        entries.push([
          MISFITS.includes(name) ? "misfit" : "flagged",
          `${spoken(name)} ${percent(cells / total)}`,
        ]);
    }
    return entries;
  }

  wordsFor(index) {
    if (this.grades[index] === UNSOLVED) return ["not solved yet"];
    const flags = this.masks.filter(([, mask]) => this.quality[index] & mask).map(([name]) => spoken(name));
    const isProvisional = this.plane.x.name === "along" && index % this.plane.x.size >= this.finalRows;
    return isProvisional ? ["provisional", ...flags] : flags;
  }
}
