"""Brightness and transmission as results."""

from collections.abc import Mapping

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.models.coarsen import stride_for, thinned
from streamproc.wire.gridded import Gridded, Variable, variable


def volume_of(
    grid: BoxGrid, transmission: Array, bands: Mapping[str, Array], max_voxels: int | None
) -> Gridded:
    """The first band is `brightness`, and the others are `brightness_BAND`."""
    stride = stride_for(grid.shape, max_voxels)

    def described(values: Array, long_name: str, **attrs: str) -> Variable:
        return variable(grid.dims, thinned(values, stride).astype(np.float32), "1", long_name, **attrs)

    first, *_ = bands
    variables = {
        f"brightness_{band}": described(values, "radiance of one voxel side of matter, seen alone", band=band)
        for band, values in bands.items()
    }
    main = variables.pop(f"brightness_{first}")
    variables["transmission"] = described(transmission, "share of light that crosses one voxel side")
    return Gridded.of("brightness", main, coords=grid.coords(stride), variables=variables)


def middle_plane(volume: Gridded | None) -> Gridded | None:
    """The plane through the middle of z."""
    if volume is None:
        return None
    middle = len(volume.data) // 2

    def cut(each: Variable) -> Variable:
        return Variable(dims=each.dims[1:], data=np.array(each.data[middle]), attrs=each.attrs)

    coords = volume.coords | {"z": cut(volume.coords["z"])}
    variables = {name: cut(each) for name, each in volume.variables.items()}
    return Gridded.of(volume.name, cut(volume), coords=coords, variables=variables)
