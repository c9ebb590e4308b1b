// A canvas that follows its box and the screen's resolution. Lengths are in units of the page's font size.

const style = getComputedStyle(document.documentElement);
export const colour = (name) => style.getPropertyValue(`--${name}`);

export class Surface {
  constructor(canvas, emptyText) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
    this.emptyText = emptyText;
    this.painter = null;
    new ResizeObserver(() => this.repaint()).observe(canvas);
  }

  /** `painter` is called now and after every resize. Null shows the empty text. */
  show(painter) {
    this.painter = painter;
    this.repaint();
  }

  repaint() {
    const { canvas, pen } = this;
    this.unit = parseFloat(style.fontSize);
    this.width = canvas.clientWidth / this.unit;
    this.height = canvas.clientHeight / this.unit;
    canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
    if (this.width < 7 || this.height < 3) return;
    pen.scale(this.unit * devicePixelRatio, this.unit * devicePixelRatio);
    pen.lineJoin = "round";
    if (this.painter) this.painter(this);
    else this.text(this.emptyText, this.width / 2, this.height / 2, { size: 0.9 });
  }

  text(words, x, y, { align = "center", ink = "dim", size = 0.75, halo = false } = {}) {
    const { pen, unit } = this;
    pen.save();
    // Glyphs are laid out at their size on the screen, as tiny fonts scaled up are spaced badly.
    pen.scale(1 / unit, 1 / unit);
    Object.assign(pen, {
      font: `${size * unit}px ${colour("mono")}`,
      textAlign: align,
      textBaseline: "middle",
    });
    Object.assign(pen, { fillStyle: colour(ink), strokeStyle: colour("well"), lineWidth: 0.25 * unit });
    if (halo) pen.strokeText(words, x * unit, y * unit);
    pen.fillText(words, x * unit, y * unit);
    pen.restore();
  }

  /** Through a list of [x, y]. */
  line(points, ink, style) {
    this.lines([points], ink, style);
  }

  lines(lines, ink, { width = 0.07, alpha = 1, dash = [], halo = false, fill = false } = {}) {
    const { pen } = this;
    if (halo) this.lines(lines, "well", { width: width + 0.16, alpha: 0.7, dash });
    pen.save();
    Object.assign(pen, {
      strokeStyle: colour(ink),
      fillStyle: colour(ink),
      lineWidth: width,
      globalAlpha: alpha,
    });
    pen.setLineDash(dash);
    pen.beginPath();
    for (const points of lines) points.forEach(([x, y], i) => (i ? pen.lineTo(x, y) : pen.moveTo(x, y)));
    if (fill) pen.fill();
    else pen.stroke();
    pen.restore();
  }

  dot(x, y, radius, ink) {
    this.pen.fillStyle = colour(ink);
    this.pen.beginPath();
    this.pen.arc(x, y, radius, 0, 2 * Math.PI);
    this.pen.fill();
  }

  within(box, paint) {
    this.pen.save();
    this.pen.beginPath();
    this.pen.rect(box.x, box.y, box.width, box.height);
    this.pen.clip();
    paint();
    this.pen.restore();
  }
}
