// Arrays from the daemon: {values, extras, shape, axes, units, note, globe}, in C order.

export function unpack(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const about = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  const spacing = ({ values }) => (values.at(-1) - values[0]) / (values.length - 1);
  // An axis of one cell does not tell its spacing, so it borrows another's.
  const usual = Math.abs(about.axes.map(spacing).findLast((step) => step) ?? 1);
  about.axes.forEach((axis, i) => {
    axis.size = axis.values.length;
    axis.step = spacing(axis) || usual;
    axis.stride = about.shape.slice(i + 1).reduce((a, b) => a * b, 1);
  });
  const count = about.shape.reduce((a, b) => a * b, 1);
  const array = (index) => new Float32Array(buffer, 4 + length + 4 * count * index, count);
  const extras = Object.fromEntries(about.extras.map((name, i) => [name, array(i + 1)]));
  return { ...about, values: array(0), extras };
}

/** Rows of an image, and distance right of a track that runs to the right, grow down the screen. */
export const growsDown = (axis) => Boolean(axis.indexed) || axis.name === "across";

/**
 * Two axes of a picture as they are shown: `values` row by row from the top left.
 * `laidOut` does the same for an extra.
 * `toScreen` and `toCell` convert between [row, column] and shares of the width and height.
 */
export function planeOf(picture, [rows, columns], offset = 0) {
  const turned = rows.name === "along";
  const [x, y] = turned ? [rows, columns] : [columns, rows];
  const down = growsDown(y);
  const laidOut = (array) => {
    const values = new Float32Array(x.size * y.size);
    for (let j = 0; j < y.size; j++) {
      const start = offset + (down ? j : y.size - 1 - j) * y.stride;
      for (let i = 0; i < x.size; i++) values[j * x.size + i] = array[start + i * x.stride];
    }
    return values;
  };
  const flip = (share) => (down ? share : 1 - share);
  const order = (pair) => (turned ? pair : pair.toReversed());
  const toScreen = (cell) => {
    const [i, j] = order(cell);
    return [(i + 0.5) / x.size, flip((j + 0.5) / y.size)];
  };
  const toCell = ([u, v]) => order([u * x.size - 0.5, flip(v) * y.size - 0.5]);
  return { values: laidOut(picture.values), laidOut, x, y, down, toScreen, toCell, units: picture.units };
}
