"""The CPU back end."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.geometry.rays import Rays
from streamproc.jit import for_kernels, in_parts, kernel, map_threads
from streamproc.projection.backend import Backend
from streamproc.projection.rays import ray_kernels, sampled
from streamproc.projection.rays.sampled import SampledRays
from streamproc.projection.shear_warp import gram_kernels
from streamproc.projection.shear_warp.fan import Fan
from streamproc.projection.shear_warp.shear import Shear
from streamproc.projection.shear_warp.warp import Warp

# Their planes should stay in the last cache.
_VIEWS_PER_SWEEP = 32
_IMAGES_AT_ONCE = 16
_MAX_VOXELS = 2**32


class CpuBackend(Backend):
    name = "cpu"
    xp = np

    def upload(self, array: Array) -> Array:
        return for_kernels(array)

    def download(self, array: Array) -> Array:
        return array

    def for_each(self, work: Callable[[int], None], items: Sequence[int]) -> None:
        map_threads(work, items)

    def trace(self, volume: Array, first_row: int, rays: Rays) -> Array:
        image = np.zeros(rays.shape, np.float32)
        _trace(True, volume, first_row, rays, image)
        return image

    def trace_back(self, image: Array, rays: Rays, volume: Array, first_row: int) -> None:
        _trace(False, volume, first_row, rays, image)

    def sample(self, volume: Array, rays: SampledRays) -> Array:
        return sampled.sample(_indexable(volume), rays)

    def sample_back(self, image: Array, rays: SampledRays, volume: Array) -> None:
        sampled.sample_back(image, rays, _indexable(volume))

    def count_shared(self, rays: SampledRays, shape: tuple[int, int, int]) -> Array:
        return sampled.count_shared(rays, shape)

    def apply_counts(self, counts: Array, rays: SampledRays, image: Array) -> Array:
        return sampled.apply_counts(counts, rays, image)

    def warp(self, source: Array, warp: Warp) -> Array:
        return warp(source)

    def warp_back(self, image: Array, warp: Warp, shape: tuple[int, int]) -> Array:
        source = np.zeros(shape, np.float32)
        warp.add_transposed(image, source)
        return source

    def shear(self, volume: Array, first_row: int, fans: Sequence[Fan]) -> list[Array]:
        images: dict[int, Array] = {}
        for views in _sweeps(fans):
            images.update(
                zip(views, Shear([fans[i] for i in views], volume, first_row).project(), strict=True)
            )
        return [images[view] for view in range(len(fans))]

    def shear_back(self, images: Sequence[Array], fans: Sequence[Fan], volume: Array, first_row: int) -> None:
        for views in _sweeps(fans):
            Shear([fans[i] for i in views], volume, first_row).back_project([images[i] for i in views])

    def shear_rescale(
        self,
        excess: Sequence[Array],
        masks: Sequence[Array],
        fans: Sequence[Fan],
        volume: Array,
        first_row: int,
        relaxation: float,
    ) -> bool:
        views, *more = _sweeps(fans)
        if not more:
            shear = Shear([fans[i] for i in views], volume, first_row)
            shear.back_project([excess[i] for i in views], [masks[i] for i in views], relaxation)
        return not more

    def shear_gram(self, fan: Fan, shape: tuple[int, int, int], first_row: int) -> Callable[[Array], Array]:
        rows, cols = (shape[axis] for axis in fan.axes[1:])
        weights = gram_kernels.stencil(fan.row_edges, fan.col_edges, fan.first_row - first_row, rows, cols)

        def gram(image: Array) -> Array:
            mixed = np.zeros(fan.plane_shape, np.float32)
            in_parts(
                gram_kernels.apply_stencil, weights, self.warp_back(image, fan.warp, fan.plane_shape), mixed
            )
            return fan.warp(mixed)

        return gram

    def ratio_excess(
        self, predicted: Array, data: Array, mask: Array, shift: float, max_ratio: float
    ) -> None:
        flat = predicted.reshape(-1), data.reshape(-1), mask.reshape(-1)
        _ratio_excess(*flat, np.float32(shift), np.float32(max_ratio))

    def residual_sums(self, images: Iterable[tuple[Array, Array, Array]]) -> Array:
        sums, triples = np.zeros(4), iter(images)
        while batch := list(islice(triples, _IMAGES_AT_ONCE)):
            sums = sum(map_threads(_residual_sums, batch), sums)
        return sums

    def scale_by_ratio(self, volume: Array, excess: Array, sensitivity: Array, relaxation: float) -> None:
        flat = (each.reshape(-1) for each in (volume, excess, sensitivity))
        in_parts(_scale_by_ratio, *flat, np.float32(relaxation))


def _sweeps(fans: Sequence[Fan]) -> Iterator[list[int]]:
    """The fans' numbers in batches, with those that share their column edges side by side."""
    bundles: dict[int, list[int]] = {}
    for view, fan in enumerate(fans):
        bundles.setdefault(id(fan.col_edges), []).append(view)
    order = [view for bundle in bundles.values() for view in bundle]
    count = -(-len(order) // _VIEWS_PER_SWEEP)
    return (order[len(order) * i // count : len(order) * (i + 1) // count] for i in range(count))


def _trace(forward: bool, volume: Array, first_row: int, rays: Rays, image: Array) -> None:
    geometry = (rays.first_row - first_row, rays.pixels, rays.knots, rays.lengths)
    given = (forward, _indexable(volume), *geometry, image.reshape(-1))
    in_parts(lambda part, parts: ray_kernels.trace(part, parts, *given, ray_kernels.new_tape(volume.shape)))


def _residual_sums(images: tuple[Array, Array, Array]) -> Array:
    sums, (data, predicted, mask) = np.zeros(4), (for_kernels(each).reshape(-1) for each in images)
    _add_residual_sums(data, predicted, mask, sums)
    return sums


def _indexable(volume: Array) -> Array:
    if volume.size > _MAX_VOXELS:
        raise InputError(
            f"rays can cross at most {_MAX_VOXELS:,} voxels, not {volume.size:,}; use larger voxels"
        )
    return volume


@kernel
def _ratio_excess(
    predicted: Array, data: Array, mask: Array, shift: np.float32, max_ratio: np.float32
) -> None:
    for i in range(len(data)):
        residual = (data[i] - predicted[i]) * mask[i]
        predicted[i] = residual / max(predicted[i] + shift, residual / max_ratio)


@kernel
def _add_residual_sums(data: Array, predicted: Array, mask: Array, sums: Array) -> None:
    count = total = squares = errors = 0.0
    for i in range(len(data)):
        used, residual = np.float64(data[i] * mask[i]), np.float64((data[i] - predicted[i]) * mask[i])
        count, total = count + mask[i], total + used
        squares, errors = squares + used * used, errors + residual * residual
    for i, value in enumerate((count, total, squares, errors)):
        sums[i] += value


@kernel
def _scale_by_ratio(
    part: int, parts: int, volume: Array, excess: Array, sensitivity: Array, relaxation: float
) -> None:
    zero, one = np.float32(0), np.float32(1)
    for i in range(np.uint64(len(volume) * part // parts), np.uint64(len(volume) * (part + 1) // parts)):
        factor = max(one + relaxation * excess[i] / sensitivity[i], zero)
        volume[i] *= factor if sensitivity[i] > zero else one
