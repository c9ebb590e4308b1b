"""The results of the methods `occlusion` and `lightcurve`, read back to be looked at."""

from collections.abc import Sequence
from itertools import count, takewhile

import numpy as np
from scipy.ndimage import gaussian_filter

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera
from streamproc.models.occlusion.cells import Cells, pixel_rays
from streamproc.models.occlusion.estimate import SOLID
from streamproc.models.occlusion.known import TRANSPARENT
from streamproc.models.occlusion.products import COLOURS, SHELL
from streamproc.models.occlusion.sweep import Medium
from streamproc.storage.volumes import StoredVolume, read_volume

_AMBIENT = 0.15


class OpaqueScene:
    """The box and any shells, each with its transmission and a brightness for each of one or three colours.

    A body of even brightness would be a flat outline, so it can be `shaded` as if lit from the camera.
    """

    def __init__(
        self,
        grids: Sequence[BoxGrid],
        transmissions: Sequence[Array],
        brightnesses: Sequence[Sequence[Array]],
        background: Array,
        shaded: bool,
    ) -> None:
        self.box, self.transmission, self._background = grids[0], transmissions[0], background
        masks = [(a < 1) | (np.max(s, axis=0) > 0) for a, s in zip(transmissions, brightnesses, strict=True)]
        self._cells = cells = Cells(grids, masks)
        clipped = np.clip(cells.field(transmissions).astype(float), np.exp(-SOLID), 1 - TRANSPARENT)
        self._depth = -np.log(clipped)
        self._radiances = [cells.field(each) / (1 - clipped) for each in zip(*brightnesses, strict=True)]
        self._medium = Medium(cells, self._depth, self._radiances, background)
        self._normals = None
        if shaded:
            slopes = (gaussian_filter(self.transmission, 1.5, order) for order in np.eye(3, dtype=int)[::-1])
            normals = np.stack([cells.field([each]) for each in slopes], axis=1) / self.box.voxel
            self._normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)

    def image(self, camera: Camera) -> Array:
        """Indexed [row, column], and then by colour if there are colours."""
        medium = self._medium
        if self._normals is not None:
            light = _AMBIENT + (1 - _AMBIENT) * np.abs(self._normals @ camera.R[2])
            medium = Medium(
                self._cells, self._depth, [light * each for each in self._radiances], self._background
            )
        seen = medium.render(pixel_rays(self.box, camera)[0], smooth=True)
        return seen.reshape(camera.shape if len(self._radiances) == 1 else (*camera.shape, -1))


def is_opaque(volume: StoredVolume) -> bool:
    return (
        "transmission" in volume.names
        and volume.name.startswith("brightness")
        and "_shell" not in volume.name
    )


def brightness_names(volume: StoredVolume) -> list[str]:
    """The three colours if the volume is their mean, and otherwise its own name."""
    colours = [f"{volume.name}_{colour}" for colour in COLOURS]
    return colours if set(colours) <= set(volume.names) else [volume.name]


def read_opaque(volume: StoredVolume, surroundings: bool) -> OpaqueScene:
    if not is_opaque(volume):
        raise InputError(f"{volume.path}: {volume.name} is not a brightness with a transmission beside it")
    shells = list(takewhile(lambda end: f"transmission{end}" in volume.names, map(SHELL.format, count(1))))
    ends, names = ["", *shells * surroundings], brightness_names(volume)
    transmissions = [read_volume(volume.path, f"transmission{end}") for end in ends]
    brightnesses = [[read_volume(volume.path, name + end) for name in names] for end in ends]
    given = volume.configuration.get("model", {}).get("background", 0.0)
    # A scene's background stands for what lies beyond its shells, and goes with them.
    background = [
        each.attrs.get("background", given) * (surroundings or not shells) for each in brightnesses[0]
    ]
    return OpaqueScene(
        [each.grid for each in transmissions],
        [np.nan_to_num(each.data, nan=1) for each in transmissions],
        [[np.nan_to_num(each.data) for each in colours] for colours in brightnesses],
        np.array(background),
        shaded=volume.configuration.get("solver", {}).get("method") == "lightcurve",
    )
