"""The columns of tables of poses and of telemetry: their names, units, clocks and frames of reference."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import structlog

from streamproc.config.source import SourceConfig
from streamproc.errors import InputError
from streamproc.textfile import Row, Table, read_table
from streamproc.textfile.times import SCALE_WORDS, names_its_scale
from streamproc.textfile.titles import key_of

log = structlog.get_logger()

MATRIX = tuple(f"r{row}{col}" for row in "123" for col in "123")
QUATERNION = ("qw", "qx", "qy", "qz")
ANGLES = ("yaw", "pitch", "roll")
POSITION = ("x", "y", "z")
VELOCITY = ("vx", "vy", "vz")
TRANSLATION = ("tx", "ty", "tz")
GEODETIC = ("lat", "lon", "alt")
SUN = ("sun_x", "sun_y", "sun_z")
DISTORTION = ("k1", "k2", "k3", "k4", "k5", "k6", "p1", "p2")

METRES = {"": 1.0, "m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "ft": 0.3048}
DEGREES = {"": 1.0, "deg": 1.0, "rad": 180 / np.pi}

_RADIUS_VECTOR = ("rx", "ry", "rz")
_NUMBERED = ("q0", "q1", "q2", "q3", "q4")
_POSITION_PREFIXES = ("pos_", "position_", "p", "cam_", "camera_", "sc_", "sc_pos_", "sat_", "sat_pos_")
_QUATERNION_PREFIXES = ("q", "quat_", "quaternion_", "att_q", "attitude_q", "sc_q", "att_quat_")
_QUATERNION_PARTS = {"qw": "w s c r scalar", "qx": "x i", "qy": "y j", "qz": "z k"}
_PLATFORMS = ("sc_", "sat_", "iss_")

COLUMNS: dict[str, tuple[str, ...]] = {
    "file": ("filename", "file_path", "path", "image", "image_name", "image_file", "image_path", "photo"),
    "name": ("label", "frame"),
    "time": (
        *("timestamp", "datetime", "t", "utc", "date_obs", "unix_time", "jd", "mjd", "epoch", "unix"),
        *("gps_seconds", "gps_sec", "gps_s", "gps_ns", "gps_sow", "gps_tow", "tai", "tai93", "tai_seconds"),
    ),
    "date": (),
    "week": ("gps_week",),
    "time_scale": ("time_system", "timesys"),
    "reference_frame": ("ref_frame", "coordinate_frame"),
    "exposure": ("exposure_time", "exptime"),
    "sensor": ("camera", "camera_id"),
    "band": (),
    "flat": (),
    "mask": (),
    **{axis: (*(each + axis for each in _POSITION_PREFIXES), f"{axis}_pos") for axis in POSITION},
    **{name: (f"vel_{name[1]}", f"velocity_{name[1]}", f"{name[1]}_dot", f"sc_{name}") for name in VELOCITY},
    **{name: (f"t{index}",) for index, name in enumerate(TRANSLATION, 1)},
    "lat": ("latitude", *(each + name for each in _PLATFORMS for name in ("lat", "latitude"))),
    "lon": (
        "longitude",
        "long",
        "lng",
        *(each + name for each in _PLATFORMS for name in ("lon", "longitude")),
    ),
    "alt": (
        "altitude",
        "ellipsoidal_height",
        *(each + name for each in _PLATFORMS for name in ("alt", "altitude")),
    ),
    **{
        name: tuple(each + part for part in parts.split() for each in _QUATERNION_PREFIXES)
        for name, parts in _QUATERNION_PARTS.items()
    },
    **{name: tuple(each + name[1] for each in _QUATERNION_PREFIXES) for name in _NUMBERED},
    **{name: (f"sc_{name}", f"att_{name}") for name in ANGLES},
    # r00 to r22 are renumbered once it is clear that the table counts from 0.
    **dict.fromkeys((*MATRIX, "r00", "r01", "r02", "r10", "r20"), ()),
    "model": ("camera_model",),
    "fx": ("f", "focal", "focal_length", "focal_x", "focal_length_x", "fl_x", "k11"),
    "fy": ("focal_y", "focal_length_y", "fl_y", "k22"),
    "cx": ("principal_x", "principal_point_x", "ppx", "u0", "k13"),
    "cy": ("principal_y", "principal_point_y", "ppy", "v0", "k23"),
    "skew": ("k12",),
    "fov": ("fov_x", "hfov"),
    "pixel_size": ("pixel_pitch",),
    "width": ("image_width",),
    "height": ("image_height",),
    **dict.fromkeys((*DISTORTION, *SUN, *_RADIUS_VECTOR), ()),
}

# In order of preference. Those after `ned` are known only so that they are never overlooked.
FRAME_WORDS = {
    word: frame
    for frame, words in {
        "ecef": "ecef ecf ecr itrf itrs wgs84 fixed",
        "j2000": "j2000 j2k eme2000 gcrf gcrs icrf",
        "teme": "teme",
        "lvlh": "lvlh vvlh",
        "enu": "enu",
        "ned": "ned",
        "inertial": "eci inertial gei",
        **{name: name for name in ("tod", "mod", "b1950", "m50", "gse", "gsm", "rtn", "rsw")},
    }.items()
    for word in words.split()
}
_VECTORS = (*POSITION, *_RADIUS_VECTOR, *VELOCITY, *TRANSLATION, *SUN)
_IN_A_FRAME = (*_VECTORS, *QUATERNION, *_NUMBERED, *ANGLES, *MATRIX)
_TAGS = dict.fromkeys(_IN_A_FRAME, FRAME_WORDS) | dict.fromkeys(("time", "date"), SCALE_WORDS)
_YEAR_1972_NS = 730 * 86_400 * 10**9
_NO_UNIT = ("", "unitless", "dimensionless", "none", "na", "scalar", "real", "vector")


def read_columns(path: Path, max_bytes: int = -1) -> Table:
    """Under the names above, with a rotation's entries counted from 1."""
    table = read_table(path, COLUMNS, max_bytes, _TAGS)
    moved = {f"r{int(n[1]) - 1}{int(n[2]) - 1}": n for n in MATRIX} if table.has("r00") else {}
    if table.has("lat", "height") and not table.has("alt") and not table.has("width"):
        moved["height"] = "alt"
    # Beside another position, these are angles.
    if table.has(*_RADIUS_VECTOR) and not has_position(table):
        moved |= zip(_RADIUS_VECTOR, POSITION, strict=True)
    return _renamed(table, moved)


