"""Recognising what `replay` and `reconstruct` are given."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

from streamproc.config.root import Config
from streamproc.config.source import SourceConfig
from streamproc.datasets.awe import open_awe
from streamproc.datasets.colmap import list_colmap
from streamproc.datasets.image_set import ImageSet
from streamproc.datasets.lightcurves import open_lightcurves
from streamproc.datasets.listing import Listing, entries, what_is_lacking
from streamproc.datasets.middlebury import list_middlebury
from streamproc.datasets.nerf import list_nerf
from streamproc.datasets.opk import list_opk
from streamproc.datasets.poses import list_poses
from streamproc.errors import InputError
from streamproc.geometry.camera import Camera, camera_from_wire
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.wire.inbound import End, Frame, Pose


class DataSet(Protocol):
    """Images on disk, as the messages that a sensor would have sent. Its length is the number of frames."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Frame | Pose | End]: ...


def _open_recording(path: Path, settings: SourceConfig) -> Recording | None:
    return Recording(files) if (files := recording_files(path)) else None


# Each gives None for what is not its own. The first to recognise a source reads it.
READERS: dict[str, Callable[[Path, SourceConfig], DataSet | Listing | None]] = {
    "an MCAP recording": _open_recording,
    "an awe_l1r file": open_awe,
    "a transforms.json": list_nerf,
    "a COLMAP model": list_colmap,
    "a Middlebury *_par.txt": list_middlebury,
    "a file of lightcurves": open_lightcurves,
    "an omega-phi-kappa table": list_opk,
}


def open_data_set(path: Path, settings: SourceConfig, config: Config | None = None) -> DataSet:
    """`path` is a folder, or the file in it that lists the cameras. Telemetry also follows `config`."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    for reader in READERS.values():
        if (found := reader(path, settings)) is not None:
            return ImageSet(found, settings) if isinstance(found, Listing) else found
    if poses := list_poses(path, (config or Config()).model_copy(update={"source": settings})):
        return ImageSet(poses, settings)
    # Unpacking an archive often leaves a folder inside a folder.
    if len(inside := [each for each in entries(path) if each.name != "__MACOSX"]) == 1 and inside[0].is_dir():
        return open_data_set(inside[0], settings, config)
    verb = "holds" if path.is_dir() else "is"
    raise InputError(
        f"{path} {verb} none of: {', '.join(READERS)}, a CSV table of poses{what_is_lacking(path)}"
    )


def cameras_of(data_set: DataSet) -> list[Camera]:
    """One for each image, at the image's full size."""
    if isinstance(data_set, ImageSet):
        return [each.camera for each in data_set.found]
    frames = (message for message in data_set if isinstance(message, Frame))
    return [camera_from_wire(each.camera, (each.image.shape[0], each.image.shape[1])) for each in frames]
