"""Reading a pass's netCDF files for the page.

HDF5 is not safe to use from two threads, and the solver's thread writes products. So each read runs this
module as a process of its own, which also keeps a damaged file from taking the daemon down.
"""

import asyncio
import os
import sys
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import msgpack
import netCDF4
import numpy as np

from streamproc.daemon.web.maps import Map, restarts
from streamproc.daemon.web.pictures import packed, plain
from streamproc.errors import InputError
from streamproc.wire.codec import decode, encode
from streamproc.wire.gridded import Gridded, Variable
from streamproc.wire.outbound import Slice

_SECTION_ROWS = 1280
_TRACK_POINTS = 400
_READ_TIMEOUT_S = 60.0
_BACKGROUND_NICENESS = 10


async def read_section(path: Path, along_km: float) -> tuple[Map, dict[str, Any]]:
    """The section of a swath that best shows a place, with the list of all sections and the ground track."""
    about, *parts = msgpack.unpackb(await _read_apart(path, repr(along_km)))
    return Map(decode(parts, {"slice": Slice})), about


async def read_packed_volume(path: Path) -> bytes:
    return await _read_apart(path)


async def _read_apart(path: Path, *arguments: str) -> bytes:
    pipe, environment = asyncio.subprocess.PIPE, os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = sys.executable, "-P", "-m", __name__, str(path.absolute()), *arguments
    reader = await asyncio.create_subprocess_exec(*command, stdout=pipe, stderr=pipe, env=environment)
    try:
        output, complaint = await asyncio.wait_for(reader.communicate(), _READ_TIMEOUT_S)
    except TimeoutError:
        raise InputError(f"cannot read {path.name} within {_READ_TIMEOUT_S:.0f} s") from None
    finally:
        if reader.returncode is None:
            with suppress(ProcessLookupError):
                reader.kill()
            await reader.communicate()
    if reader.returncode:
        cause = complaint.decode(errors="replace").strip().rpartition("\n")[2] or "the file is damaged"
        raise InputError(f"cannot read {path.name}: {cause}")
    return output


def _section(file: netCDF4.Dataset, wanted_km: float) -> bytes:
    """Sections overlap by half, and none spans a restart of the track or rows that were never written."""
    along_km, cols = _values(file["along"]), len(file["across"])
    lat, lon = (_values(file[name], across=sorted({0, cols // 2, cols - 1})) for name in ("lat", "lon"))
    sections, track, step = [], [], -(-len(along_km) // _TRACK_POINTS)
    for start, stop in pairwise([0, *restarts(lat, lon, cols), len(along_km)]):
        if np.isfinite(along_km[start]):
            last = max(stop - _SECTION_ROWS, start)
            firsts = [*range(start, last, _SECTION_ROWS // 2), last]
            sections += [(first, min(first + _SECTION_ROWS, stop)) for first in firsts]
            rows, middle = [*range(start, stop, step), stop - 1], lat.shape[1] // 2
            track.append(np.stack([lat[rows, middle], lon[rows, middle]], axis=-1).tolist())
    ends_km = np.array([along_km[[start, stop - 1]] for start, stop in sections])
    is_outside = (wanted_km < ends_km[:, 0]) | (wanted_km > ends_km[:, 1])
    chosen = int(np.lexsort([np.abs(ends_km.mean(axis=1) - wanted_km), is_outside])[0])
    rows_read = _gridded(file, "radiance", along=slice(*sections[chosen]))
    about = {"sections": ends_km.tolist(), "section": chosen, "track": track}
    return bytes(msgpack.packb([about, *map(bytes, encode(Slice(pass_id="stored", **dict(rows_read))))]))


def _gridded(file: netCDF4.Dataset, name: str, **chosen: slice) -> Gridded:
    labels, variables = {}, {}
    for key, stored in file.variables.items():
        if np.dtype(stored.dtype).kind in "SU":
            labels[key] = tuple(map(str, stored[:]))
        elif "_shell" not in key:
            attrs = {attr: plain(stored.getncattr(attr)) for attr in stored.ncattrs()}
            variables[key] = Variable(dims=stored.dimensions, data=_values(stored, **chosen), attrs=attrs)
    main = variables.pop(name)
    placing = {*file.dimensions, *main.attrs.get("coordinates", "").split()}
    coords = {key: variables.pop(key) for key in placing & set(variables)}
    return Gridded.of(name, main, coords=coords, labels=labels, variables=variables)


def _values(stored: "netCDF4.Variable[Any]", **chosen: slice | list[int]) -> Any:
    values = np.ma.asarray(stored[tuple(chosen.get(dim, slice(None)) for dim in stored.dimensions)])
    return np.ma.filled(values, np.nan if values.dtype.kind == "f" else 0)


def _main(path: str, along_km: str | None = None) -> None:
    if hasattr(os, "nice"):
        os.nice(_BACKGROUND_NICENESS)
    try:
        with netCDF4.Dataset(path) as file:
            if along_km is None:
                name = next(key for key, each in file.variables.items() if each.ndim >= 3)
                output = packed(_gridded(file, name))
            else:
                output = _section(file, float(along_km))
    except OSError as error:
        sys.exit(error.strerror)
    except (LookupError, StopIteration, ValueError):
        sys.exit("it does not hold what a pass's file should")
    sys.stdout.buffer.write(output)


if __name__ == "__main__":
    _main(*sys.argv[1:])
