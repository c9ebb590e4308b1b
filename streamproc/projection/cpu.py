"""The CPU back end."""

import weakref
from collections.abc import Callable, Sequence

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.rays import Rays
from streamproc.jit import in_parts, map_threads
from streamproc.projection.backend import Backend
from streamproc.projection.rays import ray_kernels
from streamproc.projection.shear_warp import gram_kernels, shear_kernels
from streamproc.projection.shear_warp.fan import Fan
from streamproc.projection.shear_warp.rail import Rail

_VIEWS_PER_SWEEP = 8
_MIN_VIEWS_ON_RAIL = 24


class CpuBackend(Backend):
    name = "cpu"
    xp = np

    def __init__(self) -> None:
        self._rails = weakref.WeakKeyDictionary[Fan, tuple[object, Rail | None]]()

    def upload(self, array: Array) -> Array:
        # Arrays from the wire are read-only, which the compiled kernels take as another type.
        return np.require(np.asarray(array), np.float32, ["C", "A", "W"])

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

    def shear(self, volume: Array, first_row: int, fans: Sequence[Fan]) -> list[Array]:
        slices = _slices(volume, fans[0].axis)
        if fans[0].axis == 2:
            in_parts(
                shear_kernels.add_swapped, volume.reshape(-1, len(slices)), slices.reshape(len(slices), -1)
            )
        if rail := self._rail_of(fans, slices.shape, first_row):
            return rail.shear(slices)
        images = []
        for start in range(0, len(fans), _VIEWS_PER_SWEEP):
            sweep = _Sweep(fans[start : start + _VIEWS_PER_SWEEP], first_row)
            sweep.run(True, slices)
            images += map_threads(lambda pair: pair[0].warp(pair[1]), sweep.planes)
        return images

    def shear_back(self, images: Sequence[Array], fans: Sequence[Fan], volume: Array, first_row: int) -> None:
        slices = _slices(volume, fans[0].axis)
        if rail := self._rail_of(fans, slices.shape, first_row):
            rail.shear_back(images, slices)
        else:
            for start in range(0, len(fans), _VIEWS_PER_SWEEP):
                sweep = _Sweep(fans[start : start + _VIEWS_PER_SWEEP], first_row)
                sweep.spread(images[start : start + _VIEWS_PER_SWEEP])
                sweep.run(False, slices)
        if fans[0].axis == 2:
            in_parts(
                shear_kernels.add_swapped, slices.reshape(len(slices), -1), volume.reshape(-1, len(slices))
            )

    def shear_rescale(
        self,
        excess: Sequence[Array],
        masks: Sequence[Array],
        fans: Sequence[Fan],
        volume: Array,
        first_row: int,
        relaxation: float,
    ) -> bool:
        if len(fans) > 2 * _VIEWS_PER_SWEEP or any(fan.axis for fan in fans):
            return False
        sweep = _Sweep(fans, first_row, sets=2)
        sweep.spread([*excess, *masks])
        in_parts(shear_kernels.rescale, volume, *sweep.geometry, sweep.flat, np.float32(relaxation))
        return True

    def shear_gram(self, fan: Fan, shape: tuple[int, int, int], first_row: int) -> Callable[[Array], Array]:
        rows, cols = (size for axis, size in enumerate(shape) if axis != fan.axis)
        weights = gram_kernels.stencil(fan.row_edges, fan.col_edges, fan.first_row - first_row, rows, cols)

        def gram(image: Array) -> Array:
            plane, mixed = np.zeros(fan.plane_shape, np.float32), np.empty(fan.plane_shape, np.float32)
            fan.warp.add_transposed(image, plane)
            in_parts(gram_kernels.apply_stencil, weights, plane, mixed)
            return fan.warp(mixed)

        return gram

    def scale_by_ratio(self, volume: Array, excess: Array, sensitivity: Array, relaxation: float) -> None:
        flat = (each.reshape(-1) for each in (volume, excess, sensitivity))
        in_parts(shear_kernels.scale_by_ratio, *flat, np.float32(relaxation))

    def _rail_of(self, fans: Sequence[Fan], shape: tuple[int, ...], first_row: int) -> Rail | None:
        """A whole-set solve asks for the same fans again and again. The rail goes when they do."""
        if len(fans) < _MIN_VIEWS_ON_RAIL or fans[0].warp.sharpness:
            return None
        key = (shape, first_row, *map(weakref.ref, fans))
        if self._rails.get(fans[0], (None, None))[0] != key:
            self._rails[fans[0]] = key, Rail.of(fans, shape, first_row)
        return self._rails[fans[0]][1]


class _Sweep:
    """A few fans packed for the kernel, with a plane of zeros for each in each of `sets`."""

    def __init__(self, fans: Sequence[Fan], first_row: int, sets: int = 1) -> None:
        sizes = np.array([fan.plane_shape for fan in fans])
        ends = np.cumsum(sizes.prod(axis=1))
        starts = ends - sizes.prod(axis=1)
        views = np.column_stack([sizes, [fan.first_row - first_row for fan in fans], starts])
        self.geometry = (
            _stacked([fan.row_edges for fan in fans]),
            _stacked([fan.col_edges for fan in fans]),
            views,
        )
        self.flat = np.zeros((sets, ends[-1]), np.float32)
        self.planes = [
            (fan, flat[start:end].reshape(fan.plane_shape))
            for flat in self.flat
            for fan, start, end in zip(fans, starts, ends, strict=True)
        ]

    def spread(self, images: Sequence[Array]) -> None:
        jobs = [(fan.warp, image, plane) for (fan, plane), image in zip(self.planes, images, strict=True)]
        map_threads(lambda job: job[0].add_transposed(job[1], job[2]), jobs)

    def run(self, forward: bool, slices: Array) -> None:
        layout = (*slices.shape, *(stride // slices.itemsize for stride in slices.strides[:2]))
        in_parts(shear_kernels.sweep, forward, slices.ravel("K"), layout, *self.geometry, self.flat[0])


def _slices(volume: Array, axis: int) -> Array:
    """The volume with `axis` first. Rows must be contiguous, so the last axis gets a new array of zeros."""
    moved = np.moveaxis(volume, axis, 0)
    return np.zeros(moved.shape, np.float32) if axis == 2 else moved


def _stacked(edges: Sequence[Array]) -> Array:
    out = np.empty((len(edges), len(edges[0]), max(each.shape[1] for each in edges)), np.float32)
    for target, each in zip(out, edges, strict=True):
        target[:, : each.shape[1]] = each
    return out


def _trace(forward: bool, volume: Array, first_row: int, rays: Rays, image: Array) -> None:
    geometry = (rays.first_row - first_row, rays.pixels, rays.knots, rays.lengths)
    in_parts(ray_kernels.trace, forward, volume, *geometry, image.reshape(-1))
