"""From the samples of an image file to the values of a frame."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import structlog

from streamproc.arrays import Array, binned
from streamproc.config.source import SourceConfig
from streamproc.datasets.finder import Finder, reduction
from streamproc.datasets.images import Image, read_image
from streamproc.datasets.listing import Shot
from streamproc.errors import InputError

log = structlog.get_logger()

_FULL_SCALE = {"bool": 1, "uint8": 255, "uint16": 65535}


class PixelConverter:
    """Values are as stored, on the scale of the set's `first` image. NaN marks a pixel as masked."""

    def __init__(self, settings: SourceConfig, folders: Sequence[Path], first: Path) -> None:
        # Enough for an image, its flat, dark and mask to stay while the next one is read.
        self.read = lru_cache(5)(read_image)
        self._settings = settings
        self._finder = Finder([*folders, Path()])
        self._first = self.read(first)
        self._warned = False
        if self._first.unread:
            log.warning("FITS extensions are not used", first=str(first), names=self._first.unread)

    def convert(self, path: Path, shot: Shot, channel: str) -> Array:
        settings, image = self._settings, self.read(path)
        flat, shape = shot.flat or settings.flat, image.pixels.shape[:2]
        # What is transparent gives no light, but says nothing about how much light got through.
        meaning = "mask" if flat is not None and settings.alpha == "black" else settings.alpha
        values = _with_alpha(self._values(path, channel), image.alpha, meaning)
        if shot.mask:
            values = np.where(self._mask(path, shot.mask, shot.name), values, np.nan)
        dark = self._level("dark", settings.dark or 0.0, channel, shape)
        signal = _finite_means(values - dark, settings.binning)
        if flat is None:
            return signal
        unblocked = np.where(np.isfinite(values), self._level("flat", flat, channel, shape) - dark, np.nan)
        return _attenuation(signal, _finite_means(unblocked, settings.binning))

    def _mask(self, image: Path, name: str, image_name: str) -> Array:
        """True where the image is to be used. The masks of images_4 are in masks_4."""
        folder, _, rest = name.replace("\\", "/").removeprefix("./").partition("/")
        reduced = self._finder.find(f"{folder}_{reduction(image.parent)}/{rest}") if rest else None
        if reduced and reduced.parent.name.lower().startswith(folder.lower()):
            name = str(reduced.absolute())
        path = self._companion("mask", name, self.read(image).pixels.shape[:2])
        if path.samefile(image) and name != image_name:
            raise InputError(f"the mask {name!r} is missing")
        return np.asarray(self.read(path).channel() > 0)

    def _values(self, path: Path, channel: str) -> Array:
        image = self.read(path)
        factor = _depth_factor(image, self._first, channel)
        if factor != 1 and not self._warned:
            log.warning(
                "images differ in depth or colour; scaled to match the first", image=str(path), by=factor
            )
            self._warned = True
        return image.channel(channel) * np.float32(factor)

    def _level(self, role: str, given: float | str | Path, channel: str, shape: tuple[int, ...]) -> Array:
        if isinstance(given, str | Path):
            return self._values(self._companion(role, str(given), shape), channel)
        return np.array(given * _channels_summed(self._first, channel), np.float32)

    def _companion(self, role: str, name: str, shape: tuple[int, ...]) -> Path:
        if (path := self._finder.find(name)) is None:
            raise InputError(f"the {role} {name!r} is neither in the data set nor in the working directory")
        if (own := self.read(path).pixels.shape[:2]) != shape:
            raise InputError(f"the {role} {path} is {own[1]} × {own[0]}, the image {shape[1]} × {shape[0]}")
        return path


def _depth_factor(image: Image, reference: Image, channel: str) -> float:
    """What brings an image to the scale of another that was saved with other bits, or in colour."""
    own, wanted = (_FULL_SCALE.get(each.pixels.dtype.name) for each in (image, reference))
    own_count, wanted_count = (_channels_summed(each, channel) for each in (image, reference))
    return (wanted / own if own and wanted else 1) * wanted_count / own_count


def _channels_summed(image: Image, channel: str) -> int:
    return 3 if channel == "sum" and image.pixels.ndim == 3 else 1


def _with_alpha(values: Array, alpha: Array | None, meaning: str) -> Array:
    if alpha is None or meaning == "ignore":
        return values
    return np.asarray(values * alpha if meaning == "black" else np.where(alpha >= 0.5, values, np.nan))


def _finite_means(values: Array, factor: int) -> Array:
    """`binned` over the finite pixels of each block."""
    if factor == 1:
        return values
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(binned(np.where(finite, values, 0), factor) / binned(finite.astype("f4"), factor))


def _attenuation(signal: Array, flat: Array) -> Array:
    """−log of the transmission. NaN where no light arrived, with or without the object."""
    with np.errstate(all="ignore"):
        return np.where((signal > 0) & (flat > 0), np.log(flat / signal), np.nan)
