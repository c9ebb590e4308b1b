"""Arrays for the page: the length of a JSON description as a `<u4`, the description, then `<f4` values."""

import math
from typing import Any

import numpy as np
from pydantic_core import to_json

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.daemon.web.board import Shown
from streamproc.wire.gridded import Gridded
from streamproc.wire.inbound import Frame

_MAX_VALUES = {2: 600_000, 3: 2_000_000}
_GLOBE_NODES = 33


def packed(shown: Shown) -> bytes:
    if isinstance(shown, Frame):
        values, about = _image(shown.image)
        note = f"seq {shown.seq} · {shown.band}" if shown.band else f"seq {shown.seq}"
        about |= {"units": None if shown.calibrated else "DN", "note": note}
    elif isinstance(shown, View):
        values, about = _image(np.where(shown.valid, shown.radiance, np.nan))
        about |= {"note": f"{1 - shown.valid.mean():.1%} masked"}
    else:
        values, about = _gridded(shown)
    header = to_json(about | {"shape": values.shape}, inf_nan_mode="null")
    header += b" " * (-len(header) % 4)
    with np.errstate(over="ignore"):
        return len(header).to_bytes(4, "little") + header + values.astype("<f4").tobytes()


def _image(image: Array) -> tuple[Array, dict[str, Any]]:
    picks = _thinning([range(size) for size in image.shape])
    axes = [
        {"name": name, "values": list(range(size)[pick]), "indexed": True}
        for name, size, pick in zip(("row", "column"), image.shape, picks, strict=True)
    ]
    return image[picks], {"axes": axes}


def _gridded(grid: Gridded) -> tuple[Array, dict[str, Any]]:
    """Two dimensions of a slice or three of a volume. Of any others, such as bands, the first entry."""
    rank = 3 if getattr(grid, "kind", None) == "volume" else 2
    kept = [dim for dim in grid.dims if dim not in grid.labels][-rank:]
    values = grid.data[tuple(slice(None) if dim in kept else 0 for dim in grid.dims)]
    dims = [""] * (rank - len(kept)) + kept
    values = np.reshape(values, (1,) * (rank - len(kept)) + values.shape)
    picks = _thinning(_seen(values) if rank == 2 else [range(size) for size in values.shape])
    axes = [_axis(grid, dim, size, pick) for dim, size, pick in zip(dims, values.shape, picks, strict=True)]
    about = {
        "axes": axes,
        "units": grid.attrs.get("units"),
        "note": _note(grid),
        "globe": _globe(grid, tuple(dims[-2:]), picks[-2:]),
    }
    return values[picks], about


def _seen(plane: Array) -> list[range]:
    """The rows and columns inside the margins that hold nothing."""
    found = np.nonzero(np.isfinite(plane))
    return [range(each.min(), each.max() + 1) if each.size else range(0) for each in found]


def _thinning(axes: list[range]) -> tuple[slice, ...]:
    """Thin the longest axis first, which spares the few layers of a wide volume."""
    while math.prod(map(len, axes)) > _MAX_VALUES[len(axes)]:
        longest = max(axes, key=len)
        axes[axes.index(longest)] = range(longest.start, longest.stop, longest.step + 1)
    return tuple(slice(axis.start, axis.stop, axis.step) for axis in axes)


def _axis(grid: Gridded, dim: str, size: int, pick: slice) -> dict[str, Any]:
    if (coord := grid.coords.get(dim)) is None or coord.dims != (dim,):
        return {"name": dim, "values": list(range(size)[pick]), "indexed": True}
    return {"name": dim, "values": coord.data[pick].tolist(), "units": coord.attrs.get("units")}


def _note(grid: Gridded) -> str:
    words = [str(grid.attrs.get("long_name", grid.name))]
    words += [f"{dim} {grid.labels[dim][0]}" for dim in grid.dims if dim in grid.labels]
    if (band := grid.attrs.get("band")) not in (None, "default"):
        words.append(f"band {band}")
    for name, coord in grid.coords.items():
        if not coord.dims:
            words.append(f"{name} = {coord.data.item():.4g} {coord.attrs.get('units', '')}".strip())
    return " · ".join(words)


def _globe(grid: Gridded, dims: tuple[str, ...], picks: tuple[slice, ...]) -> dict[str, Any] | None:
    """Latitude and longitude on a coarse lattice of cells, which the page interpolates."""
    lat, lon = grid.coords.get("lat"), grid.coords.get("lon")
    if lat is None or lon is None or not lat.dims == lon.dims == dims or min(lat.data[picks].shape) < 2:
        return None
    rows, cols = (
        np.linspace(0, size - 1, min(size, _GLOBE_NODES)).round().astype(int)
        for size in lat.data[picks].shape
    )
    nodes = np.ix_(rows, cols)
    return {
        "rows": rows.tolist(),
        "cols": cols.tolist(),
        "lat": lat.data[picks][nodes].tolist(),
        "lon": lon.data[picks][nodes].tolist(),
    }