def has_rotation(table: Table) -> bool:
    return any(map(table.has, ("qx", "q1", "r11"))) or table.has(*ANGLES)


def has_position(table: Table) -> bool:
    return any(table.has(*each) for each in (POSITION, TRANSLATION, GEODETIC))


def with_named_quaternion(table: Table, settings: SourceConfig, may_assume: bool = False) -> Table:
    """Numbered parts as w, x, y and z. With `may_assume`, q0 to q3 have their scalar first unless told."""
    numbered = [name for name in _NUMBERED if table.has(name)]
    if table.has(*QUATERNION) or table.has(*MATRIX) or len(numbered) < 3:
        return table
    if table.has("qw") and len(numbered) == 3:
        return _renamed(table, dict(zip(numbered, QUATERNION[1:], strict=True)))
    if len(numbered) != 4 or table.has("q0", "q4"):
        raise table.error(f"a quaternion is q0 to q3 or q1 to q4, not {', '.join(numbered)}")
    ends = {"scalar-first": numbered[0], "scalar-last": numbered[-1]}
    order: str | None = settings.quaternion
    order = order or next((k for k, n in ends.items() if table.units[n] == "scalar"), None)
    remedy = "--set source.quaternion=scalar-first or scalar-last"
    if order is None:
        if not (may_assume and table.has("q0")):
            raise table.error(f"is the scalar {' or '.join(ends.values())}? Name it qw, or {remedy}")
        log.warning("q0 is assumed to be the quaternion's scalar", file=str(table.path), fix=remedy)
    parts = (*QUATERNION[1:], "qw") if order == "scalar-last" else QUATERNION
    return _renamed(table, dict(zip(numbered, parts, strict=True)))


def choose(table: Table, what: str, *choices: tuple[str, ...]) -> tuple[str, ...]:
    """The first set of columns that the table has."""
    if found := next((columns for columns in choices if table.has(*columns)), None):
        if found in (MATRIX, QUATERNION) and (odd := [n for n in found if table.units[n] not in _NO_UNIT]):
            raise table.error(f"{odd[0]} is marked {table.units[odd[0]]!r}, which is no frame that is known")
        return found
    nearest = max(choices, key=lambda columns: sum(map(table.has, columns)))
    if any(map(table.has, nearest)):
        raise table.error(f"{what} lacks the column {', '.join(n for n in nearest if not table.has(n))}")
    spelled = (", ".join(columns) if len(columns) < 9 else "r11 to r33" for columns in choices)
    raise table.error(f"no column gives {what}: expected {'; or '.join(spelled)}")


def factor(table: Table, column: str, factors: Mapping[str, float]) -> float:
    if (unit := table.units[column]) not in factors:
        raise table.error(f"{column} is in {unit!r}; it can be in {', '.join(filter(None, factors))}")
    return factors[unit]


def measure(table: Table, row: Row, column: str, factors: Mapping[str, float]) -> float:
    return factor(table, column, factors) * row.number(column)


def position_frame(table: Table, place: tuple[str, ...], settings: SourceConfig) -> str | None:
    """`ecef`, `j2000` or `teme`, if the table or the settings say."""
    if place == GEODETIC:
        return "ecef"
    frame = _tag(table, place) or _stated_frame(table)
    if frame in ("enu", "ned") and not settings.frame:
        return None  # a local world, in which a box may stand
    return _settled(table, "position", frame, settings.frame, "source.frame", ("ecef", "j2000", "teme"))


