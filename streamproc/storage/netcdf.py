"""Gridded results as CF netCDF files."""

from datetime import UTC, datetime
from itertools import product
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


def write_volume(path: Path, volume: Volume, config: Config) -> None:
    with replacing(path) as scratch, netCDF4.Dataset(scratch, "w") as file:
        _define(file, volume, f"Volume of pass {volume.pass_id}", config, growing=())
        for name, labels in volume.labels.items():
            file[name][:] = np.array(labels, _LABEL)
        for name, each in _all_variables(volume).items():
            file[name][...] = each.data


def append_swath(path: Path, rows: Swath, config: Config) -> None:
    """A crash in here can ruin the file; `SwathFile` guards against that."""
    with netCDF4.Dataset(path, "a" if path.exists() else "w") as file:
        if not file.dimensions:
            _define(file, rows, f"Swath of pass {rows.pass_id}", config, growing=("band", "along"))
        known = list(file["band"][:])
        counts = [name for name, each in rows.variables.items() if _counts_by_band(each)]
        for band in rows.labels["band"]:
            if band not in known:
                file["band"][len(known)] = np.array(band, _LABEL)
                for name in counts if rows.first_row else ():
                    file[name][len(known), : rows.first_row] = 0
                known.append(band)
        along = slice(rows.first_row, rows.first_row + len(rows.coords["along"].data))
        for name, band in product(counts, set(known) - set(rows.labels["band"])):
            file[name][known.index(band), along] = 0
        for name, each in _all_variables(rows).items():
            if each.dims[0] == "band" and known == list(rows.labels["band"]):
                file[name][:, along] = each.data
            elif each.dims[0] == "band":
                for band, data in zip(rows.labels["band"], each.data, strict=True):
                    file[name][known.index(band), along] = data
            else:
                file[name][along if each.dims[0] == "along" else slice(None)] = each.data


def _counts_by_band(each: Variable) -> bool:
    """Integers have no NaN to stand for the rows that a band missed, so there they are set to zero."""
    return each.dims[0] == "band" and each.data.dtype.kind in "iu"


def _all_variables(grid: Gridded) -> dict[str, Variable]:
    return grid.coords | {grid.name: grid} | grid.variables


def _define(
    file: netCDF4.Dataset, grid: Gridded, title: str, config: Config, growing: tuple[str, ...]
) -> None:
    file.setncatts(
        {
            "Conventions": "CF-1.8",
            "title": title,
            "source": f"streamproc {__version__}",
            "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by streamproc {__version__}",
            "format_version": np.int32(FORMAT_VERSION),
            "configuration": config.model_dump_json(exclude=_NOT_OF_THE_RESULT),
        }
    )
    for name, each in _all_variables(grid).items():
        for dim, size in zip(each.dims, each.data.shape, strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, None if dim in growing else size)
        options: dict[str, Any] = {}
        if each.data.dtype.kind == "f" and each.dims != (name,):
            options["fill_value"] = np.nan
        if growing:
            chunks = {"band": 1, "along": _CHUNK_ROWS}
            options["chunksizes"] = [
                chunks.get(d, n) for d, n in zip(each.dims, each.data.shape, strict=True)
            ]
        created = file.createVariable(name, each.data.dtype, each.dims, **options)
        lists = {
            key: np.array(value, each.data.dtype)
            for key, value in each.attrs.items()
            if isinstance(value, list)
        }
        created.setncatts(each.attrs | lists)
        auxiliary = [
            key for key, c in grid.coords.items() if c.dims != (key,) and set(c.dims) <= set(each.dims)
        ]
        if auxiliary and name not in grid.coords:
            created.coordinates = " ".join(auxiliary)
    for name in grid.labels:
        file.createDimension(f"{name}_characters", _LABEL.itemsize)
        created = file.createVariable(name, "S1", (name, f"{name}_characters"))
        created.setncatts({"long_name": f"name of the {name}", "_Encoding": "ascii"})
