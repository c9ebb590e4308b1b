"""Middlebury multi-view folders: images, and a `*_par.txt` file with K, R and t for each."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from pydantic import ValidationError

from streamproc.arrays import Array
from streamproc.config.section import explain
from streamproc.config.source import SourceConfig
from streamproc.errors import InputError
from streamproc.wire.camera import PinholeCamera
from streamproc.wire.inbound import End, Frame

_CHANNELS = ("red", "green", "blue")


class Middlebury:
    def __init__(self, parameters: Path, settings: SourceConfig) -> None:
        self._folder = parameters.parent
        self._cameras = list(_cameras(parameters))
        self._channels = _CHANNELS if settings.channel == "each" else (settings.channel,)
        self._pass_id = (
            re.sub(r"[^A-Za-z0-9_.-]", "_", self._folder.resolve().name).lstrip("_.-")[:64] or "pass"
        )

    def __len__(self) -> int:
        return len(self._cameras) * len(self._channels)

    def __iter__(self) -> Iterator[Frame | End]:
        views = ((channel, *each) for channel in self._channels for each in self._cameras)
        for seq, (channel, name, camera) in enumerate(views):
            yield Frame(
                pass_id=self._pass_id,
                sensor="camera",
                seq=seq,
                time_ns=seq * 10**9,
                exposure_s=1.0,
                camera=camera,
                image=_read_channel(self._folder / name, channel),
                calibrated=True,
            )
        yield End(pass_id=self._pass_id, frames={"camera": len(self)})


def _cameras(path: Path) -> Iterator[tuple[str, PinholeCamera]]:
    for number, line in enumerate(path.read_text(encoding="utf-8-sig").splitlines(), 1):
        if len(words := line.split()) < 2:
            continue
        try:
            K, R, t = np.split(np.array(words[1:], float).reshape(7, 3), [3, 6])
            yield words[0], PinholeCamera(K=K.tolist(), R=R.tolist(), position=(-t[0] @ R).tolist())
        except ValidationError as error:
            raise InputError(f"{path}, line {number}: {explain(error)}") from None
        except ValueError:
            raise InputError(f"{path}, line {number}: expected a file name and 21 numbers") from None


def _read_channel(path: Path, channel: str) -> Array:
    try:
        with Image.open(path) as image:
            rgb = np.asarray(image.convert("RGB"), np.float32)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error}") from error
    return np.asarray(rgb.sum(axis=2) if channel == "sum" else rgb[..., _CHANNELS.index(channel)])
