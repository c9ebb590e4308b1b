"""Fitting a configuration to a data set: proposing what it leaves open, and checking the rest."""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.datasets.awe import AwePass
from streamproc.datasets.image_set import ImageSet
from streamproc.datasets.lightcurves import Lightcurves
from streamproc.datasets.sources import DataSet, cameras_of
from streamproc.errors import InputError
from streamproc.geometry import earth, framing, orbit
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera, Central, camera_from_wire
from streamproc.geometry.conventions import Convention, likely_mix_up, likely_mix_up_in_orbit
from streamproc.models.occlusion.surroundings import fills_the_frame
from streamproc.solvers.solver import SOLVERS
from streamproc.wire.camera import MappedCamera, MountedCamera
from streamproc.wire.inbound import Frame

log = structlog.get_logger()

Settings = dict[str, dict[str, Any]]
"""Settings by table and key."""

_VOXELS = 160**3
# A voxel that spans fewer pixels than this is fitted to their noise.
_PIXELS_PER_VOXEL = 2
_MIN_POINTS = 20
# Fewer cameras than this meet in a point too easily to tell anything by.
_MIN_CAMERAS = 4


def fit_to(data_set: DataSet, config: Config, bin_images: bool = False) -> tuple[Config, Settings]:
    """The configuration completed, and what was added. Cameras that miss the volume are reported.

    `bin_images` is for a run with no configuration. Images much finer than the voxels are then binned from
    now on, unless binning was set, and photographs with a background get the occlusion method.
    """
    if isinstance(data_set, Lightcurves):
        return _completed(config, _for_lightcurves(config))
    volume, images = config.volume, data_set if isinstance(data_set, ImageSet) else None
    if images and not volume.lower:
        _check_orbit(images)
    elif not images and (_may_be_track(config) or (isinstance(data_set, AwePass) and volume.kind == "track")):
        first = next((each.camera for each in data_set if isinstance(each, Frame)), None)
        if isinstance(first, MappedCamera):
            return _completed(config, _for_mapped(data_set, first.altitude_km, config))
        if isinstance(first, MountedCamera):
            return _completed(config, _left_open({"volume": {"kind": "track"}}, config))
    # Finding a recording's cameras takes reading all of it, which only an open box is worth.
    is_open = config.solver.method in SOLVERS and not (volume.lower and (volume.voxel or volume.shape))
    if volume.kind != "box" or not (images or is_open):
        return config, {}
    if not (cameras := cameras_of(data_set)):
        raise InputError("the source holds no frames")
    added = _for_cameras(cameras, config, images, bin_images)
    if images and bin_images and "kind" not in added.get("volume", ()):
        for name, values in _for_photographs(images, config).items():
            added[name] = added.get(name, {}) | values
    config, added = _completed(config, added)
    if images and "source" in added:
        images.settings = config.source
    if config.volume.kind == "box":
        _check_sight(cameras, BoxGrid.from_config(config.volume), images)
    return config, added


def as_toml(added: Settings) -> str:
    lines = []
    for table, values in added.items():
        lines += [f"[{table}]", *(f"{key} = {json.dumps(value)}" for key, value in values.items())]
    return "\n".join(lines)


def _completed(config: Config, added: Settings) -> tuple[Config, Settings]:
    tables = {
        name: config.model | values if name == "model" else getattr(config, name).model_copy(update=values)
        for name, values in added.items()
    }
    return config.model_copy(update=tables), added


def _may_be_track(config: Config) -> bool:
    return not {"kind", "lower", "shape", "length_unit"} & config.volume.model_fields_set


def _for_mapped(frames: DataSet, layer_km: float, config: Config) -> Settings:
    """The frames' own layer, pixel size and unit."""
    wanted: Settings = {
        "volume": {"kind": "track", "voxel": _pixel_m(frames, layer_km)},
        "solver": {"method": "layers"},
    }
    if 0 < layer_km < config.volume.top_km:
        wanted["volume"]["reference_km"] = layer_km
    if isinstance(frames, AwePass):
        wanted["model"] = {"radiance_units": frames.files[0].units}
    return _left_open(wanted, config)


def _for_photographs(images: ImageSet, config: Config) -> Settings:
    """A background is fog to a method that takes the scene to glow, so such photographs get occlusion."""
    source, given, wanted = config.source, config.solver.model_fields_set, Settings()
    is_photograph = all(isinstance(each.camera, Central) and not each.shot.flat for each in images.found)
    is_free = not (source.raw or source.flat or {"method", "iterations", "subsets"} & given)
    first_images = (each.image for each in islice(images, 3) if isinstance(each, Frame))
    if is_photograph and is_free and fills_the_frame(first_images):
        wanted["solver"] = {"method": "occlusion"}
    if (wanted or config.solver.method == "occlusion") and all(each.in_colour for each in images.found):
        wanted["source"] = {"channel": "each"}
    return _left_open(wanted, config)


