"""Arrays for the page: the length of a JSON description as a `<u4`, the description, then `<f4` values.

The description's `extras` name further arrays of the same shape, which follow the first.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from pydantic_core import to_json

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.daemon.web.coasts import coasts_on
from streamproc.daemon.web.maps import JoinedMap, Map
from streamproc.wire.gridded import Gridded, Variable
from streamproc.wire.inbound import Frame

_MAX_VALUES = {2: 600_000, 3: 2_000_000}
_MAX_SERIES_VALUES = 8_000_000
_MAX_STATES = 64
_GLOBE_NODES = 33
_COLOURS = ("red", "green", "blue")


@dataclass(frozen=True, eq=False)
class Profile:
    """A volume's mean at each altitude. The volume, which may take 100 MB, is not kept."""

    means: Array
    axis: dict[str, Any]

    @classmethod
    def of(cls, volume: Gridded) -> "Profile":
        axis = _axis(volume.coords, volume.dims[0], len(volume.data), slice(None))
        return cls(volume.data.mean(axis=(-2, -1)), axis)


Shown: TypeAlias = Gridded | Map | Profile | Frame | View


def packed(shown: Shown, layer: str = "", **about: Any) -> bytes:
    """`layer` picks from a map, as in `radiance/p12`. A map that lacks it gives its first."""
    arrays: dict[str, Array]
    if isinstance(shown, Frame):
        arrays, own = _image(shown.image)
        note = f"seq {shown.seq} · {shown.band}" if shown.band else f"seq {shown.seq}"
        own |= {"units": None if shown.calibrated else "DN", "note": note}
    elif isinstance(shown, View):
        arrays, own = _image(np.where(shown.valid, shown.radiance, np.nan))
        own |= {"note": f"{1 - shown.valid.mean():.1%} masked"}
    elif isinstance(shown, Map):
        arrays, own = _map(shown, layer)
    elif isinstance(shown, Profile):
        arrays, own = {"": shown.means}, {"axes": [shown.axis]}
    else:
        arrays, own = _volume(shown)
    about |= own | {"shape": arrays[""].shape, "extras": list(arrays)[1:]}
    header = to_json(about, inf_nan_mode="null", fallback=plain)
    header += b" " * (-len(header) % 4)
    with np.errstate(over="ignore"):
        values = [each.astype("<f4").tobytes() for each in arrays.values()]
    return b"".join([len(header).to_bytes(4, "little"), header, *values])


def plain(value: Any) -> Any:
    """A value that JSON has no form for, as one that it has."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _image(image: Array) -> tuple[dict[str, Array], dict[str, Any]]:
    picks = _thinning([range(size) for size in image.shape], _MAX_VALUES[2])
    axes = [_axis({}, *each) for each in zip(("row", "column"), image.shape, picks, strict=True)]
    return {"": image[picks]}, {"axes": axes}


def _map(shown: Map, wanted: str) -> tuple[dict[str, Array], dict[str, Any]]:
    """One layer, with its uncertainty and the cells' flags."""
    joined = JoinedMap(shown)
    layers, flags = joined.layers, joined.layers.get(("quality", ""))
    keys = {"/".join(key): key for key, each in layers.items() if each is not flags}
    first = next(iter(keys.values()))
    name, band = key = keys.get(wanted, first)
    sources = {"": key, "uncertainty": (f"{name}_uncertainty", band), "quality": ("quality", "")}
    arrays = {role: np.atleast_2d(joined.values(each)) for role, each in sources.items() if each in layers}
    # Every layer is cut alike, so that the map stays put when another is chosen.
    seen = np.isfinite(np.atleast_2d(joined.values(first)))
    if np.issubdtype(layers[key].data.dtype, np.floating):
        seen |= np.isfinite(arrays[""])
    picks = _thinning(_inside_margins(seen), _MAX_VALUES[2])
    dims = ("",) * (2 - len(joined.dims)) + joined.dims
    rows = range(len(seen))[picks[0]]
    about = {
        "axes": [_axis(joined.coords, *each) for each in zip(dims, seen.shape, picks, strict=True)],
        "units": layers[key].attrs.get("units"),
        "note": _note(name, layers[key].attrs | {"band": band}, joined.coords),
        "globe": _globe(joined.coords, dims, picks, coasts=True),
        "layers": list(keys),
        "layer": "/".join(key),
        "flags": flags and _flag_masks(flags),
    }
    for limit, count in ("final_rows", joined.final_rows), ("solved_rows", joined.solved_rows):
        about[limit] = len(rows) if count is None else int(np.searchsorted(rows, count))
    return {role: each[picks] for role, each in arrays.items()}, about


def _flag_masks(quality: Variable) -> dict[str, int]:
    meanings, masks = quality.attrs.get("flag_meanings", "").split(), quality.attrs.get("flag_masks", ())
    return dict(zip(meanings, map(int, np.atleast_1d(masks)), strict=False))


