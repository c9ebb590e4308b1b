"""The light of a convex body, which is linear in the areas of its facets, and the fit of those areas."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from streamproc.arrays import Array

# How much more a surface that does not close costs than a measurement that is off by as much.
_CLOSURE_WEIGHT = 10.0


@dataclass(frozen=True, eq=False)
class Point:
    """One measurement. Points with the same `curve` share an unknown scale; without one it is absolute."""

    response: Array
    flux: float
    curve: float | None


def response(normals: Array, observer: Array, sun: Array | None, lambert: float) -> Array:
    """The light from a unit area of each facet of unit brightness. Without a sun, the facets glow.

    No part of a convex body hides or shades another, so facing the observer and the sun is enough.
    """
    seen = np.maximum(normals @ observer, 0)
    if sun is None:
        return np.asarray(seen)
    lit = np.maximum(normals @ sun, 0)
    return np.asarray(seen * lit * (lambert + 2 * (1 - lambert) / np.maximum(seen + lit, 1e-12)))


def fit_areas(
    points: Iterable[Point], normals: Array, roundness: float, start: Array | None, iterations: int
) -> tuple[Array, bool] | None:
    """Non-negative areas of a closed surface, and whether their scale is known. None if all was dark.

    Each curve is compared in units of its mean. That is linear for absolute points, and takes a few
    Gauss-Newton steps for relative ones.
    """
    curves = _by_curve(points)
    if not curves:
        return None
    count, absolute = len(normals), None in curves
    # The unknowns are areas over their mean, so `roundness` has no unit.
    unit = curves[None][1].sum() / curves[None][0].sum() if absolute else 1.0
    prior = roundness * np.eye(count) + (_CLOSURE_WEIGHT / count) ** 2 * normals @ normals.T
    areas = np.ones(count) if start is None else start / start.mean()
    for _ in range(1 if list(curves) == [None] else iterations):
        gram, target = prior.copy(), np.full(count, roundness)
        if not absolute:
            gram, target = gram + 1 / count**2, target + 1 / count
        for curve, (rows, flux) in curves.items():
            wanted = flux / flux.mean()
            if curve is None:
                slopes = rows * (unit / flux.mean())
            elif (mean := (rows @ areas).mean()) > 0:
                shape = rows @ areas / mean
                slopes, wanted = (rows - np.outer(shape, rows.mean(axis=0))) / mean, wanted - shape
            else:
                continue
            gram += slopes.T @ slopes
            target += slopes.T @ wanted
        root = cholesky(gram)
        areas = nnls(root, solve_triangular(root, target, trans="T"), maxiter=30 * count)[0]
    return (areas * unit, absolute) if areas.any() else None


def _by_curve(points: Iterable[Point]) -> dict[float | None, tuple[Array, Array]]:
    """Responses and fluxes of the curves that have any light."""
    groups = defaultdict[float | None, list[Point]](list)
    for point in points:
        groups[point.curve].append(point)
    curves = {
        curve: (np.array([each.response for each in group], float), np.array([each.flux for each in group]))
        for curve, group in groups.items()
    }
    return {curve: (rows, flux) for curve, (rows, flux) in curves.items() if flux.sum() > 0 and rows.any()}
