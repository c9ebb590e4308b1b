"""Rendered views as pictures, an animation or plain values."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import PIL.Image
import tifffile

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.storage.atomic import output_file

_ANIMATED = (".gif", ".webp", ".apng")
_VALUES = (".tif", ".tiff", ".npy")
_SUFFIXES = (".png", ".jpg", ".jpeg", *_ANIMATED, *_VALUES)
_TURN_MS = 4000
_WHITE_PERCENTILE = 99.5


def check_destination(out: Path) -> None:
    if out.suffix and not out.is_dir() and out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{out}: give a folder, or a name that ends in one of {', '.join(_SUFFIXES)}")


def write_renderings(views: Mapping[int, Array], out: Path, black: float, white: float | None) -> list[Path]:
    """All views share one scale. Several get their numbers in their names, unless they are animated."""
    out = out / "view.png" if out.is_dir() or not out.suffix else out
    if white is None:
        lit = np.concatenate([view[view > black] for view in views.values()])
        white = float(np.percentile(lit, _WHITE_PERCENTILE)) if lit.size else black + 1

    def picture(view: Array) -> PIL.Image.Image:
        return PIL.Image.fromarray(
            np.rint(255 * np.clip((np.nan_to_num(view) - black) / (white - black), 0, 1)).astype("u1")
        )

    if out.suffix.lower() in _ANIMATED:
        first, *rest = map(picture, views.values())
        rest = [each.resize(first.size) for each in rest]
        with output_file(out) as scratch:
            first.save(
                scratch, save_all=True, append_images=rest, duration=max(_TURN_MS // len(views), 20), loop=0
            )
        return [out]
    paths = [out.with_stem(f"{out.stem}-{number:03}") if len(views) > 1 else out for number in views]
    for path, view in zip(paths, views.values(), strict=True):
        with output_file(path) as scratch:
            if path.suffix.lower() == ".npy":
                with scratch.open("wb") as file:
                    np.save(file, view)
            elif path.suffix.lower() in _VALUES:
                tifffile.imwrite(scratch, view, photometric="rgb" if view.ndim == 3 else "minisblack")
            else:
                picture(view).save(scratch)
    return paths
