"""What surrounds the cloud: plane-parallel air over a Lambertian surface, in sunlight of unit irradiance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from streamproc.arrays import Array
from streamproc.models.scattering.optics import Optics

_LAYERS = 6
_MAX_ORDERS = 200
_TOLERANCE = 1e-7
# A level ray would cross an endless length of flat air.
_MIN_COSINE = 0.03


@dataclass(frozen=True, eq=False)
class Backdrop:
    """The sky along each line of sight. `front` and `back` have a column for each of the sky's inputs.

    A pixel is `front + clear_front × (cloud + its transmittance × (back + sunlit_ground × unshaded))`.
    """

    front: Array
    clear_front: Array
    back: Array
    sunlit_ground: Array

    def without_cloud(self) -> Array:
        """For a sky that is not coupled."""
        return np.asarray(self.front[:, 0] + self.clear_front * (self.back[:, 0] + self.sunlit_ground))


class Sky:
    """Solved by successive orders. The cloud lies at optical depth `level`, with `_LAYERS` on each side.

    Everything is linear in the sky's inputs. Around an isolated cloud the one input is the sun. An endless
    cloud is `coupled`: then the sunlight that it lets through, and the mean radiance that leaves it along
    each ordinate, are inputs too. `incoming[input, ordinate]` is the radiance that arrives at the cloud.
    """

    def __init__(
        self, optics: Optics, sun: Array, level: float, depth: float, albedo: float, coupled: bool = False
    ) -> None:
        self.sun, self.coupled = sun, coupled
        self.sunlight = float(np.exp(-level / sun[2]))
        self._level, self._depth = level, depth
        self._sunlit_ground = albedo / np.pi * sun[2] * np.exp(-depth / sun[2])
        self._edges = np.interp(np.arange(2 * _LAYERS + 1) / _LAYERS, [0, 1, 2], [0, level, depth])

        ways, half = optics.directions, len(optics.directions) // 2
        inputs = np.eye(2 + 2 * half if coupled else 1)
        above, below, leaving = inputs[:, 0], inputs[:, int(coupled)], inputs[:, 2:]
        thickness = np.diff(self._edges)
        beam = np.exp(-self._edges[:-1] / sun[2]) * exprel(-thickness / sun[2])
        beam = beam * np.repeat([above, below], _LAYERS, axis=0).T
        slant = thickness[:, None] / ways[:half, 2]
        passed, mean = np.exp(-slant), exprel(-slant)
        flux_weights = optics.weights[:half] * ways[:half, 2]
        pairs, rayleigh = _pairs(ways[:half]) * optics.weights[:half, None], _rayleigh(ways[:half])

        # Rayleigh scattering needs only the second moments of the radiance, and is the same both ways.
        direct = beam[..., None] * _pairs(sun[None])
        self._moments, self.incoming = direct, np.zeros((len(inputs), 2 * half))
        for _ in range(_MAX_ORDERS):
            source = self._moments @ rayleigh.T
            both_ways, radiance = 2 * source, np.zeros((len(inputs), half))
            for downward in (True, False):
                side = slice(half, None) if downward else slice(half)
                for step, layer in enumerate(range(2 * _LAYERS)[:: 1 if downward else -1]):
                    if step == _LAYERS:
                        self.incoming[:, side] = radiance
                        radiance = leaving[:, side] if coupled else radiance
                    excess = radiance - source[:, layer]
                    both_ways[:, layer] += excess * mean[layer]
                    radiance = source[:, layer] + excess * passed[layer]
                if downward:
                    self._ground = albedo * radiance @ flux_weights / flux_weights.sum()
                    radiance = np.outer(self._ground + self._sunlit_ground * below, np.ones(half))
            before, self._moments = self._moments, direct + both_ways @ pairs
            if np.abs(self._moments - before).max() < _TOLERANCE:
                break

    def along(self, depths: Array, directions: Array) -> Backdrop:
        """For cameras under these optical depths of air that look in these directions."""
        down = directions[:, 2] < 0
        cosines = np.maximum(np.abs(directions[:, 2]), _MIN_COSINE)
        start, end = np.minimum(depths, self._depth), np.where(down, self._depth, 0.0)
        cloud = np.clip(self._level, np.minimum(start, end), np.maximum(start, end))
        rayleigh, moments = _rayleigh(directions), self._moments.reshape(len(self._moments), -1)

        def glow(near: Array, far: Array) -> Array:
            edges = np.clip(self._edges, np.minimum(near, far)[:, None], np.maximum(near, far)[:, None])
            shares = np.abs(np.diff(np.exp(-np.abs(edges - near[:, None]) / cosines[:, None])))
            return np.asarray(
                (shares[..., None] * rayleigh[:, None]).reshape(-1, moments.shape[1]) @ moments.T
            )

        ground_seen = down * np.exp(-np.abs(end - cloud) / cosines)
        return Backdrop(
            glow(start, cloud),
            np.exp(-np.abs(cloud - start) / cosines),
            glow(cloud, end) + np.outer(ground_seen, self._ground),
            ground_seen * self._sunlit_ground,
        )


def _pairs(directions: Array) -> Array:
    return np.asarray((directions[:, :, None] * directions[:, None, :]).reshape(-1, 9))


def _rayleigh(directions: Array) -> Array:
    """Takes second moments to the source in each direction: the phase function is ¾(1 + cos²)."""
    return np.asarray(3 / (16 * np.pi) * (np.eye(3).ravel() + _pairs(directions)))
