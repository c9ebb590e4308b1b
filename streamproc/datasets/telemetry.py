"""Cameras for images that have only times, from files of a platform's telemetry and the camera's mount."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.config.source import SourceConfig
from streamproc.datasets import listing
from streamproc.datasets import pose_columns as names
from streamproc.datasets.ccsds import is_ephemeris, read_ephemeris
from streamproc.datasets.ephemeris import PlatformPose, Series, pose_at
from streamproc.datasets.listing import Shot
from streamproc.errors import InputError
from streamproc.geometry import earth, orbit
from streamproc.textfile import Table
from streamproc.textfile.time_scales import unix_ns
from streamproc.wire.base import wire_name

log = structlog.get_logger()

# Written without its stroke, m/s is also the word for milliseconds.
_METRES_PER_SECOND = {"m/s": 1.0, "ms": 1.0, "km/s": 1e3}
_DROPOUTS = ("", "nan", "na", "n/a", "null", "none", "-")
_REMEDIES = {
    "kilometres": "name the columns x_km, y_km, z_km, or --set source.scale=1000",
    "inverse": "--set source.rotation=world-to-camera, or take that setting back",
    "scalar-last": "--set source.quaternion=scalar-last",
    "scalar-first": "--set source.quaternion=scalar-first",
    "local-vertical": "--set source.attitude=lvlh",
    "inertial attitude": "--set source.attitude=j2000",
    "earth-fixed attitude": "--set source.attitude=ecef",
}


def telemetry_files(folder: Path, settings: SourceConfig) -> list[Path]:
    """Those of `source.telemetry`, or else the ephemerides and tables of telemetry in the folder."""
    files = [folder / each if (folder / each).exists() else each for each in settings.telemetry]
    for file in files:
        if not file.is_file():
            raise InputError(f"source.telemetry: {file} is not a file, here or in {folder}")
    return files or [each for each in listing.candidates(folder) if is_ephemeris(each) or _is_telemetry(each)]


def flown(shots: Sequence[Shot], files: Sequence[Path], config: Config) -> list[Shot]:
    """The shots, whose times are TAI, with poses and Unix times. Those that have no pose are left out."""
    series, settings = _read(files, config.source), config.source
    placed: list[tuple[Shot, PlatformPose, Array]] = []
    causes = []
    for shot in shots:
        assert shot.time_ns is not None
        mount = _mount(settings, shot.sensor)
        # The pipeline adds this offset to the frame's own time.
        offset_s = config.calibration.detector(wire_name(shot.sensor, "camera")).clock_offset_s
        try:
            pose = pose_at(series, shot.time_ns + round(offset_s * 1e9), config.telemetry)
        except InputError as error:
            causes.append(f"{shot.where}: {error}")
            continue
        R = mount @ (pose.axes @ pose.attitude).T
        placed.append(
            (replace(shot, R=R, position=pose.position, time_ns=unix_ns(shot.time_ns, "tai")), pose, mount)
        )
    if not placed:
        raise InputError(f"no image has a pose. {causes[0] if causes else 'None is listed'}")
    if causes:
        log.warning("images without a pose skipped", count=len(causes), of=len(shots), first=causes[0])
    if not (config.volume.lower or settings.origin):
        for sensor in dict.fromkeys(shot.sensor for shot, _, _ in placed):
            _check_aim([each for each in placed if each[0].sensor == sensor])
    return [shot for shot, _, _ in placed]


def _is_telemetry(path: Path) -> bool:
    with suppress(InputError):
        table = names.read_columns(path, listing.HEAD_BYTES)
        return (
            table.has("time")
            and not table.has("file")
            and (names.has_position(table) or names.has_rotation(table))
        )
    return False


def _read(files: Sequence[Path], settings: SourceConfig) -> list[Series]:
    series: list[Series] = []
    for file in files:
        series += read_ephemeris(file, settings) if is_ephemeris(file) else _table_series(file, settings)
    positions = [each for each in series if not each.is_attitude]
    listed = ", ".join(each.name for each in files)
    if not positions:
        raise InputError(f"no positions in {listed}: add an OEM or a table of them to source.telemetry")
    if len(positions) == len(series):
        raise InputError(f"no attitudes in {listed}: add an AEM or a table of them to source.telemetry")
    return [each if each.frame else _in_frame_of(positions[0], each) for each in series]


def _in_frame_of(positions: Series, attitudes: Series) -> Series:
    # An inertial position comes with an inertial attitude, but a GPS receiver's often does too.
    if attitudes.path != positions.path or positions.frame == "ecef":
        log.warning(
            f"the attitude is assumed to be against {positions.frame}, like the position",
            file=str(attitudes.path),
            fix="set source.attitude",
        )
    return replace(attitudes, frame=positions.frame)


def _table_series(path: Path, settings: SourceConfig) -> Iterator[Series]:
    table = names.with_named_quaternion(names.read_columns(path), settings)
    if (times_ns := names.times_ns(table, settings, exact=True)) is None:
        raise table.error("telemetry needs rows with a column time")
    for has, read, what in (
        (names.has_position, _positions, "position"),
        (names.has_rotation, _attitudes, "attitude"),
    ):
        if has(table):
            frame, values, good = read(table, settings)
            if not good.any():
                raise table.error(f"no row has a valid {what}")
            if frame in orbit.INERTIAL:
                names.dated(table, times_ns)
            yield Series.of(path, frame, np.array(times_ns)[good], values)


def _numbers(table: Table, columns: Sequence[str]) -> Array:
    """NaN for a dropout."""
    return np.array(
        [
            [np.nan if row.cells[n].lower() in _DROPOUTS else row.number(n) for n in columns]
            for row in table.rows
        ]
    )


def _valid(table: Table, values: Array, good: Array, what: str) -> Array:
    """Rows that are blank belong to a column with another rate. The other bad ones are reported."""
    if (bad := ~good & np.isfinite(values).any(axis=1)).any():
        first = table.rows[int(bad.argmax())].line
        log.warning(
            f"rows without a valid {what} skipped", file=str(table.path), count=int(bad.sum()), line=first
        )
    return good


def _positions(table: Table, settings: SourceConfig) -> tuple[str, Array, Array]:
    place = names.choose(table, "the position", names.POSITION, names.GEODETIC)
    if (frame := names.position_frame(table, place, settings)) is None:
        raise table.error(
            "in which frame are x, y and z? Name them as x_j2000, or --set source.frame=j2000, teme or ecef"
        )
    units = (names.DEGREES, names.DEGREES, names.METRES) if place == names.GEODETIC else (names.METRES,) * 3
    values = _numbers(table, place) * [names.factor(table, *each) for each in zip(place, units, strict=True)]
    good = _valid(table, values, (np.abs(values) < 1e12).all(axis=1) & values.any(axis=1), "position")
    positions, velocities = values[good] * settings.scale, np.full((good.sum(), 3), np.nan)
    if place == names.GEODETIC:
        lat, lon, altitude_m = values[good].T
        if (np.abs(lat) > 90).any():
            raise table.error("a latitude is beyond the pole; are lat and lon swapped?")
        positions = earth.position_m(earth.up_from_degrees(lat, lon), altitude_m[:, None])
    elif table.has(*names.VELOCITY) and table.tags.get("vx", "") in ("", table.tags.get("x")):
        per_second = _METRES_PER_SECOND.get(
            table.units["vx"], names.METRES[table.units["x"]] * settings.scale
        )
        velocities = _numbers(table, names.VELOCITY)[good] * per_second
    if good.any() and orbit.are_kilometres(positions):
        raise table.error(
            f"the positions are inside the Earth. Probably they are kilometres: {_REMEDIES['kilometres']}"
        )
    return frame, np.hstack([positions, velocities]), good


def _attitudes(table: Table, settings: SourceConfig) -> tuple[str, Array, Array]:
    from scipy.spatial.transform import Rotation

    turn = names.choose(table, "the attitude", names.QUATERNION, names.MATRIX, names.ANGLES)
    frame, values = names.rotation_frame(table, turn, settings), _numbers(table, turn)
    if turn == names.ANGLES:
        good = _valid(table, values, np.abs(values).max(axis=1) <= 720, "attitude")
        degrees = values[good] * [names.factor(table, name, names.DEGREES) for name in turn]
        assumed = ["in degrees"] * (not table.units["yaw"]) + ["against the local-vertical frame"] * (
            not frame
        )
        if assumed:
            fix = "name the columns as yaw_deg or yaw_rad, and set source.attitude to lvlh or ned"
            log.warning(
                f"yaw, pitch and roll are assumed to be {' and '.join(assumed)}",
                file=str(table.path),
                fix=fix,
            )
        return frame or "lvlh", Rotation.from_euler("ZYX", degrees, degrees=True).as_matrix(), good
    with np.errstate(all="ignore"):
        if turn == names.QUATERNION:
            good = np.abs(np.linalg.norm(values, axis=1) - 1) < 0.02
            matrices = Rotation.from_quat(values[good], scalar_first=True).as_matrix()
        else:
            square = values.reshape(-1, 3, 3)
            good = (np.abs(square @ square.mT - np.eye(3)).max(axis=(1, 2)) < 0.02) & (
                np.linalg.det(square) > 0
            )
            matrices = Rotation.from_matrix(square[good]).as_matrix()
    inverse = settings.rotation == "world-to-camera"
    return frame or "", matrices.mT if inverse else matrices, _valid(table, values, good, "attitude")


def _mount(settings: SourceConfig, sensor: str) -> Array:
    mount = settings.mount.get(sensor) if isinstance(settings.mount, dict) else settings.mount
    if mount is None:
        raise InputError(
            f"source.mount is needed for the sensor {sensor!r}: the camera's x, y and z in the body's axes. "
            'If they are the same, --set "source.mount=[[1, 0, 0], [0, 1, 0], [0, 0, 1]]"'
        )
    try:
        return listing.rotation_from_matrix(np.array(mount))
    except InputError as error:
        raise InputError(f"source.mount: {error}") from None


def _check_aim(placed: Sequence[tuple[Shot, PlatformPose, Array]]) -> None:
    (first, pose, mount), poses = placed[0], [each[1] for each in placed]
    positions = np.array([each.axes.T @ each.position for each in poses])
    attitudes = np.array([each.attitude for each in poses])
    if (angle_deg := orbit.off_nadir_deg(positions, attitudes @ mount[2])) <= orbit.LOOKS_DOWN_DEG:
        return
    slip = orbit.likely_slip(
        pose.frame, np.array([each[0].time_ns for each in placed]), positions, attitudes, mount
    )
    remedy = f" ({_REMEDIES[slip.name]})" if slip and slip.name in _REMEDIES else ""
    hint = f"Probably {slip.cause}{remedy}" if slip else "Check source.mount and the attitude's frame"
    if angle_deg > 90 or (slip and angle_deg > orbit.LIMB_DEG):
        raise InputError(f"the sensor {first.sensor!r} looks up to {angle_deg:.0f}° from the nadir. {hint}")
    log.warning(
        "the camera looks far from the nadir",
        sensor=first.sensor,
        degrees=round(angle_deg),
        unless_meant=hint,
    )
