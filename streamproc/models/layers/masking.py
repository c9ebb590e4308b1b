"""Finding the samples that do not move with the scene: solar arrays, glare, stray light and particle hits.

Samples are judged in small blocks that follow the clouds from bin to bin. Along such a line the scene hardly
changes, since only the faint structure of the layer slides past, while anything near the camera comes and
goes.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.calibration.noise import median
from streamproc.jit import kernel
from streamproc.models.layers.bins import Layout
from streamproc.projection.layer_fit import shift_sum
from streamproc.projection.layer_fit.pieces import in_pieces
from streamproc.projection.layer_fit.shift_sum import COLUMNS_AT_ONCE, ShiftSum

# Nothing beneath the layer can hide it, so what is darker than this share of it lies in front.
_DARKEST = 0.4
# A block may be this many times as bright or as dark as the other angles show it and its neighbours.
_MOST_CONTRAST = 1.5
_NOISE_SIGMAS = 5.0
# A clear region under this share of the widest and of the longest one is taken for part of what surrounds it.
_ISLAND_SHARE = 0.5
# Residuals under this share of the scene's level are never outliers.
_LEAST_OUTLIER = 0.03
# Glare is looked for over this share of the field, and must stand out by this many sigmas and this much.
_GLARE_FOOTPRINTS, _GLARE_SIGMAS, _LEAST_GLARE = 0.1, 7.0, 0.03
# What is up to this long and stands out in this share of the angles is a feature of the layer.
_FEATURE_KM, _FEATURE_ANGLES, _FEWEST_ANGLES = 50.0, 0.4, 8
# So many times the layer and the clouds take turns at what a fit has left.
_SWEEPS = 4
# The fit takes about this many degrees of freedom from the bins of each block.
_FITTED_MAPS = 2.5
_MEDIAN_OF_CHI_SQUARED = 0.455


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks of `side` cells, indexed [column, bin, row among the clouds]."""

    layout: Layout

    @property
    def side(self) -> int:
        return 4 if self.layout.cols >= 128 else 2

    def means(self, values: Array, weight: Array) -> tuple[Array, Array]:
        """Each block's weighted mean and its weight."""
        layout, (cols, bins, _) = self.layout, values.shape
        count, offsets = layout.length // self.side + 1, layout.shifts + layout.margin
        sums = np.empty((2, cols // self.side, bins, count), np.float32)

        def work(own: slice) -> None:
            _block_sums(
                values,
                weight,
                offsets,
                own.start,
                own.stop,
                np.empty((2, count * self.side), np.float32),
                sums,
            )

        in_pieces(work, sums.shape[1], COLUMNS_AT_ONCE // self.side)
        return sums[0] / np.maximum(sums[1], np.float32(1e-20)), sums[1]

    def scale(self, weight: Array, factors: Array) -> Array:
        """Multiply each block's weights in place. Returns the share of each cell's weight that is left."""
        before = weight.sum(axis=1)
        _scale_blocks(weight, factors.astype(np.float32), self.layout.shifts + self.layout.margin, self.side)
        return np.asarray(np.divide(weight.sum(axis=1), before, out=np.ones_like(before), where=before > 0))

    def in_the_layer(self, is_odd: Array, seen: Array) -> Array:
        """The blocks around a small feature that stands out at one place of the layer from many angles."""
        if not is_odd.any():
            return is_odd
        wide = _largest(is_odd, (1, 1, 3))
        odd_bins, seen_bins = self._by_layer(wide), self._by_layer(seen)
        shares = odd_bins / np.maximum(seen_bins, max(seen_bins.max() / 2, _FEWEST_ANGLES))
        longest = int(_FEATURE_KM / self.layout.cell_km / self.side) + 6
        places = _widened(ndimage.white_tophat(shares, (1, longest)) > _FEATURE_ANGLES)
        return self._from_layer(places)

    def unlike_the_scene(self, means: Array, weight: Array) -> Array:
        """What is left of blocks' means when the layer and the clouds take all they can, whatever their
        priors."""
        by_layer, by_cloud = (
            each + 0.02 * each.max() + 1e-20 for each in (self._by_layer(weight), weight.sum(axis=1))
        )
        along_layer, level = self._along_layer(means.shape), np.zeros(means.shape[:2], np.float32)
        for _ in range(_SWEEPS):
            layer = np.tile(self._by_layer(means, weight) / by_layer, 2)
            means = shift_sum.residual(along_layer, layer[:, None], level, means)
            means -= (np.einsum("cbr,cbr->cr", means, weight) / by_cloud)[:, None]
        return means

    def _along_layer(self, shape: tuple[int, ...]) -> ShiftSum:
        """It reads a periodic map of the layer that is laid twice, end to end."""
        cols, bins, rows = shape
        offsets = self._layer_offsets(rows)
        return ShiftSum(np.ones((cols, 1, bins), np.float32), offsets[None], np.tile([0, rows], (bins, 1)))

    def _layer_offsets(self, rows: int) -> Array:
        return np.asarray(-np.rint(self.layout.shifts / self.side).astype(int) % rows)

    def _by_layer(self, blocks: Array, *weight: Array) -> Array:
        """The sum over the angles at each place of the layer."""
        cols, _, rows = blocks.shape
        sums = shift_sum.adjoint(self._along_layer(blocks.shape), blocks, 2 * rows, *weight)[0]
        return np.asarray(sums.reshape(cols, 2, rows).sum(axis=1))

    def _from_layer(self, places: Array) -> Array:
        rows = places.shape[1]
        turns = sliding_window_view(np.tile(places, 2), rows, -1)
        return np.ascontiguousarray(turns[:, self._layer_offsets(rows)])

    def on_layer(self, image: Array) -> Array:
        """A map of blocks, [column, row among the clouds], on the samples' cells and seen straight down."""
        return image.repeat(self.side, axis=0).repeat(self.side, axis=1)[:, self.layout.sample_rows]


def obstructed(blocks: Blocks, values: Array, weight: Array, mean_scene: Array, layer: Array) -> Array:
    """The blocks that cannot be the scene, from their means before any fit. `mean_scene` is [column, bin],
    and `layer` how bright that is in each row."""
    mean_scene = mean_scene.reshape(-1, blocks.side, mean_scene.shape[1]).mean(axis=1)[..., None]
    values, seen = values + mean_scene, weight > 0
    noise = _NOISE_SIGMAS / np.sqrt(np.maximum(weight, np.float32(1e-20)))
    dark = seen & (values < _DARKEST * layer) & (values + noise < layer)
    if not (mean_scene > 0).all():
        return np.zeros(dark.shape, bool)
    # Glints lie among an array's dark parts, and so does what glare has lit of it.
    dark = _with_islands(_widened(dark), seen)
    ratio = np.where(seen & ~dark, values / mean_scene, np.nan).astype(np.float32)
    with np.errstate(all="ignore"):
        # Twilight and the response change a whole line across the track.
        ratio /= np.clip(np.nan_to_num(_median(ratio / _median(ratio, 1), 0), nan=1), 0.5, 2)
        usual, noise = _median(ratio, 1), noise / mean_scene
        high = ndimage.maximum_filter(np.nan_to_num(usual, nan=np.inf), (1, 1, 3)) * _MOST_CONTRAST
        low = ndimage.minimum_filter(np.nan_to_num(usual, nan=-np.inf), (1, 1, 3)) / _MOST_CONTRAST
        is_odd = (ratio > high + noise) | (ratio < low - noise)
    return np.asarray(dark | _widened(is_odd & ~blocks.in_the_layer(is_odd, seen)))


@dataclass(frozen=True, eq=False)
class Residuals:
    """What a fit leaves. `noise_scale` is the variance of the residuals over what the weights say."""

    # The share of its weight that each block should keep.
    kept: Array
    noise_scale: float
    # [column, row among the clouds]: the same ratio in each place, and the RMS that noise does not explain.
    local_scale: Array
    misfit: Array


def judged(blocks: Blocks, residual: Array, weight: Array) -> Residuals:
    mean, weight = blocks.means(residual, weight)
    squares, seen = mean * mean * weight, weight > 0
    # For white noise. Spreading pixels over cells takes some of its variance, and the fit takes more.
    expected = (1 - 1 / (3 * blocks.side)) ** 2 * max(1 - _FITTED_MAPS / max(seen.sum(axis=1).max(), 1), 0.2)
    typical = median(weight[seen][::7]) if seen.any() else 1.0
    full = squares[weight > typical / 4][::3]
    variance = max(median(full) / _MEDIAN_OF_CHI_SQUARED, 1e-3) if full.size else expected
    if (squares > _NOISE_SIGMAS**2 * variance).any():
        # The priors damp a strong feature of the scene, which is no fault of the samples.
        mean = np.clip(blocks.unlike_the_scene(mean, weight), np.minimum(mean, 0), np.maximum(mean, 0))
    single = np.minimum(np.sqrt(weight / variance) / _NOISE_SIGMAS, 1 / _LEAST_OUTLIER) * np.abs(mean)
    # Faint glare shows only over several blocks, and reaches further than it shows.
    total, around = (_mean(each, (3, 1, 3), "edge") for each in (mean * weight, weight))
    smooth = np.abs(total) / np.maximum(around, np.float32(1e-3 * typical))
    wide = np.minimum(
        smooth * np.sqrt(9 * np.abs(around) / variance) / (2 * _NOISE_SIGMAS), smooth / _LEAST_OUTLIER
    )

    def local(values: Array) -> Array:
        return np.asarray(np.maximum(ndimage.uniform_filter(values.sum(axis=1, dtype=np.float32), 5), 0))

    excess = np.maximum(local(squares - seen * min(variance, 2 * expected)), 0)
    kept = _kept(np.maximum(single, _largest(wide, (3, 3, 3))))
    kept[_widened(blocks.in_the_layer(single > 1, seen))] = 1
    return Residuals(
        kept,
        variance / expected,
        (local(squares) + variance) / (local(seen) + 1) / variance,
        np.sqrt(excess / (local(weight) + typical)),
    )


def _kept(excess: Array) -> Array:
    """The share of its weight that a block keeps. It falls smoothly, so that no rounding error can tip it."""
    return np.asarray(1 / (1 + np.clip(2 * excess - 1.4, 0, 100) ** 2) ** 2, np.float32)


def glared(blocks: Blocks, residual: Array, weight: Array, judged: Array, levels: Array) -> Array:
    """The blocks in a faint, wide light. `residual` is left by the maps that do not change with the angle."""
    mean, weight = blocks.means(residual, weight)
    layout, mean = blocks.layout, blocks.unlike_the_scene(mean, weight) / np.maximum(levels, 1)
    side = int(_GLARE_FOOTPRINTS * layout.footprint_rows / blocks.side) // 2 * 2 + 1
    size = (side, int(_GLARE_FOOTPRINTS * len(layout.shifts)) // 2 * 2 + 1, side)
    total, around = (_mean(each, size, "constant") for each in (mean * weight, weight))
    seen = (weight > 0) & (around > 0.05 * around.max())
    if not seen.any():
        return np.zeros(seen.shape, bool)
    smooth = np.where(seen, total, 0) / np.where(seen, around, 1)
    limit = max(
        _GLARE_SIGMAS * median(np.abs(smooth[seen][::3])) / _MEDIAN_OF_CHI_SQUARED**0.5,
        _LEAST_GLARE,
    )
    if not (cores := (smooth > limit) & judged).any():
        return np.zeros(seen.shape, bool)
    # It reaches further than it stands out.
    patches, count = ndimage.label(smooth > limit / 3)
    lit = np.zeros(count + 1, bool)
    lit[patches[cores]] = True
    return _largest(lit[patches], size)


def fills_the_field(glare: Array, judged: Array) -> bool:
    """Whether a light mostly reaches from one side of the swath to the other, as twilight does."""
    lit, widths = (glare & judged).sum(axis=0), judged.sum(axis=0)
    return bool(2 * lit[lit > 0.7 * widths].sum() > lit.sum())


def _with_islands(mask: Array, seen: Array) -> Array:
    """With what it cuts off from the rest of what was seen, or joins to that only by a narrow gap."""
    if not mask.any():
        return mask
    regions, count = ndimage.label(_widened(seen) & ~_widened(mask))
    if not count:
        return np.asarray(mask | seen)
    # Across the track and along it.
    extents = np.array(
        [[each.stop - each.start for each in box[::2]] for box in ndimage.find_objects(regions)]
    )
    is_open = (extents > _ISLAND_SHARE * extents.max(axis=0)).any(axis=1)
    return np.asarray(mask | (seen & ~_widened(np.append(False, is_open)[regions])))


def _widened(mask: Array) -> Array:
    return _largest(mask, (3,) * mask.ndim) if mask.any() else mask


def _largest(values: Array, size: tuple[int, ...]) -> Array:
    return _over_box(np.maximum, values, size, "edge")


def _mean(values: Array, size: tuple[int, ...], outside: Literal["edge", "constant"]) -> Array:
    return _over_box(np.add, values, size, outside) / np.float32(np.prod(size))


def _over_box(
    join: np.ufunc, values: Array, size: tuple[int, ...], outside: Literal["edge", "constant"]
) -> Array:
    """Join the values in a box of odd sides around each. For a small box it is far faster than `ndimage`."""
    values = np.pad(values, [(side // 2, side // 2) for side in size], outside)
    for axis, side in enumerate(size):
        values = reduce(join, np.moveaxis(sliding_window_view(values, side, axis), -1, 0))
    return values


def _median(values: Array, axis: int) -> Array:
    """Leaving out NaN. It is NaN where fewer than three values are left."""
    count = np.isfinite(values).sum(axis=axis, keepdims=True)
    middle = np.take_along_axis(np.sort(values, axis=axis), np.maximum(count - 1, 0) // 2, axis)
    return np.where(count >= 3, middle, np.float32(np.nan))


@kernel
def _block_sums(
    values: Array, weight: Array, offsets: Array, start: int, stop: int, lines: Array, sums: Array
) -> None:
    """For the columns of blocks from `start` to `stop`."""
    (_, _, bins, count), rows = sums.shape, values.shape[2]
    side = lines.shape[1] // count
    for block in range(start, stop):
        for angle in range(bins):
            for row in range(lines.shape[1]):
                lines[0, row] = lines[1, row] = 0
            first = np.uint64(offsets[angle])
            for col in range(block * side, (block + 1) * side):
                own = np.uint64(col)
                for row in range(np.uint64(rows)):
                    lines[0, first + row] += values[own, angle, row] * weight[own, angle, row]
                    lines[1, first + row] += weight[own, angle, row]
            for which in range(2):
                # A side is 2 or 4.
                for index in range(count * side // 2):
                    lines[which, index] = lines[which, 2 * index] + lines[which, 2 * index + 1]
                for index in range(count):
                    sums[which, block, angle, index] = (
                        lines[which, 2 * index] + lines[which, 2 * index + 1]
                        if side == 4
                        else lines[which, index]
                    )


@kernel
def _scale_blocks(array: Array, factors: Array, offsets: Array, side: int) -> None:
    for block in range(len(factors)):
        for angle in range(array.shape[1]):
            for index, factor in enumerate(factors[block, angle]):
                if factor != 1:
                    start = index * side - offsets[angle]
                    for col in range(block * side, (block + 1) * side):
                        for row in range(max(start, 0), min(start + side, array.shape[2])):
                            array[col, angle, row] *= factor


@kernel
def soften_hits(weight: Array, residual: Array, variance: float) -> None:
    """Single samples far from the fit pull less the further off they are."""
    weights, residuals, limit = weight.reshape(-1), residual.reshape(-1), np.float32(3.5**2 * variance)
    for i in range(len(weights)):
        weights[i] *= limit / max(residuals[i] * residuals[i] * weights[i], limit)
