"""What a device supplies: an array namespace and kernels. Everything above is written once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from streamproc.arrays import Array
from streamproc.geometry.rays import Rays
from streamproc.projection.shear_warp.fan import Fan


class Backend(ABC):
    """Volumes and images are C-contiguous float32 arrays of `xp`.

    `first_row` is the number of the volume's first row, which moves along a track.
    """

    name: str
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

    def keep_rays(self, rays: Rays) -> Rays:
        """The same geometry with its arrays on the device."""
        return rays

    def keep_fan(self, fan: Fan) -> Fan:
        """The same geometry with its arrays on the device."""
        return fan

    @abstractmethod
    def trace(self, volume: Array, first_row: int, rays: Rays) -> Array:
        """The image of exact line integrals."""

    @abstractmethod
    def trace_back(self, image: Array, rays: Rays, volume: Array, first_row: int) -> None:
        """Add the transpose of `trace` to `volume`."""

    @abstractmethod
    def shear(self, volume: Array, first_row: int, fans: Sequence[Fan]) -> list[Array]:
        """The images of fans that all have the same axis."""

    @abstractmethod
    def shear_back(self, images: Sequence[Array], fans: Sequence[Fan], volume: Array, first_row: int) -> None:
        """Add the transpose of `shear` to `volume`."""

    def shear_rescale(
        self,
        excess: Sequence[Array],
        masks: Sequence[Array],
        fans: Sequence[Fan],
        volume: Array,
        first_row: int,
        relaxation: float,
    ) -> bool:
        """Two `shear_back` and a `scale_by_ratio` in one. False, with nothing done, if that gains nothing."""
        return False

    @abstractmethod
    def shear_gram(self, fan: Fan, shape: tuple[int, int, int], first_row: int) -> Callable[[Array], Array]:
        """image → A·Aᵀ·image for one fan through a volume of this shape."""

    @abstractmethod
    def scale_by_ratio(self, volume: Array, excess: Array, sensitivity: Array, relaxation: float) -> None:
        """volume *= max(1 + relaxation · excess / sensitivity, 0) where sensitivity > 0."""
