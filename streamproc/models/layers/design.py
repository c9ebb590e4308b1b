"""What the samples of one band are made of: the layer, the clouds beneath it and the glow of the sky.

    sample = layer(r) + law(ζ) · Σ_n φ_n(tan ζ) · cloud_n(r + shift) + cos ζ · glow_0(t) + glow_1(t) + pattern

The φ_n are orthogonal polynomials in the viewing angle. The first cloud map is the clouds' mean brightness.
The others hold whatever changes with the angle, be it height, hidden sides or the way they scatter. The glow
changes with the time t: one map is the same in every direction, and the other brightens with the slant as
thin air does.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.models.layers.bins import Layout, Samples
from streamproc.projection.layer_fit.shift_sum import ShiftSum, adjoint

# The first map of each kind.
LAYER, CLOUD, GLOW = 0, 1, -2


@dataclass(frozen=True, eq=False)
class Design:
    """`basis[n, bin]` is φ_n, orthonormal under `shares[bin]`. Cloud maps are in units of
    `mean_law[column]`."""

    layout: Layout
    operator: ShiftSum
    basis: Array
    shares: Array
    law: Array
    mean_law: Array

    @classmethod
    def of(cls, layout: Layout, samples: Samples, terms: int, lambertian: float, lead: Self | None) -> Self:
        """A band that follows a `lead` shares its basis."""
        by_row = samples.weight.sum(axis=0)
        seen = by_row > 0
        spans = np.column_stack([seen.argmax(axis=1), layout.rows - seen[:, ::-1].argmax(axis=1)])
        spans[~seen.any(axis=1)] = 0
        law = 1 + lambertian * (samples.cos_zenith - 1)
        if lead:
            basis, shares, mean_law = lead.basis, lead.shares, lead.mean_law
        else:
            shares = by_row.sum(axis=1, dtype=float) / np.maximum(np.diff(spans)[:, 0], 1)
            shares = shares + 1e-6 * (shares.max() or 1)
            shares /= shares.sum()
            basis = _polynomials(layout.tan_along, shares, terms)
            # Smooth across the track, or the cloud maps would get the ripple of the image's edge.
            nominal = 1 / np.sqrt(1 + layout.tan_across[:, None] ** 2 + layout.tan_along**2)
            mean_law = (1 + lambertian * (nominal - 1)) @ shares
        clouds = (law / mean_law[:, None])[:, None] * basis
        ones = np.ones_like(law)[:, None]
        gains = np.concatenate([ones, clouds, samples.cos_zenith[:, None], ones], axis=1)

        behind = -np.rint(layout.eye_rows).astype(int)
        behind -= (spans[:, 0] + behind)[seen.any(axis=1)].min(initial=layout.rows)
        glow = np.clip(behind, -spans[:, 0], layout.length - spans[:, 1])
        offsets = np.array([0 * glow + layout.margin, *[layout.shifts + layout.margin] * terms, glow, glow])
        return cls(layout, ShiftSum(gains.astype(np.float32), offsets, spans), basis, shares, law, mean_law)

    def only(self, terms: list[int], factor: Array | float = 1.0) -> ShiftSum:
        """The operator of some of the maps, with each bin's gain times `factor`."""
        gains, offsets, spans = self.operator
        return ShiftSum(np.ascontiguousarray(gains[:, terms] * factor, np.float32), offsets[terms], spans)

    def line_fit(self, which: int, values: Array, weight: Array) -> tuple[Array, Array, Array, Array]:
        """In each cell of one map: the samples' mean, their slope against tan ζ, and the weights of those
        two."""
        length, powers = self.layout.length, self.layout.tan_along ** np.arange(3)[:, None]
        sums, moment = adjoint(self.only([which] * 2, powers[:2]), values, length, weight)[0].swapaxes(0, 1)
        squared = self.only([which] * 3, powers * self.operator.gains[:, which, None])
        total, first, second = adjoint(squared, weight, length)[0].swapaxes(0, 1)
        padded = total + np.float32(2e-3 * total.max() + 1e-20)
        spread = np.maximum(second - first * first / padded, 0)
        slope = (moment - first / padded * sums) / (spread + np.float32(0.02 * spread.max() + 1e-20))
        return sums / padded, slope, total, spread

    def moments(self, totals: Array) -> tuple[Array, Array, Array]:
        """Σ w, Σ w·g and Σ w·g·g in each bin of a typical column, from weights w[column, bin]."""
        by_col, gains = totals.sum(axis=1, dtype=float), self.operator.gains.astype(float)
        weights = totals * (by_col @ by_col) / max(by_col.sum() ** 2, 1e-300)
        weighted = (gains * weights[:, None]).transpose(2, 1, 0)
        return weights.sum(axis=0), weighted.sum(axis=2), weighted @ gains.transpose(2, 0, 1)

    def curvature(self, second_moments: Array, modes: Array) -> Array:
        """AᵀWA, [mode along the track, map, map], if every row had the weights of these moments."""
        phases = np.exp(2j * np.pi * modes[:, None, None] * self.operator.offsets.T / self.layout.length)
        return np.asarray(np.einsum("kbf,bfg,kbg->kfg", phases.conj(), second_moments, phases))


def _polynomials(tangents: Array, shares: Array, terms: int) -> Array:
    """Those of a higher degree than the bins can hold are zero."""
    centred = (tangents - shares @ tangents) / (np.ptp(tangents) or 1)
    held = min(terms, len(tangents))
    q, r = np.linalg.qr(np.sqrt(shares)[:, None] * np.vander(centred, held, increasing=True))
    return np.pad((q * np.sign(np.diag(r))).T / np.sqrt(shares), ((0, terms - held), (0, 0)))
