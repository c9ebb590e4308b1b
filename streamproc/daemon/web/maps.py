"""The layers of a map, and the rolling map joined to the final rows behind it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc.wire.gridded import Gridded, Variable

# A track's slice gives these for its first band only, and under no band's name.
_OF_THE_FIRST_BAND = ("radiance", "radiance_uncertainty", "views")
_JUMP_CELLS = 3


@dataclass(frozen=True, eq=False)
class Map:
    """A slice, and the latest rows of the swath if it is on a track."""

    newest: Gridded
    final: tuple[Gridded, ...] = ()


def plane_dims(grid: Gridded) -> tuple[str, ...]:
    return tuple(dim for dim in grid.dims if dim not in grid.labels)[-2:]


def layers_of(grid: Gridded) -> dict[tuple[str, str], Variable]:
    """Each variable on the map's cells, by its quantity and its band, which is "" if it has none."""
    cells, layers = plane_dims(grid), {}
    for name, each in ({grid.name: grid} | grid.variables).items():
        if not set(cells) <= set(each.dims) <= set(grid.dims):
            continue
        band = each.attrs.get("band", grid.attrs.get("band") if name in _OF_THE_FIRST_BAND else None)
        labelled = next((dim for dim in each.dims if dim in grid.labels), None)
        for index, label in enumerate(grid.labels[labelled] if labelled else [str(band or "")]):
            place = tuple(slice(None) if d in cells else index * (d == labelled) for d in each.dims)
            plane = Variable(dims=cells, data=each.data[place], attrs=each.attrs)
            layers[name.removesuffix(f"_{label}"), label] = plane
    return layers


def is_on_track(grid: Gridded) -> bool:
    return plane_dims(grid) == ("along", "across") and {"along", "across", "lat", "lon"} <= set(grid.coords)


def unit_vectors(lat_deg: Array, lon_deg: Array) -> Array:
    lat, lon = np.radians(lat_deg), np.radians(lon_deg)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def restarts(lat_deg: Array, lon_deg: Array, cols: int) -> list[int]:
    """The rows that do not lie beside the row before them. Of `cols` columns, the outer two are enough."""
    edges = unit_vectors(lat_deg[:, [0, -1]], lon_deg[:, [0, -1]])
    steps = np.linalg.norm(np.diff(edges, axis=0), axis=-1).max(axis=1)
    cell = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=-1)[1:] / max(cols - 1, 1)
    return [int(row) + 1 for row in np.flatnonzero(~(steps <= _JUMP_CELLS * cell))] if cols > 1 else []


class JoinedMap:
    """The final rows, then the slice's newer ones, since the track last restarted.

    The first `final_rows` will not change. Those from `solved_rows` on still hold the clouds.
    """

    def __init__(self, shown: Map) -> None:
        newest = shown.newest
        self.dims, self.coords = plane_dims(newest), newest.coords
        self._parts = [(layers_of(newest), slice(None))]
        self.final_rows, self.solved_rows = (newest.attrs.get(key) for key in ("final_rows", "solved_rows"))
        final = [each for each in shown.final if _has_same_columns(each, newest)]
        self._start = 0
        if final:
            self._join(final, newest)
        self.layers = {key: each for layers, _ in self._parts[::-1] for key, each in layers.items()}

    def values(self, key: tuple[str, str]) -> Array:
        """NaN in the rows that lack the layer."""
        blocks = [
            layers[key].data[rows] if key in layers else np.full(_shape(layers, rows), np.nan, np.float32)
            for layers, rows in self._parts
        ]
        return np.concatenate(blocks)[self._start :]

    def _join(self, final: Sequence[Gridded], newest: Gridded) -> None:
        overlap = int(
            np.searchsorted(newest.coords["along"].data, final[-1].coords["along"].data[-1], "right")
        )
        if overlap and not any(_holds_row(each, newest, overlap - 1) for each in final):
            return  # the model has started afresh, and counts its rows from 0 again
        parts = [*((each, slice(None)) for each in final), (newest, slice(overlap, None))]
        joined = {
            name: np.concatenate([each.coords[name].data[rows] for each, rows in parts])
            for name in ("along", "lat", "lon")
        }
        self._start = start = max(restarts(joined["lat"], joined["lon"], joined["lat"].shape[1]), default=0)
        self._parts = [(layers_of(each), rows) for each, rows in parts]
        self.coords = newest.coords | {
            name: newest.coords[name].model_copy(update={"data": data[start:]})
            for name, data in joined.items()
        }
        written = sum(len(each.coords["along"].data) for each in final) - start
        self.final_rows = max(written + max((self.final_rows or 0) - overlap, 0), 0)
        if self.solved_rows is not None:
            self.solved_rows = max(written + self.solved_rows - overlap, self.final_rows)


def _shape(layers: dict[tuple[str, str], Variable], rows: slice) -> tuple[int, ...]:
    return tuple(next(iter(layers.values())).data[rows].shape)


def _holds_row(rows: Gridded, newest: Gridded, row: int) -> bool:
    found = rows.coords["along"].data == newest.coords["along"].data[row]
    return bool(found.any()) and all(
        np.allclose(rows.coords[name].data[found], newest.coords[name].data[row]) for name in ("lat", "lon")
    )


def _has_same_columns(rows: Gridded, newest: Gridded) -> bool:
    return (
        is_on_track(rows)
        and is_on_track(newest)
        and np.array_equal(rows.coords["across"].data, newest.coords["across"].data)
    )
