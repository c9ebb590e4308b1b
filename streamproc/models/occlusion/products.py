"""Brightness and transmission as results."""

from collections.abc import Mapping

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.models.bands import in_order
from streamproc.models.coarsen import stride_for
from streamproc.models.occlusion.estimate import MediumFit
from streamproc.wire.gridded import Gridded, Variable, variable

COLOURS = ("red", "green", "blue")
SHELL = "_shell{}"


def volume_of(
    grid: BoxGrid, transmission: Array, bands: Mapping[str, Array], max_voxels: int | None
) -> Gridded:
    """`brightness` is the first band, or the mean of the colours. The others are `brightness_BAND`."""
    stride = stride_for(grid.shape, max_voxels)
    variables = _variables(grid, transmission, bands, stride)
    return Gridded.of(
        "brightness", variables.pop("brightness"), coords=grid.coords(stride), variables=variables
    )


def volume_of_fit(fit: MediumFit, max_voxels: int | None, shells: bool) -> Gridded:
    """With `shells`, the surroundings come along, under names and dimensions that end in `_shellN`."""
    cells, (depth, *radiances) = fit.cells, fit.medium().values.T
    opacity = -np.expm1(-depth)
    brightness = {
        band: cells.volumes(level * opacity * radiance)
        for (band, level), radiance in zip(fit.levels.items(), radiances, strict=True)
    }
    box, *around = (
        (grid, transmission, {band: each[number] for band, each in brightness.items()})
        for number, (grid, transmission) in enumerate(
            zip(cells.grids, cells.volumes(np.exp(-depth), 1), strict=True)
        )
    )
    volume = volume_of(*box, max_voxels)
    for each in (volume, *volume.variables.values()):
        if (band := each.attrs.get("band")) is not None:
            each.attrs["background"] = fit.backgrounds.get(band, float(np.mean([*fit.backgrounds.values()])))
    for number, shell in enumerate(around if shells else (), 1):
        for into, found in ((volume.variables, _variables(*shell, 1)), (volume.coords, shell[0].coords())):
            for name, each in found.items():
                dims = tuple(dim + SHELL.format(number) for dim in each.dims)
                into[name + SHELL.format(number)] = each.model_copy(update={"dims": dims})
    return volume


def _variables(
    grid: BoxGrid, transmission: Array, bands: Mapping[str, Array], stride: int
) -> dict[str, Variable]:
    def described(values: Array, keep: np.ufunc, long_name: str, **attrs: str | float) -> Variable:
        # Taking every nth voxel would leave holes in a surface.
        for axis in range(3 if stride > 1 else 0):
            values = keep.reduceat(values, np.arange(0, values.shape[axis], stride), axis)
        return variable(grid.dims, values.astype(np.float32), "1", long_name, **attrs)

    bands = in_order(bands)
    if set(bands) == set(COLOURS):
        bands = {"grey": np.mean([*bands.values()], axis=0)} | {band: bands[band] for band in COLOURS}
    meaning = "radiance of one voxel side of matter, seen alone"
    variables = {
        f"brightness_{band}" if number else "brightness": described(values, np.maximum, meaning, band=band)
        for number, (band, values) in enumerate(bands.items())
    }
    meaning, side = "share of light that crosses one voxel side", float(grid.voxel.min())
    return variables | {"transmission": described(transmission, np.minimum, meaning, side=side)}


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
