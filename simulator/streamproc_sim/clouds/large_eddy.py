"""Cloud fields from large-eddy simulations, in the text format of AT3D and SHDOM's tools."""

from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.textfile import Line, is_number, read_lines

_MAX_CELLS = 10**8
_COLUMNS = {"i": "x", "j": "y", "k": "z", "ix": "x", "iy": "y", "iz": "z", "re": "reff", "r_eff": "reff"}
_ORDER = ["x", "y", "z", "lwc", "reff"]
# Extinction efficiency 2 makes β = 3·LWC / (2·ρ·r), which is this many km⁻¹ for g/m³ over µm.
_PER_KM = 1500.0


def read_large_eddy(path: Path) -> tuple[Array, Array]:
    """Extinction in km⁻¹, indexed [z, y, x], and the altitude of each level in km.

    The file holds nx, ny, nz; dx, dy; the altitudes; perhaps the columns' names; and then, for each cloudy
    cell, its indices from 0, its liquid water in g/m³ and its effective radius in µm.
    """
    lines = read_lines(path)
    while lines and not is_number(lines[0].words[0]):
        del lines[0]
    if len(lines) < 4:
        raise InputError(f"{path}: expected lines of nx,ny,nz, of dx,dy and of altitudes, then cloudy cells")
    sizes, _, levels, *rows = lines
    nx, ny, nz = sizes.integers(0, 3)
    if len(sizes.words) > 3 or min(nx, ny, nz) < 1 or nx * ny * nz > _MAX_CELLS:
        raise sizes.error(f"expected nx, ny and nz: three positive numbers, with up to {_MAX_CELLS} cells")
    altitudes_km = np.array(levels.numbers())
    if len(altitudes_km) != nz or (np.diff(altitudes_km) <= 0).any():
        raise levels.error(f"expected {nz} rising altitudes")
    order = list(range(5)) if is_number(rows[0].words[0]) else _column_order(rows.pop(0))

    extinction = np.zeros((nz, ny, nx), np.float32)
    for row in rows:
        values = row.numbers(0, max(order) + 1)
        x, y, z, water, radius_um = (values[column] for column in order)
        if not all(at.is_integer() and 0 <= at < size for at, size in ((x, nx), (y, ny), (z, nz))):
            raise row.error(f"the cell is not one of the {nx} × {ny} × {nz}, which count from 0")
        if water < 0 or (water > 0 and radius_um <= 0):
            raise row.error("liquid water must not be negative, and its effective radius must be above 0")
        extinction[int(z), int(y), int(x)] = _PER_KM * water / radius_um if water else 0
    if not extinction.any():
        raise InputError(f"{path}: no cell holds any water")
    return extinction, altitudes_km


def _column_order(header: Line) -> list[int]:
    names = [_COLUMNS.get(word.lower(), word.lower()) for word in header.words]
    if missing := [name for name in _ORDER if name not in names]:
        raise header.error(f"no column {missing[0]!r}; expected {', '.join(_ORDER)}")
    return [names.index(name) for name in _ORDER]
