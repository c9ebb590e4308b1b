"""Images of a cloud in air over a Lambertian sea, by backward Monte Carlo."""

from collections.abc import Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import maximum_filter

from streamproc.arrays import Array
from streamproc.jit import map_threads
from streamproc.physics.droplets import SCATTERING_ANGLES_RAD, CloudAtmosphere
from streamproc_sim.clouds.photons import Medium, render_row, sun_depths

_REACH_CELLS = 5
_TABLE = 4096
# Light that has already been scattered has no detail this fine, and the peak would only add noise.
_SMOOTHED_PEAK_RAD = np.radians(20)


class Renderer:
    """`extinction[z, y, x]` is in km⁻¹, `lower` and `cell` are (x, y, z) in metres, and sunlight is 1."""

    def __init__(
        self,
        extinction: Array,
        lower: Array,
        cell: Array,
        sun: Array,
        atmosphere: CloudAtmosphere,
        albedo: float,
    ) -> None:
        air_depth = float(atmosphere.air_depth_above(0.0))
        # Without air, any scale height will do.
        scale_m = 1e3 / float(np.log(air_depth / atmosphere.air_depth_above(1.0))) if air_depth else 1e4
        cells = np.zeros((*extinction.shape, 4), np.float32)
        cells[..., 0] = extinction / 1e3
        altitudes = lower[2] + cell[2] * (np.arange(len(extinction)) + 0.5)
        air = (air_depth * np.exp(-altitudes / scale_m))[:, None, None]
        cells[..., 1] = cells[..., 0] + air / scale_m
        cells[..., 2] = maximum_filter(cells[..., 1], 2 * _REACH_CELLS + 1, mode="nearest")
        cells[..., 3] = (
            sun_depths(np.ascontiguousarray(cells[..., 0]), sun * cell.min() / 2 / cell) * cell.min() / 2
        )
        cells[..., 3] += air / sun[2]

        table, cosines = atmosphere.phase_function(), np.cos(SCATTERING_ANGLES_RAD)
        within = cumulative_trapezoid(table, -cosines, initial=0)
        peak = int(np.searchsorted(SCATTERING_ANGLES_RAD, _SMOOTHED_PEAK_RAD))
        smoothed = np.where(np.arange(len(table)) < peak, within[peak] / (1 - cosines[peak]), table)
        angles = 2 * np.arcsin(np.minimum((np.arange(_TABLE + 1) + 0.5) / _TABLE, 1))
        self._medium = Medium(
            cells=cells,
            lower=_triple(lower),
            cell=_triple(cell),
            upper=_triple(lower + cell * extinction.shape[::-1]),
            reach_m=float(_REACH_CELLS * cell.min()),
            sun=_triple(sun),
            sunward=_triple(sun / cell**2 / np.sum((sun / cell) ** 2)),
            air_depth=air_depth,
            scale_m=scale_m,
            droplet_albedo=atmosphere.single_scattering_albedo,
            surface_albedo=float(albedo),
            phase=np.array([np.interp(angles, SCATTERING_ANGLES_RAD, each) for each in (table, smoothed)]),
            quantiles=np.interp(np.linspace(0, within[-1], _TABLE + 1), within, cosines),
        )

    def image(self, corners: Array, paths: int, seed: Sequence[int]) -> Array:
        """The mean radiance over each pixel. One that cloud fills gets `paths`, and clear sky fewer."""

        def row(index: int) -> Array:
            random = np.random.default_rng([*seed, index])
            return render_row(self._medium, corners[index], corners[index + 1], paths, random)

        return np.array(map_threads(row, range(len(corners) - 1)))


def _triple(values: Array) -> tuple[float, float, float]:
    return float(values[0]), float(values[1]), float(values[2])