def _volume(grid: Gridded) -> tuple[dict[str, Array], dict[str, Any]]:
    """Three dimensions, and of any others the first entry. Transmission, colours and states come along."""
    kept = [dim for dim in grid.dims if dim not in grid.labels][-3:]
    dims = ("",) * (3 - len(kept)) + tuple(kept)
    arrays = {"": grid.data}
    for role, name in ({"transmission": "transmission"} | {c: f"{grid.name}_{c}" for c in _COLOURS}).items():
        if name in grid.variables and grid.variables[name].dims == grid.dims:
            arrays[role] = grid.variables[name].data
    states, times = _states(grid)
    place = (None,) * (3 - len(kept)) + tuple(slice(None) if dim in kept else 0 for dim in grid.dims)
    arrays = {role: each[place] for role, each in (arrays | states).items()}
    shape = arrays[""].shape
    picks = _thinning([range(size) for size in shape], min(_MAX_VALUES[3], _MAX_SERIES_VALUES // len(arrays)))
    labels = [f"{dim} {grid.labels[dim][0]}" for dim in grid.dims if dim in grid.labels]
    attrs = grid.attrs | ({"time_s": None} if times else {})
    about = {
        "axes": [_axis(grid.coords, *each) for each in zip(dims, shape, picks, strict=True)],
        "units": grid.attrs.get("units"),
        "note": " · ".join([_note(grid.name, attrs, grid.coords), *labels]),
        "globe": _globe(grid.coords, dims[1:], picks[1:], coasts=False),
        "states": times,
    }
    if "transmission" not in arrays:
        return {role: each[picks] for role, each in arrays.items()}, about
    # Taking every nth voxel would leave holes in a surface.
    for axis, pick in enumerate(picks):
        starts = np.arange(shape[axis])[pick]
        for role, each in arrays.items() if pick.step > 1 else ():
            arrays[role] = (np.minimum if role == "transmission" else np.maximum).reduceat(each, starts, axis)
    return arrays, about | {"side": grid.variables["transmission"].attrs.get("side")}


def _states(grid: Gridded) -> tuple[dict[str, Array], list[dict[str, float]]]:
    """The states of a volume that evolves, and the time of each and how far its grid has drifted."""
    series = grid.variables.get(f"{grid.name}_series")
    if series is None or series.dims != ("time", *grid.dims) or "time" not in grid.coords:
        return {}, []
    facts = {"time_s": grid.coords["time"]} | {
        name: each for name, each in grid.variables.items() if name in ("drift_x", "drift_y")
    }
    chosen = np.linspace(0, len(series.data) - 1, min(len(series.data), _MAX_STATES)).round().astype(int)
    arrays = {f"state {number}": series.data[index] for number, index in enumerate(chosen)}
    return arrays, [{name: float(each.data[index]) for name, each in facts.items()} for index in chosen]


def _inside_margins(seen: Array) -> list[range]:
    found = np.flatnonzero(seen.any(axis=1)), np.flatnonzero(seen.any(axis=0))
    return [range(each[0], each[-1] + 1) if each.size else range(0) for each in found]


def _thinning(axes: list[range], most_values: int) -> tuple[slice, ...]:
    """Thin the longest axis first, which spares the few layers of a wide volume."""
    while math.prod(map(len, axes)) > most_values:
        longest = max(axes, key=len)
        axes[axes.index(longest)] = range(longest.start, longest.stop, longest.step + 1)
    return tuple(slice(axis.start, axis.stop, axis.step) for axis in axes)


def _axis(coords: Mapping[str, Variable], dim: str, size: int, pick: slice) -> dict[str, Any]:
    if (coord := coords.get(dim)) is None or coord.dims != (dim,):
        return {"name": dim, "values": list(range(size)[pick]), "indexed": True}
    return {"name": dim, "values": coord.data[pick].tolist(), "units": coord.attrs.get("units")}


def _note(name: str, attrs: Mapping[str, Any], coords: Mapping[str, Variable]) -> str:
    words = [str(attrs.get("long_name", name))]
    if (band := attrs.get("band")) not in (None, "", "default"):
        words.append(f"band {band}")
    if isinstance(time_s := attrs.get("time_s"), int | float):
        words.append(f"at {time_s:.4g} s")
    for dim, coord in coords.items():
        if not coord.dims:
            words.append(f"{dim} = {coord.data.item():.4g} {coord.attrs.get('units', '')}".strip())
    return " · ".join(words)


def _globe(
    coords: Mapping[str, Variable], dims: tuple[str, ...], picks: tuple[slice, ...], coasts: bool
) -> dict[str, Any] | None:
    """Latitude and longitude on a coarse lattice of cells, which the page interpolates."""
    lat, lon = coords.get("lat"), coords.get("lon")
    if lat is None or lon is None or not lat.dims == lon.dims == dims or min(lat.data[picks].shape) < 2:
        return None
    rows, cols = (
        np.linspace(0, size - 1, min(size, _GLOBE_NODES)).round().astype(int)
        for size in lat.data[picks].shape
    )
    lat_deg, lon_deg = (each.data[picks][np.ix_(rows, cols)] for each in (lat, lon))
    shore = coasts_on(rows, cols, lat_deg, lon_deg) if coasts else []
    return {"rows": rows, "cols": cols, "lat": lat_deg, "lon": lon_deg, "coasts": shore}