def _left_open(wanted: Settings, config: Config) -> Settings:
    """Without what the user has set."""
    given = config.model_dump(exclude_unset=True)
    tables = {
        name: {key: value for key, value in values.items() if key not in given.get(name, ())}
        for name, values in wanted.items()
    }
    return {name: values for name, values in tables.items() if values}


def _pixel_m(frames: DataSet, layer_km: float) -> float:
    """The side of the middle pixel on the layer, in the first frame that has a camera."""
    for frame in (each for each in frames if isinstance(each, Frame)):
        with suppress(InputError):
            camera = camera_from_wire(frame.camera, (frame.image.shape[0], frame.image.shape[1]))
            rows, cols = np.array(camera.shape)[:, None] / 2 + [[0, 1, 0], [0, 0, 1]]
            origins, directions = camera.rays(rows, cols)
            points = directions * earth.descend(origins, directions, layer_km * 1e3)[0][:, None]
            if (area := np.linalg.norm(np.cross(*(points[1:] - points[0])))) > 0:
                return float(f"{math.sqrt(area):.2g}")
    raise InputError("no frame has latitudes and longitudes that form a map under the platform")


def _for_lightcurves(config: Config) -> Settings:
    """They tell nothing of size, so any box will do."""
    if "method" in config.solver.model_fields_set and config.solver.method in SOLVERS:
        raise InputError(
            f'{config.solver.method} needs images; for lightcurves, solver.method is "lightcurve"'
        )
    volume: dict[str, Any] = {} if config.volume.lower else {"lower": (-1.0,) * 3, "upper": (1.0,) * 3}
    if config.volume.voxel is None and config.volume.shape is None:
        volume["shape"] = (64, 64, 64)
    solver = {} if "method" in config.solver.model_fields_set else {"method": "lightcurve"}
    return {name: values for name, values in (("volume", volume), ("solver", solver)) if values}


