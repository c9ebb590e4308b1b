"""An asteroid's pole and period, fitted to its lightcurves from a rough guess."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from streamproc.arrays import Array
from streamproc.models.model import Progress
from streamproc.models.occlusion.convex import even_normals
from streamproc.models.occlusion.photometry import Photometry, response

# Facets and points: enough to rank periods, and enough to place the pole.
_ROUGH, _FINE = (40, 500), (120, 3000)
_ROUNDNESS, _SHAPE_STEPS = 1e-3, 2
# Periods are tried by the turns that they add between the first point and the last.
_TURNS_APART, _MOST_TURNS, _MOST_CHANGE = 1 / 8, 40.0, 0.02
_RING_DEG, _RING_POLES = 35.0, 5
_CANDIDATES, _EVALUATIONS = 6, 15
_SAME_TURNS, _SAME_POLE_DEG = 0.25, 20.0


class SpinState(NamedTuple):
    """The pole in ecliptic coordinates, and the sidereal period."""

    longitude_deg: float
    latitude_deg: float
    period_h: float

    @property
    def pole(self) -> Array:
        return np.asarray(self.body_to_ecliptic(np.zeros(1)).apply([0, 0, 1])[0])

    def body_to_ecliptic(self, rotation_deg: Array) -> Rotation:
        angles = np.broadcast_arrays(self.longitude_deg, 90 - self.latitude_deg, rotation_deg)
        return Rotation.from_euler("ZYZ", np.transpose(angles), degrees=True)

    def to_body(self, vectors: Array, hours: Array) -> Array:
        """Ecliptic vectors [..., point, 3] in the axes of a body that has turned for `hours`."""
        x, y, z = np.moveaxis(vectors @ self.body_to_ecliptic(np.zeros(1)).as_matrix()[0], -1, 0)
        turned = (x + 1j * y) * np.exp(-2j * np.pi * hours / self.period_h)
        return np.stack([turned.real, turned.imag, z], axis=-1)

    def tilted(self, south_deg: float, east_deg: float, period_h: float) -> "SpinState":
        tilt = Rotation.from_rotvec([-east_deg, south_deg, 0], degrees=True)
        x, y, z = (self.body_to_ecliptic(np.zeros(1)) * tilt).apply([0, 0, 1])[0]
        longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return SpinState(float(longitude % 360), float(latitude), float(period_h))


class Solution(NamedTuple):
    """`rms` is the misfit in units of each curve's mean."""

    rms: float
    spin: SpinState


class SpinSearch:
    """`directions[0]` are toward the observer and `directions[1]` toward the sun, in ecliptic axes.

    For each spin that is tried, a body of few facets is fitted afresh.
    """

    def __init__(
        self, directions: Array, hours: Array, flux: Array, groups: Sequence[Hashable], lambert: float
    ) -> None:
        self._lambert, self._span_h = lambert, float(np.ptp(hours))
        phase_rad, self._samples = (
            np.arccos(np.clip(np.sum(directions[0] * directions[1], axis=1), -1, 1)),
            {},
        )
        for facets, points in (_ROUGH, _FINE):
            some = np.linspace(0, len(hours) - 1, min(points, len(hours))).astype(int)
            photometry = Photometry(flux[some], [groups[each] for each in some], phase_rad[some])
            # Counted from the middle, a change of period does not also turn the body.
            sample = directions[:, some], hours[some] - hours.mean(), even_normals(facets, 3), photometry
            self._samples[facets, points] = sample

    def periods_h(self, guess_h: float) -> Array:
        """Those that are tried. Neighbouring minima of the misfit are half a turn apart."""
        turns = self._span_h / guess_h
        steps = int(min(_MOST_TURNS, _MOST_CHANGE * turns) / _TURNS_APART)
        return np.asarray(self._span_h / (turns - _TURNS_APART * np.arange(-steps, steps + 1)))

    def solve(self, guess: SpinState, progress: Progress) -> tuple[Solution, Solution, Solution | None]:
        """The best solution from this guess, its mirror, and the best with another period, if any."""
        periods, turns = self.periods_h(guess.period_h), np.arange(_RING_POLES) * 2 * np.pi / _RING_POLES
        poles = [guess, *(guess.tilted(_RING_DEG * np.cos(a), _RING_DEG * np.sin(a), 1) for a in turns)]
        tried = []
        for number, period_h in enumerate(periods):
            progress(f"spin: period {number + 1} of {len(periods)}")
            tried.append(sorted(self._judged(each._replace(period_h=period_h), _ROUGH) for each in poles))
        misfits = np.array([np.inf, *(each[0].rms for each in tried), np.inf])
        minima = np.flatnonzero((misfits[1:-1] <= misfits[:-2]) & (misfits[1:-1] <= misfits[2:]))
        best, *others = sorted(tried[each] for each in minima)[:_CANDIDATES]
        progress("spin: fitting the pole")
        # The best period starts from every pole, as the misfit has several minima over the sphere.
        found = sorted(self._polished(each.spin, _ROUGH) for each in [*best, *(each[0] for each in others)])
        distinct: list[Solution] = []
        for each in found:
            if not any(self._same_period(each, kept) and _same_pole(each, kept) for kept in distinct):
                distinct.append(each)
        rivals = [each for each in distinct if not self._same_period(each, distinct[0])]
        finalists = [each for each in distinct if each not in rivals][:3] + rivals[:1]
        first, *rest = sorted(self._polished(each.spin, _FINE) for each in finalists)
        progress("spin: fitting the mirror solution")
        mirror = self._polished(first.spin._replace(longitude_deg=first.spin.longitude_deg + 180), _FINE)
        return first, mirror, next((each for each in rest if not self._same_period(each, first)), None)

    def _same_period(self, a: Solution, b: Solution) -> bool:
        return abs(self._span_h / a.spin.period_h - self._span_h / b.spin.period_h) < _SAME_TURNS

    def _residuals(self, spin: SpinState, size: tuple[int, int]) -> Array:
        directions, hours, normals, photometry = self._samples[size]
        observers, suns = spin.to_body(directions, hours)
        facets = photometry.fit(
            response(normals, observers, suns, self._lambert), normals, _ROUNDNESS, None, _SHAPE_STEPS
        )
        return np.ones(len(hours)) if facets is None else facets.residuals

    def _judged(self, spin: SpinState, size: tuple[int, int]) -> Solution:
        return Solution(float(np.sqrt(np.mean(self._residuals(spin, size) ** 2))), spin)

    def _polished(self, start: SpinState, size: tuple[int, int]) -> Solution:
        def moved(change: Array) -> SpinState:
            """In steps that change the fit about equally: 10° of the pole, and a twentieth of a turn."""
            turns = self._span_h / start.period_h + change[2] / 20
            return start.tilted(10 * change[0], 10 * change[1], self._span_h / turns)

        found = least_squares(
            lambda change: self._residuals(moved(change), size), np.zeros(3), ftol=1e-4, max_nfev=_EVALUATIONS
        )
        return self._judged(moved(found.x), size)


def _same_pole(a: Solution, b: Solution) -> bool:
    return bool(a.spin.pole @ b.spin.pole > np.cos(np.radians(_SAME_POLE_DEG)))
