"""From what a pass has learnt of a sensor to that sensor's calibration file."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np

from streamproc.calibration.correction import Correction
from streamproc.calibration.masters import Masters
from streamproc.config.calibration import CalibrationConfig, DetectorConfig
from streamproc.config.load import config_from, load_config
from streamproc.errors import InputError
from streamproc.models.layers.learnt import Learnt
from streamproc.storage.atomic import output_file
from streamproc.storage.recording.context import calibration_digest
from streamproc.storage.state import load_state

# What was learnt holds whatever these are. A file is compared apart, since it may have moved.
_FREE_SETTINGS = {"file", "read_noise_e", "saturation_dn", "spike_sigmas", "clock_offset_s"}


def export_self_calibration(
    source: Path, sensor: str, config: str | None, overrides: Sequence[str], out: Path
) -> None:
    """Write the masters that a pass ran with, and on top of them what it learnt of one sensor."""
    path = source / "self_calibration.npz" if source.is_dir() else source
    if not path.exists():
        raise InputError(f"there is no {path}: a pass leaves one when the method `layers` has finished it")
    learnt, digest = _read(path)
    sensors = sorted({camera.sensor for camera in learnt.cameras.values()})
    if not sensors:
        raise InputError(f"{path} holds no camera: the pass was too short to learn of one")
    if not (sensor in sensors if sensor else len(sensors) == 1):
        raise InputError(f"{path} holds {', '.join(sensors)}: choose one with --sensor")
    sensor = sensor or sensors[0]
    corrections = _corrections(learnt, sensor)
    if not corrections:
        raise InputError(
            f"{path} holds nothing learnt of {sensor}: model.self_calibrate was off, or the camera did not "
            "fly steadily for long enough"
        )
    calibration = _calibration_of_pass(path, digest, sensor, config, overrides)
    file = calibration.detector(sensor).file
    try:
        masters = Masters.load(file) if file else Masters()
    except InputError as error:
        raise InputError(
            f"the pass ran with masters, but {error}; name them with --config or --set"
        ) from None
    earlier = masters.corrections if calibration.is_own_file(sensor, masters.sensor) else {}
    both = {band: earlier[band].followed_by(each) for band, each in corrections.items() if band in earlier}
    masters = replace(masters, sensor=sensor, corrections={**earlier, **corrections, **both})
    with output_file(out) as scratch:
        masters.save(scratch)

    print(f"masters: those of {file}" if file else "masters: none, as in the pass")
    for band, each in masters.corrections.items():
        angles = ", ".join(f"{angle:.3f}" for angle in each.boresight_deg)
        print(
            f"{band}: response {each.response.std():.2%} RMS, offset {each.offset.std():.3g} RMS, "
            f"boresight [{angles}]°"
        )
    print(f"written to {out}; set it as the calibration file of {sensor}, and keep the other settings")
    if others := [each for each in sensors if each != sensor]:
        print(f"export {', '.join(others)} from the same pass too, or the bands will not be aligned")


def _read(path: Path) -> tuple[Learnt, str | None]:
    """The daemon's own file also has the digest of the calibration that it was learnt under."""
    state = load_state(path)
    try:
        instrument = state.get("state", state)
        # The first guesses at the atmosphere are of no account here.
        return Learnt.restored({"instrument": instrument}, 0.0, 0.0), state.get("calibration")
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path} is not a self-calibration of the method `layers`") from None


def _corrections(learnt: Learnt, sensor: str) -> dict[str, Correction]:
    """For each of the sensor's bands of which something was learnt."""
    return {
        band: Correction(np.exp(camera.log_response), camera.offset, tuple(np.degrees(turn_rad).tolist()))
        for band, camera in learnt.cameras.items()
        if camera.sensor == sensor
        if (turn_rad := learnt.turn_rad(band)).any() or camera.log_response.any() or camera.offset.any()
    }


def _calibration_of_pass(
    path: Path, digest: str | None, sensor: str, config: str | None, overrides: Sequence[str]
) -> CalibrationConfig:
    """The one that is given, or else the one in the pass's swath. A given one must agree with the pass's."""
    noted = _noted_calibration(path.with_name("swath.nc"))
    if not config and noted is None and not digest:
        raise InputError(f"no swath.nc beside {path} says what calibration the pass ran with: give --config")
    if config or noted is None:
        given = load_config(config, overrides)
    else:
        given = config_from({"calibration": noted.model_dump(exclude_unset=True)}, overrides)
    if digest and digest != calibration_digest(given):
        raise InputError(f"{path} was learnt under another [calibration]: give the daemon's with --config")
    if noted is not None:
        then, now = noted.detector(sensor), _as_noted(given.calibration).detector(sensor)
        keys = DetectorConfig.model_fields.keys() - _FREE_SETTINGS
        changed = sorted(key for key in keys if getattr(then, key) != getattr(now, key))
        if changed := changed + ["file"] * _are_other_files(then.file, now.file):
            raise InputError(
                f"the pass ran with another calibration.{changed[0]} for {sensor} "
                f"({getattr(then, changed[0])}), and what it learnt holds only on top of that"
            )
    return given.calibration


def _are_other_files(then: Path | None, now: Path | None) -> bool:
    """A file that is gone is taken to have moved."""
    if then is None or now is None:
        return then != now
    return then.is_file() and now.is_file() and then.read_bytes() != now.read_bytes()


def _noted_calibration(swath: Path) -> CalibrationConfig | None:
    try:
        with netCDF4.Dataset(swath) as file:
            values = json.loads(file.configuration)["calibration"]
        return _as_noted(CalibrationConfig.model_validate(values))
    except (OSError, AttributeError, KeyError, TypeError, ValueError):
        return None


def _as_noted(calibration: CalibrationConfig) -> CalibrationConfig:
    """A swath notes every key of every sensor. Those at their defaults stand for the shared settings."""
    return CalibrationConfig.model_validate(calibration.model_dump(exclude_defaults=True))
