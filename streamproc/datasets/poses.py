"""A folder of images with a table of their times and poses, or with their platform's telemetry."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.config.source import SourceConfig
from streamproc.datasets import listing
from streamproc.datasets import pose_columns as names
from streamproc.datasets.ccsds import is_ephemeris
from streamproc.datasets.ephemeris import local_axes
from streamproc.datasets.finder import find_images
from streamproc.datasets.fits import FITS_SUFFIXES, read_header
from streamproc.datasets.lenses import Lens
from streamproc.datasets.listing import Listing, Shot
from streamproc.datasets.pose_columns import DEGREES, METRES, choose, measure
from streamproc.datasets.telemetry import flown, telemetry_files
from streamproc.errors import InputError, suggestion
from streamproc.geometry import earth, orbit
from streamproc.geometry.conventions import Convention
from streamproc.textfile import Row, Table, is_number
from streamproc.textfile.time_scales import tai_ns, unix_ns

_SECONDS = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_PIXELS = {"": 1.0, "px": 1.0}
_MODELS = {"": "OPENCV", "PINHOLE": "OPENCV", "PARALLEL": "OPENCV", "FISHEYE": "OPENCV_FISHEYE"}


def list_poses(path: Path, config: Config) -> Listing | None:
    settings, files = config.source, listing.candidates(path)
    folder = path if path.is_dir() else path.parent
    telemetry = telemetry_files(folder, settings) if settings.telemetry else []
    tables = _tables_of_images([each for each in files if not any(map(each.samefile, telemetry))])
    file = listing.only(each for each in tables if names.has_rotation(tables[each]))
    if not telemetry and not (file and names.has_position(tables[file])):
        telemetry = [each for each in telemetry_files(folder, settings) if each not in tables]
    if telemetry or (file and settings.mount):
        file = file or listing.only(tables)
        table = names.read_columns(file) if file else _table_of_fits(folder, settings, telemetry)
        if file and (names.has_position(table) or names.has_rotation(table)):
            telemetry.append(file)
        return _with_telemetry(_completed(table, settings.defaults), folder, telemetry, config)
    # Any CSV file will do as a last resort, so that the message says what it lacks.
    file = file or next((each for each in (*tables, *files) if each.suffix.lower() in (".csv", ".tsv")), None)
    return _with_own_poses(_completed(names.read_columns(file), settings.defaults), config) if file else None


def _tables_of_images(files: Sequence[Path]) -> dict[Path, Table]:
    """The first rows of each table that lists images with times or rotations."""
    tables = {}
    for file in files:
        with suppress(InputError):
            table = names.read_columns(file, listing.HEAD_BYTES)
            if (table.has("time") or table.has("date") or names.has_rotation(table)) and not is_ephemeris(
                file
            ):
                tables[file] = table
    has_files = any(each.has("file") for each in tables.values())

    def names_images(table: Table) -> bool:
        """In telemetry, a column `frame` or `name` holds a counter, or always the same word."""
        first = [row.cells.get("name", "") for row in table.rows[:20]]
        counts = has_files and all(map(is_number, first))
        return table.has("file") or (
            table.has("name") and not counts and len(set(first)) >= min(len(first), 2)
        )

    return {file: table for file, table in tables.items() if names_images(table)}


def _table_of_fits(folder: Path, settings: SourceConfig, telemetry: Sequence[Path]) -> Table:
    """FITS images need no list, as their headers have their times."""
    for each in _image_folders(folder, settings):
        files = [
            file for file in listing.entries(each) if any(s.lower() in FITS_SUFFIXES for s in file.suffixes)
        ]
        if files:
            rows = [Row(folder, line, {"file": file.name}, None) for line, file in enumerate(files, 1)]
            return Table(folder, 1, {"file": ""}, rows)
    raise InputError(
        f"{telemetry[0].name} is telemetry. Its images must be FITS files with times, "
        "or be listed in a table with the columns file and time_utc; give that table or its folder"
    )


def _image_folders(folder: Path, settings: SourceConfig) -> list[Path]:
    return [settings.images, folder / settings.images] if settings.images else [folder, folder / "images"]


def _completed(table: Table, defaults: Mapping[str, float | str]) -> Table:
    """With `defaults` in blank cells and missing columns."""
    for name in defaults.keys() - names.COLUMNS.keys():
        nearest = suggestion(name, names.COLUMNS)
        raise InputError(f"source.defaults: {name!r} is not a column of a table of poses.{nearest}")
    rows = []
    for row in table.rows:
        # An exponent keeps 1.234 from being read as thousands in a file with decimal commas.
        given = {
            k: v if isinstance(v, str) else f"{v:.17e}" for k, v in defaults.items() if not row.cells.get(k)
        }
        rows.append(replace(row, cells={**row.cells, **given}))
    return replace(table, rows=rows, units={**dict.fromkeys(defaults, ""), **table.units})


def _unposed_shots(table: Table, times_ns: Sequence[int] | None) -> list[Shot]:
    name_column = choose(table, "the image", ("file",), ("name",))[0]
    choose(table, "the focal length (or --set source.defaults.fx=PIXELS)", ("fx",), ("fov",), ("pixel_size",))
    if table.has("cx") != table.has("cy"):
        raise table.error("give both cx and cy, or neither for the middle of the image")
    shots = []
    for index, row in enumerate(table.rows):
        cells, (x, y, z) = row.cells, (row.number(name, 0.0) for name in names.SUN)
        if not cells[name_column]:
            raise row.error("the image's name is missing")
        shots.append(
            Shot(
                cells[name_column],
                str(table.path / cells["file"]) if table.path.is_dir() else f"{table.path}, line {row.line}",
                _lens(table, row),
                np.eye(3),
                np.zeros(3),
                time_ns=times_ns[index] if times_ns else None,
                exposure_s=_optional(table, row, "exposure", _SECONDS),
                sensor=cells.get("sensor") or "camera",
                band=cells.get("band", "").lower() or None,
                sun=(x, y, z) if x or y or z else None,
                flat=cells.get("flat"),
                mask=cells.get("mask"),
            )
        )
    if table.tags.get("sun_x", "") not in ("", "ecef", "enu"):
        raise table.error(f"the sun is marked {table.tags['sun_x']}; give it in the volume's axes")
    return shots


def _with_telemetry(table: Table, folder: Path, telemetry: Sequence[Path], config: Config) -> Listing:
    settings = config.source
    shots = _unposed_shots(table, names.times_ns(table, settings, exact=True))
    if shots and shots[0].time_ns is None:
        paths = find_images([shot.name for shot in shots], _image_folders(folder, settings))[0]
        shots = [_timed_by_header(shot, path) for shot, path in zip(shots, paths, strict=True)]
    shots = [_in_world(shot, settings) for shot in flown(shots, telemetry, config)]
    return Listing(table.path, [folder, folder / "images"], shots, Convention())


def _timed_by_header(shot: Shot, path: Path | None) -> Shot:
    if header := read_header(path) if path else None:
        exposure_s = header.exposure_s() if shot.exposure_s is None else shot.exposure_s
        if (time_ns := header.middle_ns(exposure_s or 0.0)) is not None:
            return replace(shot, time_ns=tai_ns(time_ns, "utc"))
    cause = "has no time to find its pose by; give a column time_utc, or a FITS card DATE-OBS"
    raise InputError(f"{shot.where}: {shot.name} {cause if path else 'is not there'}")


def _with_own_poses(table: Table, config: Config) -> Listing:
    """Each row has its camera's pose."""
    settings = config.source
    choose(table, "the image", ("file",), ("name",))
    if table.has(*names.ANGLES) and not any(map(table.has, ("qx", "q1", "r11"))):
        raise table.error("yaw, pitch and roll turn a platform, so source.mount must say how its camera sits")
    place = choose(table, "the position", names.POSITION, names.TRANSLATION, names.GEODETIC)
    table = names.with_named_quaternion(table, settings, may_assume=True)
    turn = choose(table, "the rotation", names.MATRIX, names.QUATERNION)
    world, axes = names.position_frame(table, place, settings), names.rotation_frame(table, turn, settings)
    if axes == "lvlh":
        raise table.error("a rotation against the local-vertical frame is a platform's, so give source.mount")
    if world is None and axes in orbit.INERTIAL:
        raise table.error(
            f"the rotation is against {axes}; --set source.frame={axes} or ecef for the position"
        )
    frames = (world or "ecef", axes or world or "ecef")
    is_inertial = any(each in orbit.INERTIAL for each in frames)
    times_ns = names.times_ns(table, settings, exact=is_inertial)
    if is_inertial:
        times_ns = [unix_ns(each, "tai") for each in names.dated(table, times_ns)]
    convention = listing.convention_of(settings, translation=place == names.TRANSLATION)
    shots = []
    for row, shot in zip(table.rows, _unposed_shots(table, times_ns), strict=True):
        R, position = _pose(table, row, place, turn, convention)
        position = orbit.to_earth_fixed(frames[0], shot.time_ns or 0, config.telemetry) @ position
        if frames[1] in ("enu", "ned"):
            R = R @ local_axes(frames[1], earth.up_and_altitude_m(position)[0])
        else:
            R = R @ orbit.to_earth_fixed(frames[1], shot.time_ns or 0, config.telemetry).T
        shots.append(_in_world(replace(shot, R=R, position=position), settings))
    return Listing(table.path, [table.path.parent, table.path.parent / "images"], shots, convention)