def _for_cameras(
    cameras: Sequence[Camera], config: Config, images: ImageSet | None, bin_images: bool
) -> Settings:
    volume, chosen = config.volume, dict[str, Any]()
    # A voxel alone may be either's, but a track's is never under a metre.
    may_be_track = _may_be_track(config) and (volume.voxel or math.inf) >= 1
    if volume.lower and volume.upper:
        lower, upper = np.array(volume.lower), np.array(volume.upper)
    elif may_be_track and framing.looks_down_from_orbit(cameras, volume.top_km * 1e3):
        return {"volume": {"kind": "track"}}
    else:
        lower, upper = _box_for(cameras, images)
        digits = 2 - math.floor(math.log10((upper - lower).max()))
        chosen["lower"], chosen["upper"] = (tuple(np.round(each, digits).tolist()) for each in (lower, upper))
    spans = framing.pixel_span(cameras, (lower + upper) / 2)
    if volume.voxel is None and volume.shape is None:
        side = max(np.cbrt(np.prod(upper - lower) / _VOXELS), _PIXELS_PER_VOXEL * np.median(spans))
        chosen["voxel"] = float(f"{min(side, (upper - lower).max() / 8):.2g}")
    if not chosen:
        return {}
    added = {"volume": chosen}
    if not {"method", "iterations", "subsets"} & config.solver.model_fields_set:
        added["solver"] = {"method": "kaczmarz"}
    free = bin_images and images and not config.source.raw and "binning" not in config.source.model_fields_set
    if free and "voxel" in chosen:
        smallest = min(min(camera.shape) for camera in cameras)
        if (binning := min(int(chosen["voxel"] / _PIXELS_PER_VOXEL / spans.max()), smallest // 32)) > 1:
            added["source"] = {"binning": binning}
    return added


def _box_for(cameras: Sequence[Camera], images: ImageSet | None) -> tuple[Array, Array]:
    points = images.listing.points if images else None
    if points is not None and len(points) >= _MIN_POINTS:
        lower, upper = framing.box_around(points)
    elif framing.share_seeing_one_point(cameras) >= 0.5:
        lower, upper = framing.box_in_view(cameras)
    else:
        hint = _hint(cameras, images, framing.share_aimed) or "Give volume.lower and volume.upper"
        raise InputError(f"the cameras do not look at one place, so no box can be proposed. {hint}")
    if not (upper - lower).min() > 1e-9 * np.abs([lower, upper]).max():
        raise InputError(
            "the cameras are all in one place, so no box can be proposed. Give volume.lower and upper"
        )
    return lower, upper


def _check_orbit(images: ImageSet) -> None:
    """Cameras in orbit that are misread would otherwise get a box in the middle of the Earth."""
    cameras, used = cameras_of(images), images.listing.convention
    positions, sights = (
        np.array([each.position for each in cameras]),
        np.array([each.R[2] for each in cameras]),
    )
    radii, changes = np.linalg.norm(positions, axis=1), list[tuple[str, str]]()
    if orbit.are_kilometres(positions) and _moves_in_orbit(images, positions * 1e3):
        changes.append(("the positions are kilometres", f"--set source.scale={used.scale * 1e3:g}"))
    elif not _moves_in_orbit(images, positions):
        return
    if (angle_deg := orbit.off_nadir_deg(positions, sights)) > orbit.LOOKS_DOWN_DEG:
        changes += likely_mix_up_in_orbit(cameras, used)
    if radii.max() < 1e6 or angle_deg > (orbit.LIMB_DEG if changes else 90):
        fault = "are inside the Earth" if radii.max() < 1e6 else f"look up to {angle_deg:.0f}° from the nadir"
        advice = _in_words(changes, True) or "The rotation must turn Earth-fixed axes into the camera's"
        raise InputError(
            f"the cameras seem to be in orbit, but {fault}. {advice}. For a box, give volume.lower and upper"
        )
    if changes:
        log.warning(
            "the cameras look far from the nadir", degrees=round(angle_deg), likely=_in_words(changes, True)
        )


def _moves_in_orbit(images: ImageSet, positions_m: Array) -> bool:
    """By the speed or, without times, by long steps on an arc at the height of a low orbit."""
    radii, times_ns = np.linalg.norm(positions_m, axis=1), [each.shot.time_ns for each in images.found]
    if len(radii) < 2 or radii.min() < earth.EQUATORIAL_RADIUS_M + 100e3 or np.ptp(radii) > 0.02 * radii[0]:
        return False
    steps_m = np.linalg.norm(np.diff(positions_m, axis=0), axis=1)
    if None in times_ns or not (steps_s := np.diff(np.array(times_ns)) / 1e9).any():
        # The northings of a survey on a map's grid are as large as an orbit's radius.
        is_survey = np.abs(positions_m[:, 2]).max() < 30e3
        return bool(radii[0] < 8e6 and 1e3 < steps_m.max() < 0.02 * radii[0] and not is_survey)
    speed = np.median(steps_m[steps_s > 0] / steps_s[steps_s > 0])
    return bool(abs(speed / math.sqrt(orbit.GM_M3_S2 / radii[0]) - 1) < 0.15)


def _check_sight(cameras: Sequence[Camera], grid: BoxGrid, images: ImageSet | None) -> None:
    def share_seeing(trial: Sequence[Camera]) -> float:
        return sum(framing.sees(each, grid) for each in trial) / len(trial)

    blind = [index for index, camera in enumerate(cameras) if not framing.sees(camera, grid)]
    aimed = framing.share_aimed(cameras) > 0.5
    # Misread cameras may still see the box. Many others do not aim at one point, and then nothing helps.
    hint = "" if aimed or len(cameras) < _MIN_CAMERAS else _hint(cameras, images, framing.share_aimed)
    if not hint and len(blind) > len(cameras) / 4:
        hint = _hint(cameras, images, share_seeing)
    if len(blind) == len(cameras):
        if aimed and len(cameras) >= _MIN_CAMERAS:
            # Cameras that agree with each other are read rightly, but for their unit.
            target = ", ".join(f"{each:.4g}" for each in framing.common_target(cameras))
            hint = f"They look at ({target}): check volume.lower and upper. {hint if 'unit' in hint else ''}"
        advice = hint.strip() or "Check the box, source.axes and source.rotation"
        raise InputError(f"none of the {len(cameras)} cameras sees the volume. {advice}")
    likely = {"likely": hint} if hint else {}
    if blind:
        first = [images.found[index].shot.name if images else index for index in blind[:5]]
        log.warning("cameras do not see the volume", count=len(blind), of=len(cameras), first=first, **likely)
    elif hint:
        log.warning("the cameras do not look at one place", **likely)


def _hint(
    cameras: Sequence[Camera], images: ImageSet | None, share: Callable[[Sequence[Camera]], float]
) -> str:
    changes = likely_mix_up(cameras, images.listing.convention if images else Convention(), share)
    return _in_words(changes, images is not None)


def _in_words(changes: Sequence[tuple[str, str]], with_remedies: bool) -> str:
    causes, remedies = (" and ".join(change[part] for change in changes) for part in (0, 1))
    return f"Probably {causes}{f': {remedies}' if with_remedies else ''}" if changes else ""
