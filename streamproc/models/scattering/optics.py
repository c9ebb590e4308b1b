"""The directions in which light is followed, and the droplets' phase function in their terms."""

from itertools import count

import numpy as np
from scipy.special import eval_legendre, sph_legendre_p_all

from streamproc.arrays import Array
from streamproc.physics.droplets import SCATTERING_ANGLES_RAD, CloudAtmosphere
from streamproc.projection.simd import LANES


class Optics:
    """Discrete ordinates, real spherical harmonics below degree `streams`, and delta-M scaling.

    `directions` is where light goes: four upward octants, then the reverse of each. A field in
    harmonics ("moments") scatters by a product with `gain`.
    """

    def __init__(self, atmosphere: CloudAtmosphere, streams: int) -> None:
        self.streams = streams
        self.directions, self.weights = _ordinates(streams)
        # Scaled so that even light carries just π through every face; with 8 streams it would be 1% more.
        self.cosines = np.abs(self.directions) * 2 * np.pi / (self.weights @ np.abs(self.directions))
        degrees = np.repeat(np.arange(streams), 2 * np.arange(streams) + 1)
        self.reversal = ((-1.0) ** degrees).astype(np.float32)

        table, cosines = atmosphere.phase_function(), np.cos(SCATTERING_ANGLES_RAD)
        legendre = np.trapezoid(table * eval_legendre(np.arange(streams + 1)[:, None], cosines), -cosines)
        legendre /= legendre[0]
        albedo, peak = atmosphere.single_scattering_albedo, legendre[streams]
        self.extinction_scale = float(1 - albedo * peak)
        self.gain = (albedo * (legendre[degrees] - peak) / self.extinction_scale).astype(np.float32)
        self._first_order = albedo / self.extinction_scale * table / (4 * np.pi)

        harmonics = self.harmonics(self.directions).reshape(2, -1, streams**2)
        self.to_source = np.ascontiguousarray((harmonics * self.gain).transpose(0, 2, 1))
        self.to_moments = (harmonics * self.weights.reshape(2, -1, 1)).astype(np.float32)

    def harmonics(self, directions: Array) -> Array:
        """Orthonormal, indexed [direction, moment]."""
        top = self.streams - 1
        legendre = sph_legendre_p_all(top, top, np.arccos(np.clip(directions[:, 2], -1, 1)))[0]
        turns = np.arange(self.streams)[:, None] * np.arctan2(directions[:, 1], directions[:, 0])
        cosines, sines = np.sqrt(2) * np.cos(turns), np.sqrt(2) * np.sin(turns)
        rows = []
        for degree in range(self.streams):
            orders = slice(1, degree + 1)
            tesseral = legendre[degree, orders]
            rows += [legendre[degree, :1], tesseral * cosines[orders], tesseral * sines[orders]]
        return np.ascontiguousarray(np.concatenate(rows).T, np.float32)

    def first_order(self, cosines: Array) -> Array:
        """The source per unit of sunlight, with the whole phase function (Nakajima and Tanaka's TMS)."""
        angles = np.arccos(np.clip(cosines, -1, 1))
        return np.asarray(np.interp(angles, SCATTERING_ANGLES_RAD, self._first_order))


def _ordinates(streams: int) -> tuple[Array, Array]:
    """Gauss nodes in height times even azimuths, so many that an octant fills whole vectors."""
    heights, weights = (each[streams // 2 :] for each in np.polynomial.legendre.leggauss(streams))
    per_quadrant = next(n for n in count(len(heights)) if n * len(heights) % LANES == 0)
    azimuths = ((np.arange(4 * per_quadrant) + 0.5) * np.pi / (2 * per_quadrant))[:, None]
    across = np.sqrt(1 - heights**2)
    upward = np.stack(np.broadcast_arrays(across * np.cos(azimuths), across * np.sin(azimuths), heights), -1)
    upward = upward.reshape(-1, 3)
    return np.concatenate([upward, -upward]), np.tile(weights, 2 * len(azimuths)) * 2 * np.pi / len(azimuths)