def _optional(table: Table, row: Row, column: str, factors: Mapping[str, float] = _PIXELS) -> float | None:
    return measure(table, row, column, factors) if row.cells.get(column) else None


def _focal_px(table: Table, row: Row, column: str) -> float | None:
    """A focal length that has a unit of length is counted in pixels of `pixel_size`."""
    if not (row.cells.get(column) and (unit := table.units[column]) and unit in METRES):
        return _optional(table, row, column)
    if not (table.units.get("pixel_size") and (size := _optional(table, row, "pixel_size", METRES))):
        raise table.error(f"{column} is in {unit!r}: give it in pixels, or add a column pixel_size_um")
    return measure(table, row, column, METRES) / size


def _lens(table: Table, row: Row) -> Lens:
    fx, fy = (_focal_px(table, row, name) for name in ("fx", "fy"))
    cx, cy, width, height = (_optional(table, row, name) for name in ("cx", "cy", "width", "height"))
    model, field_deg = row.cells.get("model", "").upper(), _optional(table, row, "fov", DEGREES)
    parallel = model in ("PARALLEL", "ORTHOGRAPHIC")
    if parallel and (size := _optional(table, row, "pixel_size", METRES)):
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
    table: Table, row: Row, place: tuple[str, ...], turn: tuple[str, ...], convention: Convention
) -> tuple[Array, Array]:
    """R and position, each in the table's own frame."""
    numbers, is_matrix = [row.number(name) for name in turn], turn == names.MATRIX
    with row.blaming(f"{turn[0]} to {turn[-1]}"):
        if is_matrix:
            matrix = listing.rotation_from_matrix(np.reshape(numbers, (3, 3)))
        else:
            matrix = listing.rotation_from_quaternion(*numbers)
    if place != names.GEODETIC:
        return convention.pose(matrix, np.array([measure(table, row, name, METRES) for name in place]))
    lat, lon = (measure(table, row, name, DEGREES) for name in place[:2])
    if abs(lat) > 90:
        raise row.error(f"the latitude {lat:g} is beyond the pole; are lat and lon swapped?")
    up = earth.up_from_degrees(np.array(lat), np.array(lon))
    return convention.pose(matrix, np.zeros(3))[0], earth.position_m(up, measure(table, row, "alt", METRES))


def _in_world(shot: Shot, settings: SourceConfig) -> Shot:
    """From Earth-fixed axes to east, north and up at `source.origin`, if that is set."""
    if not settings.origin:
        return shot
    up = earth.up_from_degrees(*np.array(settings.origin[:2]))
    to_local, origin = local_axes("enu", up), earth.position_m(up, settings.origin[2])
    return replace(shot, R=shot.R @ to_local.T, position=to_local @ (shot.position - origin))
