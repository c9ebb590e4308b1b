"""The surface of a volume as a closed mesh of triangles, in PLY or OBJ."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.storage.atomic import output_file
from streamproc.storage.opaque import brightness_names, is_opaque
from streamproc.storage.volumes import StoredVolume, read_volume

# A lightcurve's opacity is the share of a voxel that is filled. From images, a surface is a few voxels deep.
_FILLED, _OPAQUE = 0.5, 0.2
_WHITE_PERCENTILE = 99.5


def export_mesh(volume: StoredVolume, path: Path, level: float | None) -> str:
    """An opaque object's surface follows its opacity and takes its colour. Returns a description."""
    values, name = np.nan_to_num(volume.data), volume.name
    if is_opaque(volume):
        values, name = np.nan_to_num(1 - read_volume(volume.path, "transmission").data), "opacity"
        usual = _FILLED if volume.configuration.get("solver", {}).get("method") == "lightcurve" else _OPAQUE
    else:
        usual = float(np.percentile(values[values > 0], _WHITE_PERCENTILE)) / 2 if values.max() > 0 else 0.0
    level = usual if level is None else level
    if not 0 < level < values.max():
        raise InputError(
            f"there is no surface where {name} is {level:g}: --level must be between 0 and {values.max():.4g}"
        )
    vertices, triangles = surface(values, volume.grid, level)
    colours = _colours(volume, values, vertices) if is_opaque(volume) else None
    with output_file(path) as scratch:
        MESH_WRITERS[path.suffix.lower()](scratch, vertices, triangles, colours)
    return f"{len(triangles)} triangles where {name} is {level:.4g}"


def surface(values: Array, grid: BoxGrid, level: float) -> tuple[Array, Array]:
    """World points, and triangles that run anticlockwise seen from outside. Closed cavities are filled.

    By surface nets: a cube of eight voxels has its vertex at the mean of the crossings on its edges, and each
    edge that is crossed joins the vertices of its four cubes.
    """
    padded = np.pad(values, 1)
    inside = ndimage.binary_fill_holes(padded > level)
    steps, cubes, crossings = np.eye(3, dtype=int), [], []
    for axis in range(3):
        first = np.argwhere(np.diff(inside, axis=axis))
        here, there = padded[*first.T], padded[*(first + steps[axis]).T]
        crossings.append(first + steps[axis] * ((level - here) / (there - here))[:, None])
        u, v = steps[(axis + 1) % 3], steps[(axis + 2) % 3]
        around = np.ravel_multi_index(tuple((first[:, None] - [0 * u, v, u + v, u]).T), padded.shape).T
        cubes.append(np.where(inside[*first.T][:, None], around, around[:, ::-1]))
    corners = np.unique(np.concatenate(cubes).ravel(), return_inverse=True)[1]
    sums = [np.bincount(corners, each.repeat(4)) for each in np.concatenate(crossings).T[::-1]]
    places = np.transpose(sums / np.bincount(corners)) - 0.5
    return grid.lower + places * grid.voxel, corners.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def _colours(volume: StoredVolume, opacity: Array, vertices: Array) -> Array:
    """The radiance of the matter at each vertex, as three bytes."""
    places = (volume.grid.to_index(vertices) - 0.5).T
    matter, *light = (
        ndimage.map_coordinates(np.nan_to_num(each), places, order=1, mode="nearest")
        for each in (opacity, *(read_volume(volume.path, name).data for name in brightness_names(volume)))
    )
    radiance = np.transpose(light / np.maximum(matter, 1e-6)) * np.ones(3)
    white = np.percentile(radiance, _WHITE_PERCENTILE) or 1
    return np.asarray(np.rint(255 * np.clip(radiance / white, 0, 1)), np.uint8)


def _write_ply(path: Path, vertices: Array, triangles: Array, colours: Array | None) -> None:
    colour_names = () if colours is None else ("red", "green", "blue")
    head = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(vertices)}",
        *(f"property double {axis}" for axis in "xyz"),
        *(f"property uchar {name}" for name in colour_names),
        f"element face {len(triangles)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    points = np.ascontiguousarray(vertices, "<f8").view(np.uint8)
    faces = np.ascontiguousarray(triangles, "<i4").view(np.uint8)
    with path.open("wb") as file:
        file.write("\n".join(head).encode())
        file.write((points if colours is None else np.hstack([points, colours])).tobytes())
        file.write(np.insert(faces, 0, 3, axis=1).tobytes())


def _write_obj(path: Path, vertices: Array, triangles: Array, colours: Array | None) -> None:
    """Without colour, for which the format has no place of its own."""
    with path.open("w", encoding="ascii") as file:
        np.savetxt(file, vertices, "v %.10g %.10g %.10g")
        np.savetxt(file, triangles + 1, "f %d %d %d")


MESH_WRITERS = {".ply": _write_ply, ".obj": _write_obj}
