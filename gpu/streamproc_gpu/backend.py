"""The GPU back end."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.rays import Rays
from streamproc.projection.backend import Backend
from streamproc.projection.shear_warp.fan import Fan
from streamproc_gpu.launch import Launcher


@dataclass(frozen=True, eq=False)
class _KeptFan(Fan):
    """`reach` is how many rows and columns apart two cells can be and still share a voxel."""

    reach: tuple[int, int] = (0, 0)


class GpuBackend(Backend):
    """All work is queued on CuPy's current stream, and temporary arrays come from its memory pool."""

    name = "gpu"

    def __init__(self, cupy: Any) -> None:
        self.xp = cupy
        self._launch = Launcher(cupy)

    def upload(self, array: Array) -> Array:
        if isinstance(array, self.xp.ndarray):
            return self.xp.ascontiguousarray(array, "float32")  # type: ignore[no-any-return]
        return self.xp.asarray(np.ascontiguousarray(array, np.float32))  # type: ignore[no-any-return]

    def download(self, array: Array) -> Array:
        return np.asarray(self.xp.asnumpy(array))

    def release_unused(self) -> None:
        self.xp.get_default_memory_pool().free_all_blocks()

    def keep_rays(self, rays: Rays) -> Rays:
        knots, lengths = self.upload(rays.knots), self.upload(rays.lengths)
        return replace(rays, pixels=self.xp.asarray(rays.pixels), knots=knots, lengths=lengths)

    def keep_fan(self, fan: Fan) -> Fan:
        row_reach, col_reach = (math.ceil(1 / np.diff(each).min()) for each in (fan.row_edges, fan.col_edges))
        warp = replace(fan.warp, nodes=self.upload(fan.warp.nodes))
        edges = self.upload(fan.row_edges), self.upload(fan.col_edges)
        return _KeptFan(fan.axis, *edges, warp, fan.first_row, reach=(row_reach, col_reach))

    def trace(self, volume: Array, first_row: int, rays: Rays) -> Array:
        image: Array = self.xp.zeros(rays.shape, "float32")
        self._trace("trace", volume, image, rays, first_row)
        return image

    def trace_back(self, image: Array, rays: Rays, volume: Array, first_row: int) -> None:
        self._trace("trace_back", volume, image, rays, first_row)

    def shear(self, volume: Array, first_row: int, fans: Sequence[Fan]) -> list[Array]:
        images = []
        for fan in fans:
            plane = self._empty(*fan.plane_shape)
            self._shear("shear", plane.size, volume, plane, fan, first_row)
            images.append(self._to_image(plane, fan))
        return images

    def shear_back(self, images: Sequence[Array], fans: Sequence[Fan], volume: Array, first_row: int) -> None:
        for image, fan in zip(images, fans, strict=True):
            self._shear("shear_back", volume.size, volume, self._to_plane(image, fan), fan, first_row)

    def shear_gram(self, fan: Fan, shape: tuple[int, int, int], first_row: int) -> Callable[[Array], Array]:
        assert isinstance(fan, _KeptFan)
        rows, cols = (size for axis, size in enumerate(shape) if axis != fan.axis)
        down = self._bands(fan.row_edges, fan.reach[0], rows, fan.first_row - first_row)
        across = self._bands(fan.col_edges, fan.reach[1], cols, 0)
        weights, sizes = (
            self._empty(down.shape[1], across.shape[1], *fan.plane_shape),
            (*fan.plane_shape, *fan.reach),
        )
        self._launch("gram_stencil", weights.size, weights, down, across, len(down), *sizes)

        def gram(image: Array) -> Array:
            mixed = self._empty(*fan.plane_shape)
            self._launch("gram_apply", mixed.size, mixed, self._to_plane(image, fan), weights, *sizes)
            return self._to_image(mixed, fan)

        return gram

    def scale_by_ratio(self, volume: Array, excess: Array, sensitivity: Array, relaxation: float) -> None:
        self._launch("scale_by_ratio", volume.size, volume, excess, sensitivity, relaxation)

    def _empty(self, *shape: int) -> Array:
        return self.xp.empty(shape, "float32")  # type: ignore[no-any-return]

    def _trace(self, kernel: str, volume: Array, image: Array, rays: Rays, first_row: int) -> None:
        geometry = (rays.pixels, rays.knots, rays.lengths, rays.lengths.shape[1])
        self._launch(
            kernel, rays.pixels.size, volume, image, *geometry, *volume.shape, rays.first_row - first_row
        )

    def _shear(self, kernel: str, count: int, volume: Array, plane: Array, fan: Fan, first_row: int) -> None:
        geometry = (fan.row_edges, fan.col_edges, *plane.shape, *volume.shape, fan.axis)
        self._launch(kernel, count, volume, plane, *geometry, fan.first_row - first_row)

    def _to_image(self, plane: Array, fan: Fan) -> Array:
        image = self._empty(*fan.shape)
        self._warp("warp", self._sharpened(plane, fan), image, fan)
        return image

    def _to_plane(self, image: Array, fan: Fan) -> Array:
        plane: Array = self.xp.zeros(fan.plane_shape, "float32")
        self._warp("warp_back", plane, image, fan)
        return self._sharpened(plane, fan)

    def _sharpened(self, plane: Array, fan: Fan) -> Array:
        if not fan.warp.sharpness:
            return plane
        out = self._empty(*plane.shape)
        self._launch("sharpen", out.size, plane, out, *plane.shape, fan.warp.sharpness)
        return out

    def _warp(self, kernel: str, plane: Array, image: Array, fan: Fan) -> None:
        nodes = fan.warp.nodes
        self._launch(kernel, image.size, plane, image, nodes, *nodes.shape[1:], *image.shape, *plane.shape)

    def _bands(self, edges: Array, reach: int, voxels: int, shift: int) -> Array:
        bands = self._empty(len(edges), 2 * reach + 1, edges.shape[1] - 1)
        self._launch("gram_bands", bands.size, bands, edges, bands.shape[2], reach, voxels, shift)
        return bands
