"""What a device supplies: an array namespace and kernels. Everything above is written once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from streamproc.arrays import Array
from streamproc.geometry.rays import Rays
from streamproc.projection.layer_fit.equations import NormalEquations
from streamproc.projection.rays.sampled import SampledRays
from streamproc.projection.shear_warp.fan import Fan
from streamproc.projection.shear_warp.warp import Warp

Geometry = TypeVar("Geometry", Rays, SampledRays, Fan, Warp)


class Backend(ABC):
    """Volumes and images are C-contiguous float32 arrays of `xp`.

    `first_row` is the number of the volume's first row, which moves along a track.
    """

    name: str
    # Whether work is queued, so that looking at any result means waiting for all of it.
    queues_work = False
    xp: Any

    @abstractmethod
    def upload(self, array: Array) -> Array:
        """A host array as a C-contiguous float32 array on the device, copied only if need be."""

    @abstractmethod
    def download(self, array: Array) -> Array:
        """A device array on the host, copied only if need be."""

    def release_unused(self) -> None:  # noqa: B027
        """Give back memory that was kept for reuse, when arrays of its size will no longer be needed."""

    def for_each(self, work: Callable[[int], None], items: Sequence[int]) -> None:
        """Independent pieces of work, side by side if the device gains by that."""
        for item in items:
            work(item)

    def keep(self, geometry: Geometry) -> Geometry:
        """The same geometry with its arrays on the device."""
        return geometry

    def keep_equations(self, equations: NormalEquations) -> NormalEquations:
        """The same equations, for vectors on the device."""
        return equations

    @abstractmethod
    def trace(self, volume: Array, first_row: int, rays: Rays) -> Array:
        """The image of exact line integrals."""

    @abstractmethod
    def trace_back(self, image: Array, rays: Rays, volume: Array, first_row: int) -> None:
        """Add the transpose of `trace` to `volume`."""

    @abstractmethod
    def sample(self, volume: Array, rays: SampledRays) -> Array:
        """The image of rays that take two samples from each slice."""

    @abstractmethod
    def sample_back(self, image: Array, rays: SampledRays, volume: Array) -> None:
        """Add the transpose of `sample` to `volume`."""

    @abstractmethod
    def count_shared(self, rays: SampledRays, shape: tuple[int, int, int]) -> Array:
        """The stencil of A·Aᵀ for these rays through a volume of this shape."""

    @abstractmethod
    def apply_counts(self, counts: Array, rays: SampledRays, image: Array) -> Array:
        """A·Aᵀ·image, from `count_shared`."""

    @abstractmethod
    def warp(self, source: Array, warp: Warp) -> Array: ...

    @abstractmethod
    def warp_back(self, image: Array, warp: Warp, shape: tuple[int, int]) -> Array:
        """The transpose of `warp`, for a source of this shape."""

    @abstractmethod
    def shear(self, volume: Array, first_row: int, fans: Sequence[Fan]) -> list[Array]:
        """The images of fans that all have the same axes."""

    @abstractmethod
    def shear_back(self, images: Sequence[Array], fans: Sequence[Fan], volume: Array, first_row: int) -> None:
        """Add the transpose of `shear` to `volume`."""

    @abstractmethod
    def shear_rescale(
        self,
        excess: Sequence[Array],
        masks: Sequence[Array],
        fans: Sequence[Fan],
        volume: Array,
        first_row: int,
        relaxation: float,
    ) -> bool:
        """Two `shear_back` and a `scale_by_ratio` in one. False, with nothing done, for too many fans."""

    @abstractmethod
    def shear_gram(self, fan: Fan, shape: tuple[int, int, int], first_row: int) -> Callable[[Array], Array]:
        """image → A·Aᵀ·image for one fan through a volume of this shape."""

    @abstractmethod
    def ratio_excess(
        self, predicted: Array, data: Array, mask: Array, shift: float, max_ratio: float
    ) -> None:
        """predicted ← mask · (data − predicted) / (predicted + shift), but at most `max_ratio`."""

    @abstractmethod
    def residual_sums(self, images: Iterable[tuple[Array, Array, Array]]) -> Array:
        """Of (data, prediction, mask), on the host: Σ mask, and masked Σ data, Σ data², Σ residual²."""

    @abstractmethod
    def scale_by_ratio(self, volume: Array, excess: Array, sensitivity: Array, relaxation: float) -> None:
        """volume *= max(1 + relaxation · excess / sensitivity, 0) where sensitivity > 0."""
