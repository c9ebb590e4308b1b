"""A folder of images with a table of their times and poses."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc.config.source import SourceConfig
from streamproc.datasets import listing
from streamproc.datasets import pose_columns as names
from streamproc.datasets.lenses import Lens
from streamproc.datasets.listing import Listing, Shot
from streamproc.errors import InputError, suggestion
from streamproc.geometry import earth
from streamproc.geometry.conventions import Convention
from streamproc.textfile import Row, Table, read_table

_METRES = {"": 1.0, "m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "ft": 0.3048}
_DEGREES = {"": 1.0, "deg": 1.0, "rad": 180 / np.pi}
_SECONDS = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_PIXELS = {"": 1.0, "px": 1.0}
_ENU_TO_NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
_MODELS = {"": "OPENCV", "PINHOLE": "OPENCV", "PARALLEL": "OPENCV", "FISHEYE": "OPENCV_FISHEYE"}


def list_poses(path: Path, settings: SourceConfig) -> Listing | None:
    files = listing.candidates(path)
    # Any CSV file will do as a last resort, so that the message says what it lacks.
    file = listing.only(each for each in files if _lists_poses(each)) or next(
        (each for each in files if each.suffix.lower() in (".csv", ".tsv")), None
    )
    if file is None:
        return None
    table = _completed(read_table(file, names.COLUMNS), settings.defaults)
    name_column = _choose(table, "the image", ("file",), ("name",))[0]
    place = _choose(table, "the position", names.POSITION, names.TRANSLATION, names.GEODETIC)
    turn = _choose(table, "the rotation", names.MATRIX, names.QUATERNION)
    _choose(
        table, "the focal length (or --set source.defaults.fx=PIXELS)", ("fx",), ("fov",), ("pixel_size",)
    )
    if table.has("cx") != table.has("cy"):
        raise table.error("give both cx and cy, or neither for the middle of the image")
    convention = listing.convention_of(settings, translation=place == names.TRANSLATION)
    shots = []
    for row, time_ns in zip(table.rows, _times_ns(table, settings), strict=True):
        cells, (x, y, z) = row.cells, (row.number(name, 0.0) for name in names.SUN)
        if not cells[name_column]:
            raise row.error("the image's name is missing")
        shots.append(
            Shot(
                cells[name_column],
                f"{file}, line {row.line}",
                _lens(table, row),
                *_pose(table, row, place, turn, convention, settings),
                time_ns=time_ns,
                exposure_s=_optional(table, row, "exposure", _SECONDS),
                sensor=cells.get("sensor") or "camera",
                band=cells.get("band", "").lower() or None,
                sun=(x, y, z) if x or y or z else None,
                flat=cells.get("flat"),
                mask=cells.get("mask"),
            )
        )
    return Listing(file, [file.parent, file.parent / "images"], shots, convention)


def _lists_poses(path: Path) -> bool:
    try:
        table = read_table(path, names.COLUMNS, listing.HEAD_BYTES)
    except InputError:
        return False
    return (table.has("file") or table.has("name")) and (table.has("qx") or table.has("r11"))


def _completed(table: Table, defaults: Mapping[str, float | str]) -> Table:
    """With the rotation's entries counted from 1, and `defaults` in blank cells and missing columns."""
    for name in defaults.keys() - names.COLUMNS.keys():
        nearest = suggestion(name, names.COLUMNS)
        raise InputError(f"source.defaults: {name!r} is not a column of a table of poses.{nearest}")
    moved = {f"r{int(n[1]) - 1}{int(n[2]) - 1}": n for n in names.MATRIX} if table.has("r00") else {}
    if table.has("lat", "height") and not table.has("alt") and not table.has("width"):
        moved["height"] = "alt"
    rows = []
    for row in table.rows:
        cells = {moved.get(name, name): cell for name, cell in row.cells.items()}
        # An exponent keeps 1.234 from being read as thousands in a file with decimal commas.
        given = {k: v if isinstance(v, str) else f"{v:.17e}" for k, v in defaults.items() if not cells.get(k)}
        rows.append(replace(row, cells=cells | given))
    units = dict.fromkeys(defaults, "") | {moved.get(name, name): unit for name, unit in table.units.items()}
    return replace(table, rows=rows, units=units)


def _choose(table: Table, what: str, *choices: tuple[str, ...]) -> tuple[str, ...]:
    if found := next((columns for columns in choices if table.has(*columns)), None):
        return found
    nearest = max(choices, key=lambda columns: sum(map(table.has, columns)))
    if any(map(table.has, nearest)):
        raise table.error(f"{what} lacks the column {', '.join(n for n in nearest if not table.has(n))}")
    spelled = (", ".join(columns) if len(columns) < 9 else "r11 to r33" for columns in choices)
    raise table.error(f"no column gives {what}: expected {'; or '.join(spelled)}")


