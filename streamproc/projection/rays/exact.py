"""The exact projector: each pixel is one ray, weighted by its length in each voxel."""

from collections.abc import Sequence

from streamproc.arrays import Array
from streamproc.geometry.camera import Camera
from streamproc.projection.projector import Plan, Projector


class ExactProjector(Projector):
    def plan(self, camera: Camera) -> Plan:
        return self.backend.keep(self.grid.trace(camera))

    def _forward(self, volume: Array, plans: Sequence[Plan]) -> list[Array]:
        return [self.backend.trace(volume, self.grid.first_row, rays) for rays in plans]

    def _adjoint(self, images: Sequence[Array], plans: Sequence[Plan], out: Array) -> None:
        for image, rays in zip(images, plans, strict=True):
            self.backend.trace_back(image, rays, out, self.grid.first_row)
