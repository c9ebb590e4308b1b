"""Gridded results as CF netCDF files."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from streamproc.config.root import Config
from streamproc.storage.atomic import replacing
from streamproc.version import __version__
from streamproc.wire.gridded import Gridded, Variable
from streamproc.wire.outbound import Swath, Volume

FORMAT_VERSION = 1
_CHUNK_ROWS = 64
# CF wants labels as characters: a coordinate of strings would have to be numeric and monotonic.
_LABEL = np.dtype("S64")
_NOT_OF_THE_RESULT = {"access", "daemon", "limits", "recording", "retention", "simulator", "viewer"}


def write_volume(path: Path, volume: Volume, config: Config | None) -> None:
    with replacing(path) as scratch, netCDF4.Dataset(scratch, "w") as file:
        _describe(file, f"Volume of pass {volume.pass_id}", config)
        _define(file, volume, growing=())
        for name, labels in volume.labels.items():
            file[name][:] = np.array(labels, _LABEL)
        for name, each in _all_variables(volume).items():
            file[name][...] = each.data


def append_swath(path: Path, rows: Swath, config: Config | None) -> None:
    """Write rows in their place. A crash in here can ruin the file; `SwathFile` guards against that.

    A band or a variable that the file or the rows lack is NaN there, or 0 if it holds integers.
    """
    with netCDF4.Dataset(path, "a" if path.exists() else "w") as file:
        if not file.dimensions:
            _describe(file, f"Swath of pass {rows.pass_id}", config)
        had, given = set(file.variables), _all_variables(rows)
        _define(file, rows, growing=("band", "along"))
        known, bands = list(file["band"][:]), rows.labels["band"]
        new_bands = [band for band in bands if band not in known]
        for label in new_bands:
            file["band"][len(known)] = np.array(label, _LABEL)
            known.append(label)
        along = slice(rows.first_row, rows.first_row + len(rows.coords["along"].data))
        earlier = slice(0, rows.first_row)
        for name, stored in file.variables.items():
            dims = stored.dimensions
            for band in known if "band" in dims and name != "band" else [None]:
                place = {} if band is None else {"band": known.index(band)}
                is_given = name in given and band in (None, *bands)
                is_count = "along" in dims and stored.dtype.kind in "iu"
                if is_count and rows.first_row and (name not in had or band in new_bands):
                    stored[_index(dims, along=earlier, **place)] = 0
                if is_given:
                    data = given[name].data
                    data = data if band is None else data.take(bands.index(band), dims.index("band"))
                    stored[_index(dims, along=along, **place)] = data
                elif is_count:
                    stored[_index(dims, along=along, **place)] = 0


def has_hole(path: Path) -> bool:
    """Whether some rows of a swath were never written."""
    with netCDF4.Dataset(path) as file:
        return bool(np.ma.is_masked(file["along"][:]))


def _index(dims: tuple[str, ...], **chosen: int | slice) -> tuple[int | slice, ...]:
    return tuple(chosen.get(dim, slice(None)) for dim in dims)


def _all_variables(grid: Gridded) -> dict[str, Variable]:
    return grid.coords | {grid.name: grid} | grid.variables


def _describe(file: netCDF4.Dataset, title: str, config: Config | None) -> None:
    file.setncatts(
        {
            "Conventions": "CF-1.8",
            "title": title,
            "source": f"streamproc {__version__}",
            "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by streamproc {__version__}",
            "format_version": np.int32(FORMAT_VERSION),
        }
    )
    if config:
        file.configuration = config.model_dump_json(exclude=_NOT_OF_THE_RESULT)


def _define(file: netCDF4.Dataset, grid: Gridded, growing: tuple[str, ...]) -> None:
    """Add the variables that the file lacks, and the flags: an earlier release may have begun it."""
    for name, each in _all_variables(grid).items():
        lists = {
            key: np.array(value, each.data.dtype)
            for key, value in each.attrs.items()
            if isinstance(value, list)
        }
        if name in file.variables:
            if getattr(file[name], "flag_meanings", None) != each.attrs.get("flag_meanings"):
                file[name].setncatts(each.attrs | lists)
            continue
        for dim, size in zip(each.dims, each.data.shape, strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, None if dim in growing else size)
        options: dict[str, Any] = {}
        if each.data.dtype.kind == "f" and each.dims != (name,):
            options["fill_value"] = np.nan
        if growing and each.dims:
            chunks = {"band": 1, "along": _CHUNK_ROWS}
            options["chunksizes"] = [
                chunks.get(d, n) for d, n in zip(each.dims, each.data.shape, strict=True)
            ]
        created = file.createVariable(name, each.data.dtype, each.dims, **options)
        created.setncatts(each.attrs | lists)
        auxiliary = [
            key for key, c in grid.coords.items() if c.dims != (key,) and set(c.dims) <= set(each.dims)
        ]
        if auxiliary and name not in grid.coords:
            created.coordinates = " ".join(auxiliary)
    for name in (each for each in grid.labels if each not in file.variables):
        file.createDimension(f"{name}_characters", _LABEL.itemsize)
        created = file.createVariable(name, "S1", (name, f"{name}_characters"))
        created.setncatts({"long_name": f"name of the {name}", "_Encoding": "ascii"})
