// Waves are a few per cent of a lumpy layer. Dividing by the local mean brings them out.

const NOISE_KM = 8;
const BACKGROUND_KM = 120;

/** Sums over a window of 2 × reach + 1 along each row. The result is transposed. */
function windowSums(values, width, reach) {
  const height = values.length / width;
  const sums = new Float64Array(values.length);
  for (let j = 0; j < height; j++) {
    let sum = 0;
    for (let i = -reach; i < width; i++) {
      if (i + reach < width) sum += values[j * width + i + reach];
      if (i > reach) sum -= values[j * width + i - reach - 1];
      if (i >= 0) sums[i * height + j] = sum;
    }
  }
  return sums;
}

/** The mean of the finite values in a square around each cell. */
function localMean({ values, x, y }, sideKm) {
  const reach = (axis) => Math.min(Math.floor(sideKm / 2 / Math.abs(axis.step)), axis.size);
  const summed = (term) => windowSums(windowSums(values.map(term), x.size, reach(x)), y.size, reach(y));
  const counts = summed((value) => Number.isFinite(value));
  return summed((value) => (Number.isFinite(value) ? value : 0)).map((sum, i) => sum / counts[i]);
}

/** Cells are compared only with others of their `kinds`, so that a bright fault leaves no halo on good cells. */
export function contrastOf(plane, kinds) {
  const values = new Float32Array(plane.values.length).fill(NaN);
  for (const kind of new Set(kinds)) {
    const own = plane.values.map((value, i) => (kinds[i] === kind ? value : NaN));
    const [fine, broad] = [NOISE_KM, BACKGROUND_KM].map((km) => localMean({ ...plane, values: own }, km));
    own.forEach((value, i) => Number.isFinite(value) && (values[i] = 100 * (fine[i] / broad[i] - 1)));
  }
  return { ...plane, values, units: "%" };
}
