"""The fast projector: for each view, the cheapest of its ways that suits the view."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from weakref import WeakKeyDictionary

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera
from streamproc.jit import in_background
from streamproc.projection.projector import Plan
from streamproc.projection.rays.exact import ExactProjector
from streamproc.projection.rays.sampled import SampledRays
from streamproc.projection.rays.thinned import ThinnedRays
from streamproc.projection.shear_warp.fan import OVERSAMPLING, Fan, Slicing, track_fan
from streamproc.projection.shear_warp.sharing import SharedColumns, widened

# Each takes two bytes.
_MAX_KEPT_COUNTS = 2**26

Counts = Callable[[], Array]


class FastProjector(ExactProjector):
    """A `Fan` as a rule, and `SampledRays` in place of a sharp fan whose plane would have to be very fine.

    A view that does not factor into a shear and a warp gets exact rays, or `ThinnedRays` if fewer will do.
    """

    def plan(self, camera: Camera) -> Plan:
        grid, keep, oversampling = self.grid, self.backend.keep, self.settings.oversampling
        sharp = self.settings.sharpens
        if not isinstance(grid, BoxGrid):
            fan = track_fan(grid, camera, oversampling or 1.0)
        elif slicing := Slicing.of(grid, camera):
            if sharp and not oversampling and (sampled := slicing.sampled_rays()):
                return keep(sampled)
            fan = slicing.fan(oversampling, sharp)
        elif thinned := ThinnedRays.of(grid, camera, 1 / (oversampling or OVERSAMPLING)):
            return ThinnedRays(keep(thinned.rays), keep(thinned.warp))
        else:
            fan = None
        if fan is None:
            return super().plan(camera)
        # Sharpening goes with solving one view at a time, which gains nothing by sharing.
        return keep(widened(fan) if sharp else self._share_columns(fan))

    def rescale(
        self,
        volume: Array,
        excess: Sequence[Array],
        masks: Sequence[Array],
        plans: Sequence[Plan],
        relaxation: float,
    ) -> None:
        alike, first_row = (
            list(_fans_by_axes(plans).values()) == [list(range(len(plans)))],
            self.grid.first_row,
        )
        if not (alike and self.backend.shear_rescale(excess, masks, plans, volume, first_row, relaxation)):
            super().rescale(volume, excess, masks, plans, relaxation)

    def gram(self, plan: Plan) -> Callable[[Array], Array]:
        if isinstance(plan, Fan):
            return self.backend.shear_gram(plan, self.grid.shape, self.grid.first_row)
        if isinstance(plan, SampledRays):
            return partial(self.backend.apply_counts, self._counts(plan, cache)(), plan)
        return super().gram(plan)

    def expect_gram(self, plan: Plan) -> None:
        if isinstance(plan, SampledRays):
            self._counts(plan, in_background)

    def _counts(self, rays: SampledRays, once: Callable[[Counts], Counts]) -> Counts:
        """What gives the stencil of these rays. While there is room to keep it, it is counted only `once`."""
        kept = self._kept_counts
        # A copy, as a key that its own value holds would never go.
        count = partial(self.backend.count_shared, replace(rays), self.grid.shape)
        # On a device, counting again is one launch, and arrays of many sizes would splinter its pool.
        is_wanted = rays not in kept and not self.backend.queues_work
        if is_wanted and sum(len(each.taps) * each.gain.size for each in (rays, *kept)) <= _MAX_KEPT_COUNTS:
            kept[rays] = once(count)
        return kept.get(rays, count)

    @cached_property
    def _kept_counts(self) -> WeakKeyDictionary[SampledRays, Counts]:
        return WeakKeyDictionary()

    @cached_property
    def _share_columns(self) -> SharedColumns:
        return SharedColumns(self.grid.shape, is_box=isinstance(self.grid, BoxGrid))

    def _forward(self, volume: Array, plans: Sequence[Plan]) -> list[Array]:
        backend, first_row, images = self.backend, self.grid.first_row, dict[int, Array]()
        for views in _fans_by_axes(plans).values():
            images.update(
                zip(views, backend.shear(volume, first_row, [plans[i] for i in views]), strict=True)
            )

        def follow(view: int) -> None:
            if isinstance(plan := plans[view], SampledRays):
                images[view] = backend.sample(volume, plan)
            elif isinstance(plan, ThinnedRays):
                images[view] = backend.warp(backend.trace(volume, first_row, plan.rays), plan.warp)
            else:
                images[view] = backend.trace(volume, first_row, plan)

        backend.for_each(follow, [view for view in range(len(plans)) if view not in images])
        return [images[view] for view in range(len(plans))]

    def _adjoint(self, images: Sequence[Array], plans: Sequence[Plan], out: Array) -> None:
        backend, first_row = self.backend, self.grid.first_row
        for views in _fans_by_axes(plans).values():
            backend.shear_back([images[i] for i in views], [plans[i] for i in views], out, first_row)
        for image, plan in zip(images, plans, strict=True):
            if isinstance(plan, SampledRays):
                backend.sample_back(image, plan, out)
            elif isinstance(plan, ThinnedRays):
                backend.trace_back(
                    backend.warp_back(image, plan.warp, plan.rays.shape), plan.rays, out, first_row
                )
            elif not isinstance(plan, Fan):
                backend.trace_back(image, plan, out, first_row)


def _fans_by_axes(plans: Sequence[Plan]) -> dict[tuple[int, int, int], list[int]]:
    groups = defaultdict(list)
    for view, plan in enumerate(plans):
        if isinstance(plan, Fan):
            groups[plan.axes].append(view)
    return groups
