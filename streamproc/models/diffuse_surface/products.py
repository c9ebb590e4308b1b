"""The layers of a pass as a volume and a slice. A layer that has no result is NaN."""

from collections.abc import Callable, Mapping

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.models.coarsen import stride_for
from streamproc.models.diffuse_surface.survey import Survey
from streamproc.wire.gridded import Gridded, variable

_ABSORPTION = "absorption coefficient, less that of the reference object"


def volume_product(
    grid: BoxGrid, layers: Mapping[int, tuple[Survey, Array]], max_voxels: int | None
) -> Gridded:
    """At full size, the hull, the sinogram and its back-projection come along."""

    def stacked(plane: Callable[[Survey, Array], Array]) -> Array:
        planes = {index: plane(*layer) for index, layer in layers.items()}
        volume = np.full((grid.shape[0], *next(iter(planes.values())).shape), np.nan, np.float32)
        volume[list(planes)] = list(planes.values())
        return volume

    units = f"{grid.length_unit}-1"
    stride = stride_for(grid.shape[1:], max_voxels and max(max_voxels // grid.shape[0], 1))
    # Thinning along z could drop the only layer that was measured.
    coords = grid.coords(stride) | {"z": grid.coords()["z"]}
    data = stacked(lambda survey, image: (image * survey.fill())[::stride, ::stride])
    absorption = variable(grid.dims, data, units, _ABSORPTION)
    if max_voxels:
        return Gridded.of("absorption", absorption, coords=coords)
    cells = next(iter(layers.values()))[0].sinogram.cells
    coords["angle"] = variable(
        "angle", np.degrees(cells.angles_rad), "degree", "direction of a line's normal"
    )
    coords["offset"] = variable("offset", cells.offsets, grid.length_unit, "offset of a line from the middle")
    baseline = stacked(lambda survey, _: survey.back_projection() * survey.fill())
    sinogram = stacked(lambda survey, _: survey.sinogram.absorbance)
    variables = {
        "back_projection": variable(grid.dims, baseline, units, "absorption by filtered back-projection"),
        "hull": variable(
            grid.dims, stacked(lambda survey, _: survey.fill()), "1", "share of the voxel in the hull"
        ),
        "sinogram": variable("z angle offset", sinogram, "1", "log(reference / target)"),
    }
    return Gridded.of("absorption", absorption, coords=coords, variables=variables)


def slice_product(survey: Survey, image: Array) -> Gridded:
    absorption = variable("y x", image * survey.fill(), f"{survey.grid.length_unit}-1", _ABSORPTION)
    return Gridded.of("absorption", absorption, coords=survey.grid.plane_coords("z", 0))