def _times_ns(table: Table, settings: SourceConfig) -> Iterator[int | None]:
    columns = [name for name in ("date", "time") if any(row.cells.get(name) for row in table.rows)]
    day_first = None if settings.dates is None else settings.dates == "day-first"
    try:
        yield from table.times_ns(*columns, day_first=day_first) if columns else [None] * len(table.rows)
    except InputError as error:
        hint = ", or --set source.dates=day-first or month-first" if "month first" in str(error) else ""
        raise InputError(f"{error}{hint}") from None


def _measure(table: Table, row: Row, column: str, factors: Mapping[str, float]) -> float:
    if (unit := table.units[column]) not in factors:
        raise table.error(f"{column} is in {unit!r}; it can be in {', '.join(filter(None, factors))}")
    return row.number(column) * factors[unit]


def _optional(table: Table, row: Row, column: str, factors: Mapping[str, float] = _PIXELS) -> float | None:
    return _measure(table, row, column, factors) if row.cells.get(column) else None


def _focal_px(table: Table, row: Row, column: str) -> float | None:
    """A focal length that has a unit of length is counted in pixels of `pixel_size`."""
    if not (row.cells.get(column) and (unit := table.units[column]) and unit in _METRES):
        return _optional(table, row, column)
    if not (table.units.get("pixel_size") and (size := _optional(table, row, "pixel_size", _METRES))):
        raise table.error(f"{column} is in {unit!r}: give it in pixels, or add a column pixel_size_um")
    return _measure(table, row, column, _METRES) / size


def _lens(table: Table, row: Row) -> Lens:
    fx, fy = (_focal_px(table, row, name) for name in ("fx", "fy"))
    cx, cy, width, height = (_optional(table, row, name) for name in ("cx", "cy", "width", "height"))
    model, field_deg = row.cells.get("model", "").upper(), _optional(table, row, "fov", _DEGREES)
    parallel = model in ("PARALLEL", "ORTHOGRAPHIC")
    if parallel and (size := _optional(table, row, "pixel_size", _METRES)):
        fx = fy = 1 / size
    if fx is None and (parallel or not 0 < (field_deg or 0) < 180):
        raise row.error("give fx in pixels, fov below 180°, or pixel_size with the model parallel")
    shape = (round(height), round(width)) if width and height and min(width, height) >= 1 else None
    field = (np.radians(field_deg) if field_deg else None, None)
    lens = Lens((fx, fy), (cx, cy), shape, field, row.number("skew", 0.0), parallel=parallel)
    terms = {name: row.number(name, 0.0) for name in names.DISTORTION}
    with row.blaming("model"):
        return lens if parallel else lens.distorted(_MODELS.get(model, model), terms)


def _pose(
    table: Table,
    row: Row,
    place: tuple[str, ...],
    turn: tuple[str, ...],
    convention: Convention,
    settings: SourceConfig,
) -> tuple[Array, Array]:
    numbers, is_matrix = [row.number(name) for name in turn], turn == names.MATRIX
    with row.blaming(f"{turn[0]} to {turn[-1]}"):
        if is_matrix:
            matrix = listing.rotation_from_matrix(np.reshape(numbers, (3, 3)))
        else:
            matrix = listing.rotation_from_quaternion(*numbers)
    if place == names.GEODETIC:
        lat, lon = (_measure(table, row, name, _DEGREES) for name in place[:2])
        if abs(lat) > 90:
            raise row.error(f"the latitude {lat:g} is beyond the pole; are lat and lon swapped?")
        R, position = (
            convention.pose(matrix, np.zeros(3))[0],
            _local(lat, lon, _measure(table, row, "alt", _METRES))[1],
        )
    else:
        R, position = convention.pose(
            matrix, np.array([_measure(table, row, name, _METRES) for name in place])
        )
    if settings.attitude != "ecef":
        up = earth.up_and_altitude_m(position)[0]
        to_local = _local(
            *((lat, lon) if place == names.GEODETIC else map(float, earth.degrees_from_up(up)))
        )[0]
        R = R @ (_ENU_TO_NED @ to_local if settings.attitude == "ned" else to_local)
    if settings.origin:
        to_local, origin = _local(*settings.origin)
        R, position = R @ to_local.T, to_local @ (position - origin)
    return R, position


def _local(lat: float, lon: float, altitude_m: float = 0.0) -> tuple[Array, Array]:
    """East, north and up at a place, as rows, and its Earth-fixed position."""
    up = earth.up_from_degrees(np.array(lat), np.array(lon))
    east = np.array([-np.sin(np.radians(lon)), np.cos(np.radians(lon)), 0])
    return np.array([east, np.cross(up, east), up]), earth.position_m(up, altitude_m)
