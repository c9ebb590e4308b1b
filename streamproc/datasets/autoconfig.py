"""Fitting a configuration to a data set: proposing what it leaves open, and checking the rest."""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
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
from streamproc.geometry import earth, framing
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera, camera_from_wire
from streamproc.geometry.conventions import Convention, likely_mix_up
from streamproc.solvers.solver import SOLVERS
from streamproc.wire.inbound import Frame

log = structlog.get_logger()

Proposal = dict[str, dict[str, Any]]
"""Settings by table and key."""

_VOXELS = 160**3
# A voxel that spans fewer pixels than this is fitted to their noise.
_PIXELS_PER_VOXEL = 2
_MIN_POINTS = 20
# Fewer cameras than this meet in a point too easily to tell anything by.
_MIN_CAMERAS = 4


def fit_to(data_set: DataSet, config: Config, bin_images: bool = False) -> tuple[Config, Proposal]:
    """The configuration completed, and what was added. Cameras that miss the volume are reported.

    With `bin_images`, images much finer than the voxels are binned from now on, unless binning was set.
    """
    if isinstance(data_set, Lightcurves):
        return _completed(config, _propose_for_lightcurves(config))
    if isinstance(data_set, AwePass):
        return _completed(config, _propose_for_awe(data_set, config))
    images = data_set if isinstance(data_set, ImageSet) else None
    volume = config.volume
    # Finding a recording's cameras takes reading all of it, which only a proposal is worth.
    is_open = config.solver.method in SOLVERS and not (volume.lower and (volume.voxel or volume.shape))
    if volume.kind != "box" or not (images or is_open):
        return config, {}
    if not (cameras := cameras_of(data_set)):
        raise InputError("the source holds no frames")
    config, proposal = _completed(config, _propose(cameras, config, images, bin_images))
    if images and "source" in proposal:
        images.settings = config.source
    if config.volume.kind == "box":
        _check_sight(cameras, BoxGrid.from_config(config.volume), images)
    return config, proposal


def as_toml(proposal: Proposal) -> str:
    lines = []
    for table, values in proposal.items():
        lines += [f"[{table}]", *(f"{key} = {json.dumps(value)}" for key, value in values.items())]
    return "\n".join(lines)


def _completed(config: Config, proposal: Proposal) -> tuple[Config, Proposal]:
    tables = {
        name: config.model | values if name == "model" else getattr(config, name).model_copy(update=values)
        for name, values in proposal.items()
    }
    return config.model_copy(update=tables), proposal


def _propose_for_awe(frames: AwePass, config: Config) -> Proposal:
    """The files' own layer, pixel size and unit."""
    file = frames.files[0]
    if config.volume.kind == "box" and (config.volume.lower or "kind" in config.volume.model_fields_set):
        return {}
    wanted: Proposal = {
        "volume": {"kind": "track", "voxel": _pixel_m(frames, file.layer_km)},
        "solver": {"method": "layers"},
        "model": {"radiance_units": file.units},
    }
    if 0 < file.layer_km < config.volume.top_km:
        wanted["volume"]["reference_km"] = file.layer_km
    return _left_open(wanted, config)


def _left_open(wanted: Proposal, config: Config) -> Proposal:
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


def _propose_for_lightcurves(config: Config) -> Proposal:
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


def _propose(
    cameras: Sequence[Camera], config: Config, images: ImageSet | None, bin_images: bool
) -> Proposal:
    volume, proposed = config.volume, dict[str, Any]()
    may_be_track = not {"kind", "voxel", "shape", "length_unit"} & volume.model_fields_set
    if volume.lower and volume.upper:
        lower, upper = np.array(volume.lower), np.array(volume.upper)
    elif may_be_track and framing.looks_down_from_orbit(cameras, volume.top_km * 1e3):
        return {"volume": {"kind": "track"}}
    else:
        lower, upper = _propose_box(cameras, images)
        digits = 2 - math.floor(math.log10((upper - lower).max()))
        proposed["lower"], proposed["upper"] = (
            tuple(np.round(each, digits).tolist()) for each in (lower, upper)
        )
    spans = framing.pixel_span(cameras, (lower + upper) / 2)
    if volume.voxel is None and volume.shape is None:
        side = max(np.cbrt(np.prod(upper - lower) / _VOXELS), _PIXELS_PER_VOXEL * np.median(spans))
        proposed["voxel"] = float(f"{min(side, (upper - lower).max() / 8):.2g}")
    if not proposed:
        return {}
    proposal = {"volume": proposed}
    if not {"method", "iterations", "subsets"} & config.solver.model_fields_set:
        proposal["solver"] = {"method": "kaczmarz"}
    free = bin_images and images and not config.source.raw and "binning" not in config.source.model_fields_set
    if free and "voxel" in proposed:
        smallest = min(min(camera.shape) for camera in cameras)
        if (binning := min(int(proposed["voxel"] / _PIXELS_PER_VOXEL / spans.max()), smallest // 32)) > 1:
            proposal["source"] = {"binning": binning}
    return proposal


def _propose_box(cameras: Sequence[Camera], images: ImageSet | None) -> tuple[Array, Array]:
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
    causes, remedies = (" and ".join(change[part] for change in changes) for part in (0, 1))
    return f"Probably {causes}{f': {remedies}' if images else ''}" if changes else ""
