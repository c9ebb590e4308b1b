"""Silhouettes from images under ambient light, and the visual hull that they carve in one layer."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera
from streamproc.geometry.carving import vetoes
from streamproc.models.diffuse_surface.contour import Contour

_SIGNIFICANT_SIGMAS = 5.0
# Less than this share of the object's contrast is taken for a shadow or a drift of the room's light.
_FAINTEST_CONTRAST = 0.2
_MASK_COLUMNS = 4096
_CARVING_POINTS = 512


@dataclass(frozen=True, eq=False)
class Silhouette:
    """A convex object covers one run of each row: `edges` holds its two ends, to a fraction of a pixel."""

    camera: Camera
    edges: Array

    @classmethod
    def of(cls, view: View, background: View) -> Self:
        contrast, found = _contrast(view, background)
        if not found.any():
            raise InputError("the silhouette does not differ from the background")
        left, from_right = _edge(contrast, found), _edge(contrast[:, ::-1], found[:, ::-1])
        return cls(view.camera, np.column_stack([left, found.shape[1] - 1 - from_right]))

    def mask(self) -> tuple[Camera, Array]:
        """A camera and its image of true and false, with columns split to keep the edges' precision.

        The image is three times as wide: what lies beyond an edge of a convex object is empty, seen or not.
        """
        rows, cols = self.camera.shape
        split = max(_MASK_COLUMNS // cols, 1)
        stretch = np.array([[split, 0, cols * split + (split - 1) / 2], [0, 1, 0], [0, 0, 1]])
        centres = (np.arange(3 * cols * split) + 0.5) / split - 0.5 - cols
        camera = replace(self.camera, K=stretch @ self.camera.K, shape=(rows, len(centres)))
        return camera, (centres >= self.edges[:, :1]) & (centres <= self.edges[:, 1:])


def guess_background(view: View) -> View:
    """A plain screen: each row runs evenly from its first pixel to its last."""
    share = np.linspace(0, 1, view.radiance.shape[1], dtype=np.float32)
    radiance = view.radiance[:, :1] * (1 - share) + view.radiance[:, -1:] * share
    weight = np.minimum(view.weight[:, :1], view.weight[:, -1:])
    return replace(view, radiance=radiance, weight=np.broadcast_to(weight, radiance.shape))


def _contrast(view: View, background: View) -> tuple[Array, Array]:
    """How far each pixel is from the background, and the pixels that the object at least half covers."""
    if view.radiance.shape != background.radiance.shape:
        raise InputError(
            f"the silhouette has the shape {view.radiance.shape}, its background {background.radiance.shape}"
        )
    contrast = np.abs(view.radiance - background.radiance)
    found = contrast**2 > _SIGNIFICANT_SIGMAS**2 * (view.variance + background.variance)
    typical = float(np.percentile(contrast[found], 90)) if found.any() else 1.0
    # Saturated in only one of the two, as a backlight is, means different.
    contrast[view.valid != background.valid] = typical
    found |= view.valid != background.valid
    found &= contrast > np.maximum(_FAINTEST_CONTRAST * typical, ndimage.maximum_filter1d(contrast, 3) / 2)
    return contrast, ndimage.median_filter(found, 3)


def _edge(contrast: Array, found: Array) -> Array:
    """The column at which the object begins in each row: NaN if nowhere, and −∞ if outside the image.

    The pixels around the first one found are covered in proportion to their contrast.
    """
    first = found.argmax(axis=1)
    near = np.take_along_axis(contrast, np.clip(first[:, None] + np.arange(-2, 2), 0, found.shape[1] - 1), 1)
    inside = near[:, 2:].max(axis=1, keepdims=True) + np.finfo(np.float32).tiny
    covered = (np.minimum(near, inside) / inside).sum(axis=1)
    return np.where(found.any(axis=1), np.where(first > 0, first + 1.5 - covered, -np.inf), np.nan)


class Hull:
    """The points of a fine lattice, in the middle plane of a layer, that the silhouettes so far allow."""

    def __init__(self, layer: BoxGrid, allowed_vetoes: int) -> None:
        self._spacing = (layer.upper - layer.lower) / [_CARVING_POINTS, _CARVING_POINTS, 1]
        self._first_point = layer.lower + self._spacing / 2
        self._spare_vetoes = np.full((_CARVING_POINTS, _CARVING_POINTS), allowed_vetoes, np.int32)
        self.silhouettes = 0

    def carve(self, silhouette: Silhouette) -> None:
        camera, inside = silhouette.mask()
        rows, ends = self._row_ends()
        # A silhouette is convex: if it shows both ends of a row inside, it has nothing against the rest.
        rows = rows[vetoes(ends, [(camera, ~inside)]).sum(axis=0) < 2]
        at, cols = np.nonzero(self._spare_vetoes[rows] >= 0)
        self._spare_vetoes[rows[at], cols] -= vetoes(self._points(rows[at], cols), [(camera, inside)])
        self.silhouettes += 1

    def contour(self) -> Contour | None:
        """None before the first silhouette, or if nothing is left."""
        return Contour.around(self._row_ends()[1].reshape(-1, 3)[:, :2]) if self.silhouettes else None

    def _row_ends(self) -> tuple[Array, Array]:
        """The rows that still have points, and their first and last."""
        left = self._spare_vetoes >= 0
        rows = np.flatnonzero(left.any(axis=1))
        cols = np.array([left.argmax(axis=1), _CARVING_POINTS - 1 - left[:, ::-1].argmax(axis=1)])
        return rows, self._points(rows, cols[:, rows])

    def _points(self, rows: Array, cols: Array) -> Array:
        return np.asarray(
            self._first_point + self._spacing * np.stack(np.broadcast_arrays(cols, rows, 0), -1)
        )
