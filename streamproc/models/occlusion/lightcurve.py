"""The shape of an opaque body that is too far away to resolve, from one value a view."""

from collections import deque
from typing import NamedTuple

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Parallel
from streamproc.models.model import Model, Progress
from streamproc.models.occlusion.convex import Polytope, even_normals
from streamproc.models.occlusion.photometry import Point, fit_areas, response
from streamproc.models.occlusion.products import middle_plane, volume_of
from streamproc.models.occlusion.settings import LightcurveSettings
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

log = structlog.get_logger()

# One point hardly changes a fit, so the next waits until this share of the window is new.
_NEW_SHARE = 0.2
_FINAL_ITERATIONS = 5
# A body of unknown size reaches this far toward the nearest side of the box.
_REACH, _LEAST_REACH = 0.9, 0.1
_OUT_OF_PLANE = 0.01


class _Shape(NamedTuple):
    filled: Array
    extent: list[float]
    to_scale: bool


class Lightcurve(Model):
    """A convex body of even brightness. In a volume of one layer, it is a prism as thick as the layer."""

    Settings = LightcurveSettings

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        super().__init__(config, backend, rolling)
        self.grid = BoxGrid.from_config(config.volume)
        self._dimensions = 2 if self.grid.shape[0] == 1 else 3
        self._normals = even_normals(self.settings.facets, self._dimensions)
        self._points = deque[Point](maxlen=config.window.views if rolling else None)
        self._unfitted = 0
        # The light of each curve so far, measured and expected.
        self._sums: dict[float | None, tuple[float, float]] = {}
        self._areas: Array | None = None
        self._absolute = False
        self._built: _Shape | None = None

    def add(self, view: View, effort: float) -> Fit:
        point, image_area = self._point(view)
        # Nothing tells the scale of a curve before its first point.
        measured, predicted = (
            np.array([point.flux, self._flux(point) * (point.curve in self._sums)]) / image_area
        )
        self._tally(point)
        self._points.append(point)
        self._unfitted += 1
        if self.rolling and self._unfitted * effort >= _NEW_SHARE * len(self._points):
            self._refit(iterations=1)
        return Fit.of([(np.array(measured), np.array(predicted), np.ones(()))])

    def predict(self, view: View) -> Array:
        point, image_area = self._point(view)
        return np.full(view.camera.shape, self._flux(point) / image_area, np.float32)

    def finish(self, progress: Progress) -> None:
        self._refit(_FINAL_ITERATIONS)
        progress("building the body")
        if self._areas is None:
            return
        measured, predicted = np.array([(each.flux, self._flux(each)) for each in self._points]).T
        self.cycles = [Fit.of([(measured, predicted, np.ones_like(measured))])]
        shape = self._shape(self._areas)
        if self._absolute and not shape.to_scale:
            log.warning("the body was scaled to suit the volume; check model.brightness and the camera's K")
        self.findings = {"to_scale": shape.to_scale, "extent": shape.extent}

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        if self._areas is None:
            return None
        filled = self._shape(self._areas).filled
        return volume_of(self.grid, 1 - filled, {"default": self.settings.brightness * filled}, max_voxels)

    def slice(self) -> Gridded | None:
        return middle_plane(self.volume())

    def _point(self, view: View) -> tuple[Point, float]:
        """The view's total light, and the area at the body that its image covers."""
        camera, is_parallel = view.camera, isinstance(view.camera, Parallel)
        observer = -camera.R[2] if is_parallel else camera.position - (self.grid.lower + self.grid.upper) / 2
        sun = None if view.sun is None else self._direction(np.array(view.sun), "sun")
        light = response(self._normals, self._direction(observer, "camera"), sun, self.settings.lambert)
        with np.errstate(all="ignore"):
            image_area = float(
                view.radiance.size * (observer @ observer) / abs(camera.K[0, 0] * camera.K[1, 1])
            )
        if not 1e-100 < image_area < 1e100:
            raise InputError("the camera's K gives its pixels no usable area")
        flux = float(view.radiance[view.valid].mean(dtype=float)) * image_area
        light *= self.settings.brightness * (self.grid.voxel[2] if self._dimensions == 2 else 1)
        return Point(light.astype(np.float32), flux, view.meta.get("curve")), image_area

    def _direction(self, vector: Array, what: str) -> Array:
        if not vector.any():
            raise InputError(f"the direction from the body to the {what} is zero")
        vector = vector / np.abs(vector).max()
        vector /= np.linalg.norm(vector)
        if self._dimensions == 2 and abs(vector[2]) > _OUT_OF_PLANE:
            raise InputError(f"the volume has one layer, but the {what} is not in its plane")
        return np.asarray(vector[: self._dimensions])

    def _flux(self, point: Point) -> float:
        """As the current areas predict it, on the scale of its curve if that has one yet."""
        measured, expected = self._sums.get(point.curve, (0.0, 0.0))
        is_absolute = point.curve is None and self._absolute
        return self._unscaled(point) * (measured / expected if expected and not is_absolute else 1)

    def _unscaled(self, point: Point) -> float:
        return 0.0 if self._areas is None else float(point.response @ self._areas)

    def _tally(self, point: Point) -> None:
        measured, expected = self._sums.get(point.curve, (0.0, 0.0))
        self._sums[point.curve] = measured + point.flux, expected + self._unscaled(point)

    def _refit(self, iterations: int) -> None:
        if found := fit_areas(self._points, self._normals, self.settings.roundness, self._areas, iterations):
            (self._areas, self._absolute), self._built = found, None
        self._unfitted, self._sums = 0, {}
        for point in self._points:
            self._tally(point)

    def _shape(self, areas: Array) -> _Shape:
        """A body whose size is unknown, or of no use in this box, is scaled to suit it."""
        if self._built is None:
            body = Polytope.with_areas(self._normals, areas)
            half_box = (self.grid.upper - self.grid.lower)[: self._dimensions] / 2
            reach = float((np.abs(body.corners()) / half_box).max())
            to_scale = self._absolute and _LEAST_REACH < reach <= 1
            if not to_scale:
                body = Polytope(self._normals, body.heights * _REACH / reach)
            self._built = _Shape(body.filling(self.grid), np.ptp(body.corners(), axis=0).tolist(), to_scale)
        return self._built
