"""A listing's images as the frames that a sensor would have sent."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import structlog
from pydantic import ValidationError

from streamproc.config.section import explain
from streamproc.config.source import SourceConfig
from streamproc.datasets.finder import Finder
from streamproc.datasets.images import COLOURS, read_layout
from streamproc.datasets.lenses import straightened
from streamproc.datasets.listing import Listing, Shot
from streamproc.datasets.pixels import PixelConverter
from streamproc.errors import InputError
from streamproc.geometry.camera import Camera, Parallel, Pinhole
from streamproc.textfile import parse_number, parse_time_ns
from streamproc.wire.base import wire_name
from streamproc.wire.camera import ParallelCamera, PinholeCamera
from streamproc.wire.inbound import End, Frame

log = structlog.get_logger()

_LARGEST = 1e15


@dataclass(frozen=True, eq=False)
class Found:
    """A shot whose image is there. `camera` is for the image before binning."""

    shot: Shot
    path: Path
    camera: Camera
    in_colour: bool


class ImageSet:
    """Opening one finds every image and its camera. Pixels are read as the frames are asked for."""

    def __init__(self, listing: Listing, settings: SourceConfig) -> None:
        self.listing, self.settings = listing, settings
        self.pass_id = wire_name(listing.folders[0].resolve().name, "pass")
        chosen = (
            [settings.images, listing.folders[0] / settings.images] if settings.images else listing.folders
        )
        finder = Finder(chosen)
        paths = [finder.find(shot.name) for shot in listing.shots]
        if not any(paths):
            looked = (
                f"none of its {len(paths)} images is in {chosen[0]}; --set source.images=FOLDER says where"
            )
            first = f" (the first is {listing.shots[0].name!r})" if paths else ""
            raise InputError(f"{listing.path}: {looked if paths else 'it lists no images'}{first}")
        if missing := [shot.name for shot, path in zip(listing.shots, paths, strict=True) if not path]:
            log.warning(
                "missing images skipped", listed_in=str(listing.path), count=len(missing), first=missing[:5]
            )
        self.found = [_found(shot, path) for shot, path in zip(listing.shots, paths, strict=True) if path]
        if all(each.shot.time_ns is not None for each in self.found):
            self.found.sort(key=lambda each: each.shot.time_ns or 0)

    def __len__(self) -> int:
        return len(self._views())

    def __iter__(self) -> Iterator[Frame | End]:
        if self.settings.binning > (side := min(min(each.camera.shape) for each in self.found)):
            raise InputError(
                f"source.binning is {self.settings.binning}, but an image is {side} pixels across"
            )
        developer, sent = (
            PixelConverter(self.settings, self.listing.folders, self.found[0].path),
            Counter[str](),
        )
        for index, (found, channel) in enumerate(self._views()):
            sensor = wire_name(found.shot.sensor, "camera")
            try:
                frame = self._frame(found, channel, developer, sensor, sent[sensor], index)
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
        self, found: Found, channel: str, developer: PixelConverter, sensor: str, seq: int, index: int
    ) -> Frame:
        shot, camera, image = (
            found.shot,
            found.camera.binned(self.settings.binning),
            developer.read(found.path),
        )
        exposure_s, time_ns = shot.exposure_s, shot.time_ns
        if exposure_s is None:
            exposure_s = parse_number(str(image.header.get("EXPTIME", image.header.get("EXPOSURE", 1.0))))
        if time_ns is None and "T" in (start := str(image.header.get("DATE-OBS", ""))):
            time_ns = parse_time_ns(start) + round(exposure_s * 5e8)
        if not self.settings.raw:
            values = developer.develop(found.path, shot, channel)
            values = straightened(values, camera.K, shot.lens.bend) if shot.lens.bend else values
        elif shot.lens.bend:
            raise InputError("raw frames cannot be resampled, which this lens model needs")
        else:
            values = image.channel(channel) if image.pixels.ndim == 3 else image.pixels
        pose = {"K": camera.K.tolist(), "R": camera.R.tolist(), "position": camera.position.tolist()}
        return Frame(
            pass_id=self.pass_id,
            sensor=sensor,
            seq=seq,
            time_ns=index * 10**9 if time_ns is None else time_ns,
            exposure_s=exposure_s,
            band=shot.band,
            camera=ParallelCamera(**pose)
            if shot.lens.parallel
            else PinholeCamera(**pose, distortion=shot.lens.distortion),
            image=np.ascontiguousarray(values),
            calibrated=not self.settings.raw,
            sun=shot.sun,
            meta={"colour": float(COLOURS.index(channel))}
            if self.settings.channel == "each" and found.in_colour
            else {},
        )


def _found(shot: Shot, path: Path) -> Found:
    shape, in_colour = read_layout(path)
    try:
        K = shot.lens.matrix(shape)
        numbers = [*K.flat, 1 / K[0, 0], 1 / K[1, 1], *shot.position, *(shot.lens.distortion or ())]
        if not (np.abs(numbers) < _LARGEST).all():
            raise InputError("its camera has a number that is out of range")
    except InputError as error:
        raise InputError(f"{shot.where}: {path.name}: {error}") from None
    if shot.lens.parallel:
        return Found(shot, path, Parallel(K, shot.R, shot.position, shape), in_colour)
    return Found(shot, path, Pinhole(K, shot.R, shot.position, shape, shot.lens.distortion), in_colour)
