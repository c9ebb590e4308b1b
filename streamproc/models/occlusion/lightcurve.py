"""The shape of an opaque body that is too far away to resolve, from one value a view."""

from collections import deque
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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
from streamproc.models.occlusion.photometry import (
    ABSOLUTE,
    CALIBRATED,
    Facets,
    Photometry,
    phase_terms,
    response,
)
from streamproc.models.occlusion.products import middle_plane, volume_of
from streamproc.models.occlusion.settings import LightcurveSettings
from streamproc.models.occlusion.spin import SpinSearch, SpinState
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
_SPIN_KEYS = ("pole_longitude_deg", "pole_latitude_deg", "period_h")
# A spin is in doubt if it leaves this share of the curves' swing, or if a rival is within this factor of it.
_POOR_FIT, _AS_GOOD = 0.3, 1.1


@dataclass(frozen=True, eq=False)
class _Point:
    """One measurement. `directions` are toward the observer and any sun, in the body's axes."""

    directions: Array
    response: Array
    flux: float
    group: Hashable
    time_ns: int
    meta: Mapping[str, float]

    @property
    def phase_rad(self) -> float:
        return float(np.arccos(np.clip(self.directions[0] @ self.directions[-1], -1, 1)))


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
        self._points = deque[_Point](maxlen=config.window.views if rolling else None)
        self._unfitted = 0
        # The light of each curve so far, measured and expected.
        self._sums: dict[Hashable, tuple[float, float]] = {}
        self._facets: Facets | None = None
        self._refines_spin = bool(config.source.spin and config.source.spin.refine)
        # A fitted spin, the time from which it counts, and the rotation then.
        self._spin: tuple[SpinState, int, float] | None = None
        self._built: _Shape | None = None

    def add(self, view: View, effort: float) -> Fit:
        point, image_area = self._point(view)
        # Nothing tells the scale of a curve before its first point.
        measured, predicted = (
            np.array([point.flux, self._flux(point) * (point.group in self._sums)]) / image_area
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
        if self._refines_spin and self._points:
            self._refine_spin(progress)
        self._refit(_FINAL_ITERATIONS)
        progress("building the body")
        if self._facets is None:
            return
        measured, predicted = np.array([(each.flux, self._flux(each)) for each in self._points]).T
        self.cycles = [Fit.of([(measured, predicted, np.ones_like(measured))])]
        shape = self._shape(self._facets)
        if self._facets.absolute and not shape.to_scale:
            log.warning("the body was scaled to suit the volume; check model.brightness and the camera's K")
        self.findings |= {"to_scale": shape.to_scale, "extent": shape.extent}

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        if self._facets is None:
            return None
        filled = self._shape(self._facets).filled
        return volume_of(self.grid, 1 - filled, {"default": self.settings.brightness * filled}, max_voxels)

    def slice(self) -> Gridded | None:
        return middle_plane(self.volume())

    def _point(self, view: View) -> tuple[_Point, float]:
        """The view's total light, and the area at the body that its image covers."""
        camera, is_parallel = view.camera, isinstance(view.camera, Parallel)
        observer = -camera.R[2] if is_parallel else camera.position - (self.grid.lower + self.grid.upper) / 2
        sun = [] if view.sun is None else [self._direction(np.array(view.sun), "sun")]
        directions, meta = np.array([self._direction(observer, "camera"), *sun]), view.meta
        if self._refines_spin and not (
            directions.shape == (2, 3) and {*_SPIN_KEYS, "rotation_deg"} <= set(meta) and meta["period_h"] > 0
        ):
            raise InputError(
                "source.spin.refine needs a volume of several layers, and frames with a sun and with "
                f"{', '.join(_SPIN_KEYS)} and rotation_deg in their meta"
            )
        with np.errstate(all="ignore"):
            image_area = float(
                view.radiance.size * (observer @ observer) / abs(camera.K[0, 0] * camera.K[1, 1])
            )
        if not 1e-100 < image_area < 1e100:
            raise InputError("the camera's K gives its pixels no usable area")
        flux = float(view.radiance[view.valid].mean(dtype=float)) * image_area
        group = CALIBRATED if meta.get("calibrated") else meta.get("curve", ABSOLUTE)
        point = _Point(directions, self._response(directions), flux, group, view.time_ns, meta)
        return self._respun(point), image_area

    def _response(self, directions: Array) -> Array:
        observer, *sun = directions
        light = response(self._normals, observer, sun[0] if sun else None, self.settings.lambert)
        light *= self.settings.brightness * (self.grid.voxel[2] if self._dimensions == 2 else 1)
        return light.astype(np.float32)

    def _refine_spin(self, progress: Progress) -> None:
        points = sorted(self._points, key=lambda each: each.time_ns)
        first, flux, groups = (
            points[0],
            np.array([each.flux for each in points]),
            [each.group for each in points],
        )
        hours, guess = np.array([(each.time_ns - first.time_ns) / 3600e9 for each in points]), _spin_of(first)
        if hours[-1] < guess.period_h:
            log.warning("the spin was not refined: the points span less than one turn")
            return
        search = SpinSearch(
            np.stack([_ecliptic(each) for each in points], axis=1), hours, flux, groups, self.settings.lambert
        )
        best, mirror, rival = search.solve(guess, progress)
        self._spin, self._facets = (best.spin, first.time_ns, first.meta["rotation_deg"]), None
        self._points = deque(map(self._respun, self._points), self._points.maxlen)
        found: dict[str, Any] = best.spin._asdict() | {
            "rms": best.rms,
            "periods_tried_h": search.periods_h(guess.period_h)[[0, -1]].tolist(),
        }
        for name, other in (("mirror", mirror), ("other_period", rival)):
            found |= {name: other.spin._asdict() | {"rms": other.rms}} if other else {}
        self.findings["spin"] = found
        poor = best.rms > _POOR_FIT * Photometry(flux, groups, np.zeros(len(flux))).rms_of_a_ball
        found["in_doubt"] = poor or (rival is not None and rival.rms < _AS_GOOD * best.rms)
        if found["in_doubt"]:
            log.warning(
                "the period is in doubt: " + ("none fits well" if poor else "another fits about as well"),
                periods_tried_h=found["periods_tried_h"],
                fix="give a closer guess, or more curves",
            )
        if _AS_GOOD * mirror.rms < best.rms:
            log.warning("the mirror solution fits better; give it as source.spin", **found["mirror"])

    def _respun(self, point: _Point) -> _Point:
        """In the axes of the fitted spin, if there is one."""
        if self._spin is None:
            return point
        spin, start_ns, rotation_deg = self._spin
        hours = (point.time_ns - start_ns) / 3600e9 + rotation_deg / 360 * spin.period_h
        directions = spin.to_body(_ecliptic(point), np.array(hours))
        return replace(point, directions=directions, response=self._response(directions))

    def _direction(self, vector: Array, what: str) -> Array:
        if not vector.any():
            raise InputError(f"the direction from the body to the {what} is zero")
        vector = vector / np.abs(vector).max()
        vector /= np.linalg.norm(vector)
        if self._dimensions == 2 and abs(vector[2]) > _OUT_OF_PLANE:
            raise InputError(f"the volume has one layer, but the {what} is not in its plane")
        return np.asarray(vector[: self._dimensions])

    def _flux(self, point: _Point) -> float:
        """As the current areas predict it, on the scale of its group if that has one yet."""
        measured, expected = self._sums.get(point.group, (0.0, 0.0))
        is_absolute = point.group == ABSOLUTE and self._facets and self._facets.absolute
        return self._unscaled(point) * (measured / expected if expected and not is_absolute else 1)

    def _unscaled(self, point: _Point) -> float:
        if self._facets is None:
            return 0.0
        light = point.response @ self._facets.areas
        if point.group == CALIBRATED:
            light *= np.exp(phase_terms(np.array(point.phase_rad)) @ self._facets.phase_law)
        return float(light)

    def _tally(self, point: _Point) -> None:
        measured, expected = self._sums.get(point.group, (0.0, 0.0))
        self._sums[point.group] = measured + point.flux, expected + self._unscaled(point)

    def _refit(self, iterations: int) -> None:
        if not (points := self._points):
            return
        flux, phase_rad = np.array([(each.flux, each.phase_rad) for each in points]).T
        photometry = Photometry(flux, [each.group for each in points], phase_rad)
        rows, start = (
            np.array([each.response for each in points], float),
            self._facets.areas if self._facets else None,
        )
        if found := photometry.fit(rows, self._normals, self.settings.roundness, start, iterations):
            self._facets, self._built = found, None
        self._unfitted, self._sums = 0, {}
        for point in points:
            self._tally(point)

    def _shape(self, facets: Facets) -> _Shape:
        """A body whose size is unknown, or of no use in this box, is scaled to suit it."""
        if self._built is None:
            body = Polytope.with_areas(self._normals, facets.areas)
            half_box = (self.grid.upper - self.grid.lower)[: self._dimensions] / 2
            reach = float((np.abs(body.corners()) / half_box).max())
            to_scale = facets.absolute and _LEAST_REACH < reach <= 1
            if not to_scale:
                body = Polytope(self._normals, body.heights * _REACH / reach)
            self._built = _Shape(body.filling(self.grid), np.ptp(body.corners(), axis=0).tolist(), to_scale)
        return self._built


def _spin_of(point: _Point) -> SpinState:
    return SpinState(*(point.meta[key] for key in _SPIN_KEYS))


def _ecliptic(point: _Point) -> Array:
    """The directions of a point as it came, before its spin turned them."""
    return np.asarray(
        _spin_of(point).body_to_ecliptic(np.array([point.meta["rotation_deg"]])).apply(point.directions)
    )
