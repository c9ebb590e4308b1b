"""The GPU back end."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.rays import Rays
from streamproc.projection.backend import Backend
from streamproc.projection.layer_fit.equations import NormalEquations
from streamproc.projection.rays.sampled import SampledRays
from streamproc.projection.shear_warp.fan import Fan
from streamproc.projection.shear_warp.warp import Warp
from streamproc_gpu.equations import GpuEquations
from streamproc_gpu.launch import Launcher

# As in shear.cu.
_TILE_ROWS, _TILE_COLS, _MAX_VIEWS = 8, 32, 32


@dataclass(frozen=True, eq=False)
class _KeptFan(Fan):
    """`reach` is how many rows and columns apart two cells can be and still share a voxel."""

    reach: tuple[int, int] = (0, 0)


class GpuBackend(Backend):
    """All work is queued on CuPy's current stream, and temporary arrays come from its memory pool."""

    name = "gpu"
    queues_work = True

    def __init__(self, cupy: Any) -> None:
        self.xp = cupy
        self._launch = Launcher(cupy)

    def upload(self, array: Array) -> Array:
        if isinstance(array, self.xp.ndarray):
            return self.xp.ascontiguousarray(array, "float32")  # type: ignore[no-any-return]
        return self._sent(array, "float32")

    def download(self, array: Array) -> Array:
        return np.asarray(self.xp.asnumpy(array))

    def release_unused(self) -> None:
        self.xp.get_default_memory_pool().free_all_blocks()

    def keep(self, geometry: Any) -> Any:
        upload = self.upload
        if isinstance(geometry, Rays):
            pixels = self._sent(geometry.pixels, "int32")
            return replace(
                geometry, pixels=pixels, knots=upload(geometry.knots), lengths=upload(geometry.lengths)
            )
        if isinstance(geometry, SampledRays):
            lines = self._sent(geometry.lines.swapaxes(1, 1 + geometry.goes_down), "int32")
            return replace(geometry, goes_down=False, lines=lines, gain=upload(geometry.gain))
        if isinstance(geometry, Warp):
            return replace(geometry, nodes=upload(geometry.nodes))
        rows, cols = geometry.row_edges, geometry.col_edges
        reach = math.ceil(1 / np.diff(rows).min()), math.ceil(1 / np.diff(cols).min())
        return _KeptFan(
            geometry.axes, upload(rows), upload(cols), self.keep(geometry.warp), geometry.first_row, reach
        )

    def keep_equations(self, equations: NormalEquations) -> NormalEquations:
        return GpuEquations.of(equations, self.xp, self._launch)

    def trace(self, volume: Array, first_row: int, rays: Rays) -> Array:
        image = self._zeros(*rays.shape)
        self._trace("trace", volume, image, rays, first_row)
        return image

    def trace_back(self, image: Array, rays: Rays, volume: Array, first_row: int) -> None:
        self._trace("trace_back", volume, image, rays, first_row)

    def sample(self, volume: Array, rays: SampledRays) -> Array:
        image = self._zeros(*rays.shape)
        self._sample("sample", volume, image, rays)
        return image

    def sample_back(self, image: Array, rays: SampledRays, volume: Array) -> None:
        self._sample("sample_back", volume, image, rays)

    def count_shared(self, rays: SampledRays, shape: tuple[int, int, int]) -> Array:
        counts, taps = self._empty(len(rays.taps), *rays.gain.shape), self._sent(rays.taps, "int32")
        layout = self._layout(shape, rays.axes)
        self._launch("count_shared", counts.size, counts, rays.lines, taps, *rays.gain.shape, layout)
        return counts

    def apply_counts(self, counts: Array, rays: SampledRays, image: Array) -> Array:
        out, taps = self._zeros(*rays.shape), self._sent(rays.taps, "int32")
        self._launch(
            "apply_counts", rays.gain.size, out, image, counts, rays.gain, taps, len(taps), *_window(rays)
        )
        return out

    def warp(self, source: Array, warp: Warp) -> Array:
        return self._to_images(source.reshape(-1), [warp], [source.shape])[0]

    def warp_back(self, image: Array, warp: Warp, shape: tuple[int, int]) -> Array:
        return self._to_planes([image], [warp], [shape]).reshape(shape)

    def shear(self, volume: Array, first_row: int, fans: Sequence[Fan]) -> list[Array]:
        images, layout = [], self._layout(volume.shape, fans[0].axes)
        for start in range(0, len(fans), _MAX_VIEWS):
            some = fans[start : start + _MAX_VIEWS]
            shapes = [fan.plane_shape for fan in some]
            planes = self._empty(_starts(shapes)[-1])
            self._launch(
                "shear", planes.size, volume, planes, self._table(some, first_row), len(some), layout
            )
            images += self._to_images(planes, [fan.warp for fan in some], shapes)
        return images

    def shear_back(self, images: Sequence[Array], fans: Sequence[Fan], volume: Array, first_row: int) -> None:
        for start in range(0, len(fans), _MAX_VIEWS):
            some = slice(start, start + _MAX_VIEWS)
            self._shear_back(images[some], fans[some], volume, first_row, 0)

    def shear_rescale(
        self,
        excess: Sequence[Array],
        masks: Sequence[Array],
        fans: Sequence[Fan],
        volume: Array,
        first_row: int,
        relaxation: float,
    ) -> bool:
        if len(fans) <= _MAX_VIEWS:
            self._shear_back([*excess, *masks], fans, volume, first_row, relaxation)
        return len(fans) <= _MAX_VIEWS

    def shear_gram(self, fan: Fan, shape: tuple[int, int, int], first_row: int) -> Callable[[Array], Array]:
        assert isinstance(fan, _KeptFan)
        down = self._bands(fan.row_edges, fan.reach[0], shape[fan.axes[1]], fan.first_row - first_row)
        across = self._bands(fan.col_edges, fan.reach[1], shape[fan.axes[2]], 0)
        weights, sizes = (
            self._empty(down.shape[1], across.shape[1], *fan.plane_shape),
            (*fan.plane_shape, *fan.reach),
        )
        self._launch("gram_stencil", weights.size, weights, down, across, len(down), *sizes)

        def gram(image: Array) -> Array:
            mixed, plane = self._empty(*fan.plane_shape), self.warp_back(image, fan.warp, fan.plane_shape)
            self._launch("gram_apply", mixed.size, mixed, plane, weights, *sizes)
            return self.warp(mixed, fan.warp)

        return gram

    def ratio_excess(
        self, predicted: Array, data: Array, mask: Array, shift: float, max_ratio: float
    ) -> None:
        self._launch("ratio_excess", predicted.size, predicted, data, mask, shift, max_ratio)

    def residual_sums(self, images: Iterable[tuple[Array, Array, Array]]) -> Array:
        sums = self.xp.zeros(4, "float64")
        for data, predicted, mask in images:
            used, residual = (data * mask).astype("float64"), ((data - predicted) * mask).astype("float64")
            for i, each in enumerate((mask, used, used * used, residual * residual)):
                sums[i] += each.sum(dtype="float64")
        return self.download(sums)

    def scale_by_ratio(self, volume: Array, excess: Array, sensitivity: Array, relaxation: float) -> None:
        self._launch("scale_by_ratio", volume.size, volume, excess, sensitivity, relaxation)

    def _empty(self, *shape: int) -> Array:
        return self.xp.empty(shape, "float32")  # type: ignore[no-any-return]

    def _zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, "float32")  # type: ignore[no-any-return]

    def _sent(self, values: Any, dtype: str) -> Array:
        return self.xp.asarray(np.ascontiguousarray(values, dtype))  # type: ignore[no-any-return]

    def _layout(self, shape: tuple[int, ...], axes: tuple[int, int, int]) -> Array:
        strides = (shape[1] * shape[2], shape[2], 1)
        return self._sent([each[axis] for each in (shape, strides) for axis in axes], "int32")

    def _trace(self, kernel: str, volume: Array, image: Array, rays: Rays, first_row: int) -> None:
        geometry = (rays.pixels, rays.knots, rays.lengths, rays.lengths.shape[1])
        self._launch(
            kernel, rays.pixels.size, volume, image, *geometry, *volume.shape, rays.first_row - first_row
        )

    def _sample(self, kernel: str, volume: Array, image: Array, rays: SampledRays) -> None:
        layout = self._layout(volume.shape, rays.axes)
        self._launch(kernel, rays.gain.size, volume, image, rays.lines, rays.gain, *_window(rays), layout)

    def _table(self, fans: Sequence[Fan], first_row: int) -> Array:
        rows = [
            (
                at,
                *fan.plane_shape,
                fan.first_row - first_row,
                _address(fan.row_edges),
                _address(fan.col_edges),
            )
            for fan, at in zip(fans, _starts([fan.plane_shape for fan in fans]), strict=False)
        ]
        return self._sent(rows, "int64")

    def _shear_back(
        self, images: Sequence[Array], fans: Sequence[Fan], volume: Array, first_row: int, relaxation: float
    ) -> None:
        """With two images for each fan, the second set are the masks of a multiplicative update."""
        sets = len(images) // len(fans)
        planes = self._to_planes(
            images, [fan.warp for fan in fans] * sets, [fan.plane_shape for fan in fans] * sets
        )
        slices, rows, cols = (volume.shape[axis] for axis in fans[0].axes)
        blocks = slices * -(-rows // _TILE_ROWS) * -(-cols // _TILE_COLS)
        geometry = (self._table(fans, first_row), len(fans), self._layout(volume.shape, fans[0].axes))
        update = (planes.size // 2 if sets == 2 else 0, relaxation)
        self._launch.in_blocks(
            "shear_back", blocks, _TILE_ROWS * _TILE_COLS, volume, planes, *geometry, *update
        )

    def _to_images(
        self, planes: Array, warps: Sequence[Warp], shapes: Sequence[tuple[int, ...]]
    ) -> list[Array]:
        images = [self._empty(*warp.shape) for warp in warps]
        self._warp("warp", self._sharpened(planes, warps, shapes), images, warps, shapes)
        return images

    def _to_planes(
        self, images: Sequence[Array], warps: Sequence[Warp], shapes: Sequence[tuple[int, ...]]
    ) -> Array:
        planes = self._zeros(_starts(shapes)[-1])
        self._warp("warp_back", planes, [self.upload(image) for image in images], warps, shapes)
        return self._sharpened(planes, warps, shapes)

    def _sharpened(self, planes: Array, warps: Sequence[Warp], shapes: Sequence[tuple[int, ...]]) -> Array:
        if not any(warp.sharpness for warp in warps):
            return planes
        out = self._empty(planes.size)
        for warp, shape, at in zip(warps, shapes, _starts(shapes), strict=False):
            self._launch("sharpen", math.prod(shape), planes[at:], out[at:], *shape, warp.sharpness)
        return out

    def _warp(
        self,
        kernel: str,
        planes: Array,
        images: Sequence[Array],
        warps: Sequence[Warp],
        shapes: Sequence[tuple[int, ...]],
    ) -> None:
        threads = _starts([warp.shape for warp in warps])
        rows = [
            (first, _address(image), _address(warp.nodes), *warp.nodes.shape[1:], *warp.shape, *shape, at)
            for first, image, warp, shape, at in zip(
                threads, images, warps, shapes, _starts(shapes), strict=False
            )
        ]
        self._launch(kernel, threads[-1], planes, self._sent(rows, "int64"), len(rows))

    def _bands(self, edges: Array, reach: int, voxels: int, shift: int) -> Array:
        bands = self._empty(len(edges), 2 * reach + 1, edges.shape[1] - 1)
        self._launch("gram_bands", bands.size, bands, edges, bands.shape[2], reach, voxels, shift)
        return bands


def _starts(shapes: Sequence[tuple[int, ...]]) -> list[int]:
    """Where arrays of these shapes begin when they lie one after another, and where the last one ends."""
    return list(accumulate(map(math.prod, shapes), initial=0))


def _address(array: Any) -> int:
    return int(array.data.ptr)


def _window(rays: SampledRays) -> tuple[int, int, int]:
    return rays.gain.shape[1], rays.corner[0] * rays.shape[1] + rays.corner[1], rays.shape[1]
