"""The light of a convex body, which is linear in the areas of its facets, and the fit of those areas."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from streamproc.arrays import Array

ABSOLUTE, CALIBRATED = "absolute", "calibrated"
# How much more a surface that does not close costs than a measurement that is off by as much.
_CLOSURE_WEIGHT = 10.0
# The width of the surge in brightness near opposition.
_SURGE_RAD = 0.1


def response(normals: Array, observer: Array, sun: Array | None, lambert: float) -> Array:
    """The light from a unit area of each facet of unit brightness, for one view or a row of them. Without a
    sun, the facets glow.

    No part of a convex body hides or shades another, so facing the observer and the sun is enough.
    """
    seen = np.maximum(observer @ normals.T, 0)
    if sun is None:
        return np.asarray(seen)
    lit = np.maximum(sun @ normals.T, 0)
    return np.asarray(seen * lit * (lambert + 2 * (1 - lambert) / np.maximum(seen + lit, 1e-12)))


def phase_terms(phase_rad: Array) -> Array:
    """The logarithm of the phase function is a mixture of these: a level, a slope and a surge."""
    return np.stack([np.ones_like(phase_rad), phase_rad, np.exp(-phase_rad / _SURGE_RAD)], axis=-1)


class Facets(NamedTuple):
    """`areas` are true ones if `absolute`. `phase_law` mixes the `phase_terms` of calibrated points.
    `residuals` are in units of each group's mean."""

    areas: Array
    absolute: bool
    phase_law: Array
    residuals: Array


class Photometry:
    """Fluxes in groups. The points of a group share an unknown scale, but those of `ABSOLUTE` have none, and
    those of `CALIBRATED` also share an unknown function of the phase angle."""

    def __init__(self, flux: Array, groups: Sequence[Hashable], phase_rad: Array) -> None:
        numbers: dict[Hashable, int] = {}
        self._group = np.array([numbers.setdefault(each, len(numbers)) for each in groups], int)
        self._order, self._sizes = np.argsort(self._group, kind="stable"), np.bincount(self._group)
        self._flux, mean = flux, self._means(flux)
        self._lit = mean > 0
        self._level = np.where(self._lit, mean, np.inf)
        self._absolute, self._calibrated = (
            self._lit & (self._group == numbers.get(name, -1)) for name in (ABSOLUTE, CALIBRATED)
        )
        self._terms = phase_terms(phase_rad[self._calibrated])
        self._to_law = np.linalg.pinv(self._terms, rcond=1e-3)

    @property
    def rms_of_a_ball(self) -> float:
        """What is left if each group is taken to be constant."""
        return float(np.sqrt(np.mean((self._flux / self._level - self._lit) ** 2)))

    def fit(
        self, rows: Array, normals: Array, roundness: float, start: Array | None, iterations: int
    ) -> Facets | None:
        """Non-negative areas of a closed surface, given each point's `response`. None if all was dark.

        Each group is compared in units of its mean. That is linear for absolute points, and takes a few
        Gauss-Newton steps for the others.
        """
        if not rows[self._lit].any():
            return None
        count, absolute = len(normals), bool(rows[self._absolute].any())
        # The unknowns are areas over their mean, so `roundness` has no unit.
        unit = self._flux[self._absolute].sum() / rows[self._absolute].sum() if absolute else 1.0
        prior = roundness * np.eye(count) + (_CLOSURE_WEIGHT / count) ** 2 * normals @ normals.T
        prior, pull = prior + (not absolute) / count**2, roundness + (not absolute) / count
        areas = np.ones(count) if start is None else start / start.mean()
        for _ in range(1 if self._absolute.all() else iterations):
            scales, shape, _ = self._scaled(rows @ areas, unit)
            slopes = rows * scales[:, None]
            # What a group's own scale and the phase function can take up says nothing of the areas.
            taken_up = self._means(slopes) * (shape * ~self._absolute * ~self._calibrated)[:, None]
            own = np.maximum(shape[self._calibrated, None], 1e-9)
            taken_up[self._calibrated] = own * (
                self._terms @ (self._to_law @ (slopes[self._calibrated] / own))
            )
            slopes -= taken_up
            wanted = self._flux / self._level - shape + slopes @ areas
            root = cholesky(prior + slopes.T @ slopes)
            areas = nnls(
                root, solve_triangular(root, pull + slopes.T @ wanted, trans="T"), maxiter=30 * count
            )[0]
        _, shape, law = self._scaled(rows @ areas, unit)
        return Facets(areas * unit, absolute, law, self._flux / self._level - shape) if areas.any() else None

    def _scaled(self, light: Array, unit: float) -> tuple[Array, Array, Array]:
        """What brings each point's light to the unit of its group's mean, the result, and the phase law."""
        factors, calibrated = self._lit.astype(float), self._calibrated
        known = (light[calibrated] > 0) & (self._flux[calibrated] > 0)
        ratios = np.log(self._flux[calibrated][known] / light[calibrated][known])
        # Without the level, which the group's mean settles, so that fluxes may have any unit.
        law = np.linalg.lstsq(self._terms[known], ratios - ratios.sum() / max(len(ratios), 1), rcond=1e-3)[0]
        factors[calibrated] = np.exp(self._terms @ law)
        mean = self._means(light * factors)
        scales = np.where(self._absolute, unit / self._level, factors / np.where(mean > 0, mean, np.inf))
        return scales, scales * light, law

    def _means(self, values: Array) -> Array:
        """For each point, the mean over its group."""
        sums = np.add.reduceat(values[self._order], np.cumsum(self._sizes) - self._sizes)
        return np.asarray((sums.T / self._sizes).T[self._group])
