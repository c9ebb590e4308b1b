"""Reading `volume.nc` back, and writing it for other programs."""

import json
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import netCDF4
import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.storage.atomic import output_file


@dataclass(frozen=True, eq=False)
class StoredVolume:
    """`data` is float32 [z, y, x]. A track is laid out flat, as [altitude, along, across], not `in_world`.

    `names` are all the volumes in the file. `drift` is how far a wind had carried this state's grid.
    """

    path: Path
    name: str
    data: Array
    grid: BoxGrid
    in_world: bool
    configuration: dict[str, Any]
    attrs: dict[str, Any]
    names: list[str]
    drift: Array


def read_volume(path: Path, name: str | None = None, state: int = -1) -> StoredVolume:
    """`path` is the file, its pass's folder, or a folder of one pass. `state` picks from a series in time."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if path.is_dir():
        found = list(path.glob("volume.nc")) or [
            each for each in path.glob("*/volume.nc") if "~" not in each.parent.name
        ]
        if len(found) != 1:
            raise InputError(f"{path} holds {len(found) or 'no'} volume.nc; give the folder of one pass")
        path = found[0]
    try:
        with netCDF4.Dataset(path) as file:
            volumes = [key for key, each in file.variables.items() if each.ndim in (3, 4)]
            if (name := name or next(iter(volumes), "")) not in volumes:
                raise InputError(f"{path} has no volume {name!r}; it has: {', '.join(volumes) or 'none'}")
            stored = file[name]
            if stored.ndim == 4 and not -len(stored) <= state < len(stored):
                raise InputError(f"{path} has the states 0 to {len(stored) - 1}, not {state}")
            values = np.ma.filled(
                (stored[state] if stored.ndim == 4 else stored[:]).astype(np.float32), np.nan
            )
            dims, configuration = stored.dimensions[-3:], json.loads(getattr(file, "configuration", "{}"))
            grid = _grid(file, dims, configuration.get("volume", {}))
            attrs = {key: stored.getncattr(key) for key in stored.ncattrs()}
            drift = _drift(file, state if stored.ndim == 4 else None, attrs)
            in_world = [dim.partition("_shell")[0] for dim in dims] == ["z", "y", "x"]
            return StoredVolume(path, name, values, grid, in_world, configuration, attrs, volumes, drift)
    except OSError as error:
        raise InputError(f"cannot read {path} as netCDF: {error.strerror}") from error


def _drift(file: netCDF4.Dataset, state: int | None, attrs: dict[str, Any]) -> Array:
    if not {"time", "drift_x", "drift_y"} <= file.variables.keys():
        return np.zeros(3)
    if state is None:
        state = int(np.abs(file["time"][:] - attrs.get("time_s", 0)).argmin())
    return np.array([float(file["drift_x"][state]), float(file["drift_y"][state]), 0])


def _grid(file: netCDF4.Dataset, dims: tuple[str, ...], settings: dict[str, Any]) -> BoxGrid:
    known = file.variables
    axes = [
        np.asarray(known[d][:], float) if d in known else np.arange(len(file.dimensions[d])) for d in dims
    ]
    steps = np.array([(axis[-1] - axis[0]) / max(len(axis) - 1, 1) for axis in axes[::-1]])
    if (steps < 0).any():
        raise InputError(f"{file.filepath()}: the coordinates must rise along every axis")
    # The coordinates of a single layer do not show its thickness, but a box that was cut by `shape` does.
    by_shape = all(settings.get(key) for key in ("shape", "lower", "upper"))
    thickness = np.subtract(settings["upper"], settings["lower"]) if by_shape else steps.max() or 1
    voxel = np.where(steps > 0, steps, thickness)
    lower, (nz, ny, nx) = np.array([axis[0] for axis in axes[::-1]]) - voxel / 2, map(len, axes)
    unit = getattr(known.get(dims[-1]), "units", "1")
    return BoxGrid(lower, voxel, (nz, ny, nx), float(np.linalg.norm(voxel * (nx, ny, nz))), unit)


def export_volume(volume: StoredVolume, path: Path) -> None:
    writer = {".tif": _write_tiff, ".tiff": _write_tiff, ".vti": _write_vti}.get(path.suffix.lower())
    if writer is None:
        raise InputError(f"{path}: the name must end in .tif (napari, Fiji), .vti (ParaView), .ply or .obj")
    with output_file(path) as scratch:
        writer(volume, scratch)


def _write_tiff(volume: StoredVolume, path: Path) -> None:
    """An ImageJ stack. TIFF has a place for the voxel's sides but none for the origin."""
    import tifffile

    dx, dy, dz = volume.grid.voxel.tolist()
    unit = volume.grid.length_unit.replace("µ", "u").encode("ascii", "replace").decode()
    metadata = {"axes": "ZYX", "spacing": dz, "unit": unit}
    tifffile.imwrite(path, volume.data, imagej=True, resolution=(1 / dx, 1 / dy), metadata=metadata)


def _write_vti(volume: StoredVolume, path: Path) -> None:
    """VTK's XML image, with a point at each voxel's centre."""
    grid, name = volume.grid, quoteattr(volume.name)
    extent = " ".join(f"0 {count - 1}" for count in grid.shape[::-1])
    origin, spacing = (
        " ".join(map(repr, each.tolist())) for each in (grid.lower + grid.voxel / 2, grid.voxel)
    )
    head = (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
        f'<Piece Extent="{extent}"><PointData Scalars={name}>\n'
        f'<DataArray type="Float32" Name={name} format="appended" offset="0"/>\n'
        '</PointData></Piece></ImageData>\n<AppendedData encoding="raw">\n_'
    )
    with path.open("wb") as file:
        file.write(head.encode() + struct.pack("<Q", volume.data.nbytes))
        file.write(np.ascontiguousarray(volume.data, "<f4").data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
