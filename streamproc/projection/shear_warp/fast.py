"""The fast projector: shear, then warp. Views that do not factor that way get exact rays."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera
from streamproc.projection.projector import Plan
from streamproc.projection.rays.exact import ExactProjector
from streamproc.projection.shear_warp.fan import Fan, box_fan, track_fan


class FastProjector(ExactProjector):
    def plan(self, camera: Camera) -> Plan:
        if isinstance(self.grid, BoxGrid):
            fan = box_fan(self.grid, camera, self.settings.oversampling, self.settings.sharpens)
        else:
            fan = track_fan(self.grid, camera, self.settings.oversampling or 1.0)
        return super().plan(camera) if fan is None else self.backend.keep_fan(fan)

    def rescale(
        self,
        volume: Array,
        excess: Sequence[Array],
        masks: Sequence[Array],
        plans: Sequence[Plan],
        relaxation: float,
    ) -> None:
        all_fans, first_row = all(isinstance(plan, Fan) for plan in plans), self.grid.first_row
        if not (all_fans and self.backend.shear_rescale(excess, masks, plans, volume, first_row, relaxation)):
            super().rescale(volume, excess, masks, plans, relaxation)

    def gram(self, plan: Plan) -> Callable[[Array], Array]:
        if isinstance(plan, Fan):
            return self.backend.shear_gram(plan, self.grid.shape, self.grid.first_row)
        return super().gram(plan)

    def _forward(self, volume: Array, plans: Sequence[Plan]) -> list[Array]:
        images: dict[int, Array] = {}
        for axis, members in _by_axis(plans).items():
            group = [plans[index] for index in members]
            if axis is None:
                images.update(zip(members, super()._forward(volume, group), strict=True))
            else:
                images.update(
                    zip(members, self.backend.shear(volume, self.grid.first_row, group), strict=True)
                )
        return [images[index] for index in range(len(plans))]

    def _adjoint(self, images: Sequence[Array], plans: Sequence[Plan], out: Array) -> None:
        for axis, members in _by_axis(plans).items():
            own_images, group = [images[index] for index in members], [plans[index] for index in members]
            if axis is None:
                super()._adjoint(own_images, group, out)
            else:
                self.backend.shear_back(own_images, group, out, self.grid.first_row)


def _by_axis(plans: Sequence[Plan]) -> dict[int | None, list[int]]:
    groups: dict[int | None, list[int]] = defaultdict(list)
    for index, plan in enumerate(plans):
        groups[plan.axis if isinstance(plan, Fan) else None].append(index)
    return groups