def rotation_frame(table: Table, turn: tuple[str, ...], settings: SourceConfig) -> str | None:
    """The axes that the rotation refers to, if the table or the settings say."""
    given = settings.attitude if "attitude" in settings.model_fields_set else None
    frame = _tag(table, turn) or (None if has_position(table) else _stated_frame(table))
    if frame == "inertial" and given is None and settings.frame in ("j2000", "teme"):
        given = settings.frame
    if frame in ("enu", "ned") and frame == _tag(table, POSITION):
        return None
    known = ("ecef", "j2000", "teme", "lvlh", "enu", "ned")
    return _settled(table, "rotation", frame, given, "source.attitude", known)


def times_ns(table: Table, settings: SourceConfig, exact: bool = False) -> list[int] | None:
    """Unix time of each row, or None if there is none. With `exact` it is TAI, and no scale is assumed."""
    columns = [name for name in ("date", "time") if any(row.cells.get(name) for row in table.rows)]
    if not columns:
        return None
    stated = _stated(table, "time_scale", r"time[ _-]?(?:system|scale|sys)")
    scale = _tag(table, columns) or (stated and SCALE_WORDS.get(stated, stated))
    if table.has("week") and not table.has("date") and scale in ("gps", "") and _is_of_week(table):
        table, scale = _with_weeks(table), "gps"
    if not scale and not all(names_its_scale(row.cells[columns[-1]]) for row in table.rows):
        scale = settings.time_scale or ""
        if exact and not scale:
            raise table.error(
                "are the times UTC, GPS or TAI? 18 s is 130 km of orbit. Name the column time_utc, time_gps "
                "or time_tai, or --set source.time_scale=utc"
            )
    day_first = None if settings.dates is None else settings.dates == "day-first"
    try:
        return table.times_ns(*columns, day_first=day_first, scale=scale or "utc", as_tai=exact)
    except InputError as error:
        hint = ", or --set source.dates=day-first or month-first" if "month first" in str(error) else ""
        raise InputError(f"{error}{hint}") from None


def dated(table: Table, times_ns: list[int] | None) -> list[int]:
    """Times by which an inertial frame can be turned with the Earth."""
    if not times_ns or max(times_ns) < _YEAR_1972_NS:
        raise table.error("an inertial frame needs each row's date and time, to tell how the Earth stood")
    return times_ns


def _is_of_week(table: Table) -> bool:
    return table.units["time"] in ("", "s") and table.rows[0].number("time") < 2 * 604_800


def _with_weeks(table: Table) -> Table:
    rows = [
        replace(
            row,
            cells={**row.cells, "time": f"{row.number('week') * 604_800 + row.number('time'):.6f}"},
            mark=".",
        )
        for row in table.rows
    ]
    return replace(table, rows=rows)


def _renamed(table: Table, moved: Mapping[str, str]) -> Table:
    def rename(values: Mapping[str, str]) -> dict[str, str]:
        return {k: v for k, v in values.items() if k not in moved} | {
            new: values[old] for old, new in moved.items() if old in values
        }

    if not moved:
        return table
    rows = [replace(row, cells=rename(row.cells)) for row in table.rows]
    return replace(table, rows=rows, units=rename(table.units), tags=rename(table.tags))


def _tag(table: Table, columns: Sequence[str]) -> str:
    if len(tags := {table.tags[name] for name in columns if table.tags.get(name)}) > 1:
        raise table.error(f"the columns {', '.join(columns)} mix {' and '.join(sorted(tags))}")
    return tags.pop() if tags else ""


def _stated(table: Table, column: str, label: str) -> str:
    """What a column says in every row, or a line such as `TIME_SYSTEM = GPS` above the header."""
    values = {key_of(row.cells.get(column, "")) for row in table.rows[:: len(table.rows) // 1000 + 1]}
    values |= {key_of(each) for each in re.findall(rf"(?i)\b{label}\s*[:=,;\t]\s*([\w-]+)", table.preamble)}
    if len(values := values - {""}) > 1:
        raise table.error(f"it gives more than one {column.replace('_', ' ')}: {', '.join(sorted(values))}")
    return values.pop() if values else ""


def _stated_frame(table: Table) -> str:
    word = _stated(table, "reference_frame", r"(?:ref(?:erence)?|coordinate)[ _-]?frame")
    # `frame` alone is as often an image's name or number.
    loose = [
        *re.findall(r"(?i)\bframe\s*[:=]\s*(\w+)", table.preamble),
        *(r.cells.get("name", "") for r in table.rows[:1]),
    ]
    word = word or next((key for each in loose if (key := key_of(each)) in FRAME_WORDS), "")
    return "ecef" if word.startswith("itrf") else FRAME_WORDS.get(word, word)


def _settled(
    table: Table, what: str, said: str | None, given: str | None, key: str, known: Sequence[str]
) -> str | None:
    if said == "inertial" and given not in ("j2000", "teme"):
        raise table.error(
            f"the {what} is inertial, but J2000 and TEME are 35 km apart: --set {key}=j2000 or teme"
        )
    if said in known and given and given != said:
        raise table.error(f"the {what} is marked {said}, but {key} is {given}")
    if said and said not in known and not given:
        raise table.error(f"the {what} is in the frame {said!r}; it can be in {', '.join(known)}")
    return given or said or None
