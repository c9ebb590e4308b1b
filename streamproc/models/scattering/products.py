"""The estimate as volumes and slices."""

import numpy as np

from streamproc.arrays import Array
from streamproc.models.coarsen import stride_for, thinned
from streamproc.models.scattering.estimate import CloudEstimate
from streamproc.wire.gridded import Gridded, Variable, variable


def volume(estimate: CloudEstimate, time_s: float, max_voxels: int | None) -> Gridded:
    """The state at `time_s`. At full size every state comes along, with how far its grid has drifted."""
    grid, times_s = estimate.world.grid, estimate.timeline.times_s
    stride = stride_for(grid.shape, max_voxels)
    main = _extinction("z y x", thinned(estimate.extinction(time_s), stride).copy(), time_s=time_s)
    if max_voxels:
        return Gridded.of("extinction", main, coords=grid.coords(stride))
    series = np.array([estimate.extinction(each) for each in times_s])
    # What `render` needs to light the cloud as it was seen.
    sun = estimate.timeline.nearest(time_s)[0].views[0].sun
    main.attrs.update(sun=sun.tolist(), surface_albedo=estimate.scene.albedo)
    variables = {"extinction_series": _extinction("time z y x", series)}
    for name, speed in zip("xy", estimate.scene.drift.wind, strict=True):
        meaning = f"what the wind has added to {name}"
        variables[f"drift_{name}"] = variable("time", speed * times_s, grid.length_unit, meaning)
    coords = grid.coords() | {"time": estimate.timeline.coordinate()}
    return Gridded.of("extinction", main, coords=coords, variables=variables)


def section(estimate: CloudEstimate, time_s: float) -> Gridded:
    """The upright plane along x that holds the most cloud."""
    extinction = estimate.extinction(time_s)
    row = int(extinction.sum(axis=(0, 2)).argmax())
    coords = estimate.world.grid.plane_coords("y", row)
    return Gridded.of(
        "extinction", _extinction("z x", extinction[:, row].copy(), time_s=time_s), coords=coords
    )


def _extinction(dims: str, data: Array, **attrs: float) -> Variable:
    return variable(dims, data, "km-1", "extinction by cloud droplets", **attrs)
