"""A listing's images as the frames that a sensor would have sent."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import structlog
from pydantic import ValidationError

from streamproc.config.section import explain
from streamproc.config.source import SourceConfig
from streamproc.datasets.finder import find_images, reduction
from streamproc.datasets.fits_header import FitsHeader
from streamproc.datasets.images import COLOURS, read_layout
from streamproc.datasets.lenses import Lens, straightened
from streamproc.datasets.listing import Listing, Shot
from streamproc.datasets.pixels import PixelConverter
from streamproc.errors import InputError
from streamproc.geometry import earth
from streamproc.geometry.camera import Camera, Fisheye, Parallel, Pinhole
from streamproc.wire.base import wire_name
from streamproc.wire.camera import FisheyeCamera, ParallelCamera, PinholeCamera
from streamproc.wire.inbound import End, Frame

log = structlog.get_logger()

_LARGEST = 1e15
_ASSUMED_EXPOSURE_S = 1.0


@dataclass(frozen=True, eq=False)
class Found:
    """A shot whose image is there. `camera` is for the image before binning."""

    shot: Shot
    path: Path
    camera: Camera
    in_colour: bool
    is_fits: bool = False


class ImageSet:
    """Opening one finds every image and its camera. Pixels are read as the frames are asked for."""

    def __init__(self, listing: Listing, settings: SourceConfig) -> None:
        self.listing, self.settings = listing, settings
        self.pass_id = wire_name(listing.folders[0].resolve().name, "pass")
        self.found = _with_times(_located(listing, settings), listing)
        untold = [each for each in self.found if each.shot.exposure_s is None]
        # The exposure means nothing for a photograph that is used as it is.
        if untold and (settings.raw or untold[0].is_fits):
            log.warning(
                f"no exposure found: {_ASSUMED_EXPOSURE_S:g} s is assumed",
                count=len(untold),
                first=str(untold[0].path),
                fix="give a column exposure, or a FITS card EXPTIME",
            )

    def __len__(self) -> int:
        return len(self._views())

    def __iter__(self) -> Iterator[Frame | End]:
        if self.settings.binning > (side := min(min(each.camera.shape) for each in self.found)):
            raise InputError(
                f"source.binning is {self.settings.binning}, but an image is {side} pixels across"
            )
        converter = PixelConverter(self.settings, self.listing.folders, self.found[0].path)
        sent = Counter[str]()
        for index, (found, channel) in enumerate(self._views()):
            sensor = wire_name(found.shot.sensor, "camera")
            try:
                frame = self._frame(found, channel, converter, sensor, sent[sensor], index)
            except (InputError, ValidationError) as error:
                cause = explain(error) if isinstance(error, ValidationError) else error
                raise InputError(f"{found.shot.where}: {cause}") from None
            sent[sensor] += 1
            yield frame
        yield End(pass_id=self.pass_id, frames=dict(sent))

    def _views(self) -> list[tuple[Found, str]]:
        if self.settings.channel != "each":
            return [(found, self.settings.channel) for found in self.found]
        views = [(found, c) for found in self.found for c in (COLOURS if found.in_colour else COLOURS[:1])]
        # With no times to keep to, one colour follows another, so that neighbours are different views.
        untimed = self.found[0].shot.time_ns is None
        return sorted(views, key=lambda view: COLOURS.index(view[1])) if untimed else views

    def _frame(
        self, found: Found, channel: str, converter: PixelConverter, sensor: str, seq: int, index: int
    ) -> Frame:
        shot, camera = found.shot, found.camera.binned(self.settings.binning)
        if not self.settings.raw:
            values = converter.convert(found.path, shot, channel)
            values = straightened(values, camera.K, shot.lens.bend) if shot.lens.bend else values
        elif shot.lens.bend:
            raise InputError("raw frames cannot be resampled, which this lens model needs")
        else:
            image = converter.read(found.path)
            values = image.channel(channel) if image.pixels.ndim == 3 else image.pixels
        return Frame(
            pass_id=self.pass_id,
            sensor=sensor,
            seq=seq,
            time_ns=index * 10**9 if shot.time_ns is None else shot.time_ns,
            exposure_s=_ASSUMED_EXPOSURE_S if shot.exposure_s is None else shot.exposure_s,
            band=shot.band,
            camera=_on_the_wire(camera, shot.lens),
            image=np.ascontiguousarray(values),
            calibrated=not self.settings.raw,
            sun=shot.sun,
            meta={"colour": float(COLOURS.index(channel))}
            if self.settings.channel == "each" and found.in_colour
            else {},
        )


def _located(listing: Listing, settings: SourceConfig) -> list[Found]:
    """The shots whose images are there, each with the camera for that copy of its image."""
    folders = [listing.images] if listing.images else listing.folders
    if settings.images:
        folders = [settings.images, listing.folders[0] / settings.images]
    paths, reduced = find_images([shot.name for shot in listing.shots], folders)
    if not any(paths):
        looked = f"none of its {len(paths)} images is in {folders[0]}; --set source.images=FOLDER says where"
        first = f" (the first is {listing.shots[0].name!r})" if paths else ""
        raise InputError(f"{listing.path}: {looked if paths else 'it lists no images'}{first}")
    if missing := [shot.name for shot, path in zip(listing.shots, paths, strict=True) if not path]:
        log.warning(
            "missing images skipped", listed_in=str(listing.path), count=len(missing), first=missing[:5]
        )
    pairs = [(shot, path) for shot, path in zip(listing.shots, paths, strict=True) if path]
    names: dict[Path, str] = {}
    for shot, path in pairs:
        if names.setdefault(path, shot.name) != shot.name:
            raise InputError(
                f"{shot.where}: {shot.name!r} and {names[path]!r} both lead to {path}; "
                "--set source.images=FOLDER says where each is under its own name"
            )
    found = [_found(shot, path, reduction(reduced) if reduced else 1) for shot, path in pairs]
    if resized := [each for each in found if each.shot.lens.shape not in (None, each.camera.shape)]:
        log.warning(
            "images are not of their cameras' size: the cameras are scaled to fit",
            count=len(resized),
            first=str(resized[0].path),
            rows_and_columns=resized[0].camera.shape,
            listed=resized[0].shot.lens.shape,
        )
    elif outside := [each for each in found if not _is_centred_within(each.camera)]:
        log.warning(
            "the principal point is outside the image",
            first=str(outside[0].path),
            fix="if the images were resized, give the width and height that the cameras are for",
        )
    return found


def _is_centred_within(camera: Camera) -> bool:
    return isinstance(camera, Parallel) or all(
        -1 < camera.K[1 - i, 2] < camera.shape[i] - 0.5 for i in (0, 1)
    )


def _with_times(found: Sequence[Found], listing: Listing) -> list[Found]:
    """In order of time, or else all without one: real times beside invented ones would be decades apart."""
    untimed = [each for each in found if each.shot.time_ns is None]
    if not untimed:
        stamps = {(each.shot.time_ns, each.shot.sensor, each.shot.band) for each in found}
        if len(found) > len(stamps) == 1 and listing.shots[0].time_ns is None:
            log.warning("the headers of all images give the same time", first=str(found[0].path))
        return sorted(found, key=lambda each: each.shot.time_ns or 0)
    first, remedy = untimed[0], "give a column time, or a FITS card DATE-OBS with the time of day"
    in_orbit = np.linalg.norm(first.shot.position) > earth.EQUATORIAL_RADIUS_M
    if in_orbit and len(untimed) < len(found):
        raise InputError(f"{first.shot.where}: {first.path} has no time, although others have; {remedy}")
    if in_orbit or first.is_fits or not listing.timeless:
        log.warning(
            "no time found: the frames are put a second apart from 1970-01-01",
            count=len(untimed),
            first=str(first.path),
            fix=remedy,
        )
    return [replace(each, shot=replace(each.shot, time_ns=None)) for each in found]


def _with_header(shot: Shot, header: FitsHeader) -> Shot:
    """What the listing leaves open, from the image's own cards."""
    exposure_s = header.exposure_s() if shot.exposure_s is None else shot.exposure_s
    time_ns = header.middle_ns(exposure_s or 0.0) if shot.time_ns is None else shot.time_ns
    return replace(shot, exposure_s=exposure_s, time_ns=time_ns)


