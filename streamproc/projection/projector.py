"""Projectors: line integrals through a grid, and their exact transposes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from streamproc.arrays import Array
from streamproc.config.solver import SolverConfig
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera
from streamproc.geometry.track import TrackGrid
from streamproc.plugins import resolve
from streamproc.projection.backend import Backend

Grid: TypeAlias = BoxGrid | TrackGrid
Plan: TypeAlias = Any
"""The geometry of one view, in the form that the projector which made it wants."""

PROJECTORS = {
    "fast": "streamproc.projection.shear_warp.fast:FastProjector",
    "exact": "streamproc.projection.rays.exact:ExactProjector",
    "sphere": "streamproc.projection.rays.sphere:SphereProjector",
}


class Projector(ABC):
    """Plans stay valid while a track grid moves. Rays are cut off where they leave the volume."""

    def __init__(self, grid: Grid, backend: Backend, settings: SolverConfig) -> None:
        self.grid = grid
        self.backend = backend
        self.settings = settings

    @abstractmethod
    def plan(self, camera: Camera) -> Plan: ...

    @abstractmethod
    def _forward(self, volume: Array, plans: Sequence[Plan]) -> list[Array]: ...

    @abstractmethod
    def _adjoint(self, images: Sequence[Array], plans: Sequence[Plan], out: Array) -> None: ...

    def zeros(self) -> Array:
        return self.backend.xp.zeros(self.grid.shape, "float32")  # type: ignore[no-any-return]

    def forward(self, volume: Array, plans: Sequence[Plan]) -> list[Array]:
        """A·volume: one image a plan."""
        if volume.shape != self.grid.shape:
            raise ValueError(f"the volume has the shape {volume.shape}, the grid {self.grid.shape}")
        return self._forward(self.backend.upload(volume), plans)

    def adjoint(self, images: Sequence[Array], plans: Sequence[Plan], out: Array | None = None) -> Array:
        """Aᵀ·images, added to `out` if that is given."""
        if out is None:
            out = self.zeros()
        elif out.shape != self.grid.shape or out.dtype != "float32" or not out.flags.c_contiguous:
            raise ValueError(f"out must be C-contiguous float32 of the shape {self.grid.shape}")
        for image, plan in zip(images, plans, strict=True):
            if image.shape != plan.shape:
                raise ValueError(f"an image has the shape {image.shape}, its camera {plan.shape}")
        self._adjoint([self.backend.upload(image) for image in images], plans, out)
        return out

    def rescale(
        self,
        volume: Array,
        excess: Sequence[Array],
        masks: Sequence[Array],
        plans: Sequence[Plan],
        relaxation: float,
    ) -> None:
        """volume *= 1 + relaxation · Aᵀ·excess / Aᵀ·masks"""
        self.backend.scale_by_ratio(
            volume, self.adjoint(excess, plans), self.adjoint(masks, plans), relaxation
        )

    def gram(self, plan: Plan) -> Callable[[Array], Array]:
        """image → A·Aᵀ·image for one view, while the grid stays where it is."""
        scratch = self.zeros()

        def through_the_volume(image: Array) -> Array:
            scratch.fill(0)
            return self.forward(self.adjoint([image], [plan], scratch), [plan])[0]

        return through_the_volume

    def expect_gram(self, plan: Plan) -> None:  # noqa: B027
        """`gram` will be asked for this plan later, so idle threads may begin on it."""


def make_projector(grid: Grid, backend: Backend, settings: SolverConfig) -> Projector:
    kind = resolve("solver.projector", settings.projector, PROJECTORS, Projector)  # type: ignore[type-abstract]
    return kind(grid, backend, settings)
