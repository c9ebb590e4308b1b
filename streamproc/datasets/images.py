"""Image files, recognised by content and read at their full depth."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc.datasets.fits import FITS_SUFFIXES, is_fits, read_fits
from streamproc.datasets.fits_header import FitsHeader
from streamproc.errors import InputError

COLOURS = ("red", "green", "blue")
SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", *FITS_SUFFIXES, ".bmp", ".pgm", ".ppm", ".webp")


@dataclass(frozen=True, eq=False)
class Image:
    """`pixels` is [row, col] or [row, col, colour] in the file's own type, rows in the file's order.

    `alpha` runs from 0 to 1. `header` holds the cards of a FITS file, and `unread` its other images.
    """

    pixels: Array
    alpha: Array | None = None
    header: FitsHeader | None = None
    unread: Sequence[str] = ()

    def channel(self, name: str = "sum") -> Array:
        """One of `COLOURS` or their "sum", as float32. A grey image has one channel under every name."""
        if self.pixels.ndim == 2:
            return self.pixels.astype(np.float32)
        if name == "sum":
            red, green, blue = (self.channel(colour) for colour in COLOURS)
            return np.asarray(red + green + blue)
        return self.pixels[..., COLOURS.index(name)].astype(np.float32)


def read_image(path: Path) -> Image:
    """PNG, TIFF, FITS, JPEG or whatever else Pillow opens. An EXIF orientation is not applied."""
    fits = read_fits(path) if is_fits(path) else None
    try:
        if fits:
            samples, header, unread = fits
            image = _split(_colour_last(samples, 3) if samples.ndim == 3 else samples)
            return replace(image, header=header, unread=unread)
        with path.open("rb") as file:
            reader = _READERS.get(file.read(4), _read_other)
        with warnings.catch_warnings(action="ignore"):
            return reader(path)
    except Exception as error:  # every decoder has exceptions of its own for a damaged file
        cause = error if isinstance(error, InputError) else f"it is damaged or not an image ({error})"
        raise InputError(f"cannot read {path}: {cause}") from error


def read_layout(path: Path) -> tuple[tuple[int, int], bool, FitsHeader | None]:
    """An image's shape, whether it is in colour, and its cards, without decoding it where that is easy."""
    import PIL.Image

    quiet = suppress(OSError, ValueError, PIL.Image.DecompressionBombError)
    with (
        quiet,
        warnings.catch_warnings(action="ignore"),
        PIL.Image.open(path, formats=("PNG", "JPEG")) as image,
    ):
        # Pillow calls 16-bit grey with alpha RGBA.
        if "LA" not in str(image.tile):
            return (image.height, image.width), image.mode in ("P", "RGB", "RGBA", "CMYK", "YCbCr"), None
    whole = read_image(path)
    return (whole.pixels.shape[0], whole.pixels.shape[1]), whole.pixels.ndim == 3, whole.header


def _split(samples: Array, premultiplied: bool = False) -> Image:
    """From grey or colour samples on the last axis, with or without alpha."""
    if samples.dtype.kind not in "biuf" or not samples.size:
        raise InputError("it holds no real numbers")
    if samples.ndim not in (2, 3) or (samples.ndim == 3 and samples.shape[2] > 4):
        raise InputError(f"it holds an array of shape {samples.shape}; save one image to a file")
    samples = np.atleast_3d(samples.astype(samples.dtype.newbyteorder("="), copy=False))
    alpha = None
    if samples.shape[2] in (2, 4):
        opaque = np.iinfo(samples.dtype).max if samples.dtype.kind in "iu" else 1
        samples, alpha = samples[..., :-1], samples[..., -1].astype(np.float32) / opaque
        if premultiplied:
            samples = (samples / np.where(alpha > 0, alpha, 1)[..., None]).astype(samples.dtype)
    return Image(samples[..., 0] if samples.shape[2] == 1 else samples, alpha)


def _read_png(path: Path) -> Image:
    # Pillow would cut 16-bit colour to 8 bits.
    import imagecodecs

    return _split(imagecodecs.png_decode(path.read_bytes()))


def _read_tiff(path: Path) -> Image:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page, series = file.pages.first, file.series[0]
        if (count := sum(each.shape == series.shape for each in file.series)) > 1:
            raise InputError(f"it holds a stack of {count} images; save one image to a file")
        if page.photometric == tifffile.PHOTOMETRIC.SEPARATED:
            return _read_other(path)
        samples = series.asarray()
        if page.colormap is not None and page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            return _split((page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype("u1")[samples])
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and samples.dtype.kind in "bu":
            samples = (2**page.bitspersample - 1 - samples).astype(samples.dtype)
        if samples.ndim == 3 and series.axes[-1] != "S":
            samples = _colour_last(samples, 4 if series.axes[0] == "S" else 3)
        return _split(samples, tifffile.EXTRASAMPLE.ASSOCALPHA in page.extrasamples)


def _colour_last(planes: Array, most: int) -> Array:
    if planes.shape[2] == 3 and len(planes) > most:
        return planes
    if len(planes) > most or (len(planes) == 2 and most == 3):
        raise InputError(f"it holds a stack of {len(planes)} images; save one image to a file")
    return np.moveaxis(planes, 0, -1)


def _read_other(path: Path) -> Image:
    import PIL.Image

    with PIL.Image.open(path) as image:
        if image.mode in ("L", "LA", "RGB", "RGBA", "F") or image.mode.startswith("I"):
            return _split(np.asarray(image))
        return _split(np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB")))


_READERS = {
    b"\x89PNG": _read_png,
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), _read_tiff),
}