def _found(shot: Shot, path: Path, reduced_by: int) -> Found:
    shape, in_colour, header = read_layout(path)
    shot = shot if header is None else _with_header(shot, header)
    if reduced_by > 1 and not shot.lens.shape:
        shot = replace(shot, lens=replace(shot.lens, shape=(shape[0] * reduced_by, shape[1] * reduced_by)))
    try:
        K = shot.lens.matrix(shape)
        numbers = [
            *K.flat,
            1 / K[0, 0],
            1 / K[1, 1],
            *shot.position,
            *(shot.lens.distortion or shot.lens.fisheye or ()),
        ]
        if not (np.abs(numbers) < _LARGEST).all():
            raise InputError("its camera has a number that is out of range")
    except InputError as error:
        raise InputError(f"{shot.where}: {path.name}: {error}") from None
    placed = K, shot.R, shot.position, shape
    camera: Camera
    if shot.lens.parallel:
        camera = Parallel(*placed)
    elif shot.lens.fisheye:
        camera = Fisheye(*placed, shot.lens.fisheye)
    else:
        camera = Pinhole(*placed, shot.lens.distortion)
    return Found(shot, path, camera, in_colour, header is not None)


def _on_the_wire(camera: Camera, lens: Lens) -> ParallelCamera | FisheyeCamera | PinholeCamera:
    pose = {"K": camera.K.tolist(), "R": camera.R.tolist(), "position": camera.position.tolist()}
    if lens.parallel:
        return ParallelCamera(**pose)
    if lens.fisheye:
        return FisheyeCamera(**pose, distortion=lens.fisheye)
    return PinholeCamera(**pose, distortion=lens.distortion)
