"""What the look of the clouds says of how their brightness changes with the viewing angle.

A slanted ray meets the sides of clouds and misses the gaps between them, so broken clouds brighten toward the
edge of the field, and moonlit ones scatter unevenly. Where crests run along the track, that cannot be told
from the layer's own brightening. But it follows from the clouds' edges and brightness, in shares that the
rest of the map shows. So the prior of the later cloud maps is centred on that.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import fft, ndimage

from streamproc.arrays import Array
from streamproc.models.layers.design import CLOUD, Design
from streamproc.models.layers.spectra import Spectra, group_of

# For each trait of `cloud_traits`, the cloud map that it shows in and how large its share may be.
_MAPS = np.array([1, 2, 2, 2, 2, 2, 1, 1, 1])
_SIGMAS = np.array([0.05, 0.03, 0.02, 0.02, 0.3, 0.3, 1.0, 1.0, 1.0])
# The traits whose shares are the same as a tilt from fore to aft and as a change of the clouds' law, and how
# far each may go beyond what clouds can do.
_TILT, LAW, _SLACK = 0, 1, 0.015
# The trait that differs from left to right.
_SIDE = 2
_SLOPE_KM, _SMOOTHING_KM, _SHORTEST_KM, _EDGE_KM = 3.0, 4.0, 25.0, 25.0


@dataclass(frozen=True, eq=False)
class Shading:
    shares: Array = field(default_factory=lambda: np.zeros(len(_MAPS)))

    def expected(self, traits: Array, terms: int) -> Array:
        """The cloud maps, [column, term, row], that these traits lead one to expect."""
        shares = ((np.arange(terms)[:, None] == _MAPS) * self.shares).astype(np.float32)
        return np.asarray(np.einsum("nj,jcr->cnr", shares, traits))

    def plausible(self, moonlit: float, law_is_learnt: bool) -> Self:
        """Without what is more likely a wrong response, which the shading would otherwise hide.

        Only the `moonlit` share of the clouds' light can differ from fore to aft or from left to right, and
        no clouds dim faster than a Lambertian surface.
        """
        shares = self.shares.copy()
        shares[_TILT] = np.clip(shares[_TILT], -_SLACK - moonlit, _SLACK + moonlit)
        shares[_SIDE] = np.clip(shares[_SIDE], -moonlit, moonlit)
        shares[LAW] = max(shares[LAW], -_SLACK if law_is_learnt else -np.inf)
        return type(self)(shares)

    def learnt(self, traits: Array, found: Array, spectra: Spectra, resolved: Array, taper: Array) -> Self:
        """By generalised least squares on what the solve `found` beyond the expected, [across, map,
        along]."""
        layout, count = spectra.design.layout, len(_MAPS)
        y, x = spectra.across[:, None] / (2 * layout.cols), spectra.along / layout.length
        used = (np.hypot(y, x) < layout.cell_km / _SHORTEST_KM) & (x > 0)
        slopes, curvature = np.zeros(count), np.zeros((count, count))

        def tapered(modes: Array) -> Array:
            return np.asarray(
                fft.idct(fft.irfft(modes, layout.length, norm="ortho"), axis=-2, norm="ortho") * taper
            )

        for term in range(1, min(len(spectra.design.basis), _MAPS.max() + 1)):
            index, own = CLOUD + term, np.flatnonzero(term == _MAPS)
            # Heights put the clouds' curvature in the third map, except where crests run along the track.
            level = spectra.learnt[:, index] * spectra.seen_share[:, index] > 0.7 * spectra.variance[:, index]
            whitening = np.float32((used & (level | (term == 1))) / np.sqrt(spectra.variance[:, index]))
            known = np.sqrt(
                resolved[:, index][np.ix_(group_of(layout.cols), group_of(len(x)))], dtype=np.float32
            )
            modes = fft.dct(fft.rfft(traits[own], norm="ortho"), axis=1, norm="ortho")
            white = tapered(modes * (whitening * known)).reshape(len(own), -1)
            slopes[own] = np.einsum(
                "jp,p->j", white, tapered(found[:, index] * whitening / (known + 0.01)).ravel()
            )
            curvature[np.ix_(own, own)] = np.einsum("jp,kp->jk", white, white)
        prior = np.diag(_SIGMAS**-2)
        return type(self)(self.shares + np.linalg.solve(prior + curvature, slopes - prior @ self.shares))


def cloud_traits(design: Design, values: Array, weight: Array, below: float) -> Array:
    """[trait, column, row], from the plain mean of samples that hold only the clouds, less those uniformly
    `below`.

    They are the brightness twice, that times tan ζ across the track and times its square, how sharp the edges
    are along and across, and the slope along the track: plain, times the brightness, and times the height.
    """
    layout, per_cell = design.layout, _SLOPE_KM / design.layout.cell_km
    clouds, lag, total, _ = design.line_fit(CLOUD, values, weight)
    seen = total > 0.02 * total.max()
    across, along = np.gradient(clouds) * (ndimage.minimum_filter(seen, 3) * np.float32(per_cell))
    # The noise alone makes edges too.
    noise = 0.5 * per_cell**2 / np.maximum(total, np.float32(0.02 * total.max() + 1e-20))
    edges = [np.sqrt(np.maximum(each**2 - noise, 0)) for each in (along, across)]
    edges = [np.where(seen, each, each[seen].mean() if seen.any() else 0) for each in edges]

    # An edge lags by its height, which its fine detail shows without any help from the large scales.
    side = max(int(_EDGE_KM / layout.cell_km) // 2 * 2 + 1, 3)
    sharp, lag = (each - ndimage.uniform_filter1d(each, side) for each in (along, lag))
    both, own = ndimage.uniform_filter(np.array([sharp * lag, sharp * sharp]), 3, axes=(1, 2))
    lagging = (
        along * both / (own + 2 * noise) * np.float32(design.basis[1] * design.shares @ layout.tan_along)
    )
    relative = clouds / np.float32(clouds[seen].std() + 1e-9 if seen.any() else 1)

    maps = np.array(
        [clouds + below * design.mean_law[:, None], *edges, along, along * relative, lagging], np.float32
    )
    clouds, *others = ndimage.gaussian_filter(maps, _SMOOTHING_KM / layout.cell_km, axes=(1, 2), truncate=2.5)
    tangents = np.clip(layout.tan_across, -1.5, 1.5).astype(np.float32)[:, None]
    return np.array([clouds, clouds, clouds * tangents, clouds * (tangents**2 - 1 / 3), *others])
