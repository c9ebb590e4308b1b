"""The forward model of one cloud at one time, and the exact gradient of a cost on its pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc.models.scattering import path_kernels as kernels
from streamproc.models.scattering.domain import Attenuation, Domain
from streamproc.models.scattering.optics import Optics
from streamproc.models.scattering.sight import LinesOfSight, Sunbeam
from streamproc.models.scattering.sky import Sky
from streamproc.models.scattering.transport import Convergence, Transport

# A line search compares costs closely, but a rough gradient still points downhill.
_ADJOINT_SLACK = 10


class Lighting:
    """A domain under a sky. It remembers its last solutions, from which the next ones start."""

    def __init__(
        self,
        domain: Domain,
        optics: Optics,
        sky: Sky,
        tolerance: float,
        previous: "Lighting | None" = None,
        convergence: Convergence | None = None,
    ) -> None:
        self.domain, self.optics, self.sky, self.tolerance = domain, optics, sky, tolerance
        self.convergence = convergence or Convergence()
        self.sunbeam = Sunbeam.of(domain, sky.sun)
        self.sun_moments = optics.harmonics(-sky.sun[None])[0]
        self.forward_start: Array | None = None
        self.adjoint_start: Array | None = None
        if previous is not None:
            self.forward_start = self._moved(previous.forward_start, previous.domain)
            self.adjoint_start = self._moved(previous.adjoint_start, previous.domain)

    def _moved(self, unknowns: Array | None, old: Domain) -> Array | None:
        """A solution on another support of the same grid. Its first part is the cells' moments."""
        if unknowns is None:
            return None
        new, count = self.domain, self.optics.streams**2
        moments = np.zeros((new.cells, count), np.float32)
        kept = unknowns[: old.cells * count].reshape(-1, count)[new.support[old.support]]
        moments[old.support[new.support]] = kept
        return np.concatenate([moments.ravel(), unknowns[old.cells * count :]])


@dataclass(frozen=True, eq=False)
class Rendering:
    """The `radiance` of a sight's pixels per unit of solar irradiance, and what its gradient needs."""

    sight: LinesOfSight
    radiance: Array
    through: Attenuation
    shade: Attenuation
    sources: Array
    behind: Array


class LitCloud:
    """Making one solves the radiative transfer. `extinction` is in km⁻¹, on the domain's cells."""

    def __init__(self, lighting: Lighting, extinction: Array, threaded: bool = True) -> None:
        self._lighting = lighting
        sky, optics, beam = lighting.sky, lighting.optics, lighting.sunbeam
        self._extinction = (extinction * optics.extinction_scale).astype(np.float32)
        self._sun = Attenuation(beam.paths, self._extinction)
        reach = np.bincount(beam.paths.cells, self._sun.reach, len(extinction))
        sunlight = (sky.sunlight * reach / beam.km_per_cell).astype(np.float32)
        self.sun_transmittance = float(self._sun.transmittance.mean())

        self._beam = np.outer(sunlight, lighting.sun_moments)
        reflection = sky.incoming[2:] if sky.coupled else None
        self._transport = Transport(lighting.domain, optics, reflection, threaded)
        entering = sky.incoming[0] + (self.sun_transmittance * sky.incoming[1] if sky.coupled else 0)
        self.field = self._transport.solve(
            self._extinction, self._beam, entering, lighting.tolerance, lighting.forward_start
        )
        lighting.forward_start = lighting.convergence.restart_from(self.field)
        self._inputs = np.r_[1.0, self.sun_transmittance, self.field.leaving][: len(sky.incoming)]
        self._light = np.column_stack([self.field.moments * optics.gain, sunlight])
        self._emission = self._light * self._extinction[:, None]

    def render(self, sight: LinesOfSight) -> Rendering:
        paths, backdrop, rays = sight.paths, sight.backdrop, (len(sight.pixels), _rays_per_pixel(sight))
        through, shade = Attenuation(paths, self._extinction), Attenuation(sight.shade, self._extinction)
        sources = np.empty(len(paths.cells), np.float32)
        cloud = kernels.gather(paths.starts, paths.cells, through.reach, self._emission, sight.basis, sources)
        ground = backdrop.sunlit_ground[:, None] * shade.transmittance.reshape(rays)
        behind = (backdrop.back @ self._inputs)[:, None] + ground
        leaving = cloud.reshape(rays) + through.transmittance.reshape(rays) * behind
        radiance = backdrop.front @ self._inputs + backdrop.clear_front * leaving.mean(axis=1)
        return Rendering(sight, radiance, through, shade, sources, behind)

    def gradient(self, renderings: Sequence[Rendering], by_radiance: Sequence[Array]) -> Array:
        """A cost's derivative by the extinction, given that by the radiance of each rendering."""
        lighting = self._lighting
        gradient = np.zeros_like(self._extinction)
        by_emission, by_inputs = np.zeros_like(self._emission), np.zeros_like(self._inputs)
        for rendering, by_pixel in zip(renderings, by_radiance, strict=True):
            by_inputs += _back_along_sight(rendering, by_pixel, by_emission, gradient)
        gradient += np.einsum("cm,cm->c", by_emission, self._light)

        scattered, extinguished, by_through = self._back_through_field(by_emission[:, :-1], by_inputs)
        gradient += np.einsum("cm,cm->c", scattered, self.field.moments + self._beam) - extinguished
        by_sunlight = self._extinction * (by_emission[:, -1] + scattered @ lighting.sun_moments)
        beam, rays = lighting.sunbeam, len(self._sun.transmittance)
        by_reach = (lighting.sky.sunlight * by_sunlight / beam.km_per_cell)[beam.paths.cells]
        self._sun.pull_back(by_reach, np.full(rays, by_through / rays), gradient)
        return gradient * lighting.optics.extinction_scale

    def _back_through_field(self, by_emission: Array, by_inputs: Array) -> tuple[Array, Array, float]:
        """The adjoint solve: the residuals shine from the cameras into the cloud.

        Returns what each moment of light is worth once scattered, what the light that a cell takes out of
        the field was worth, and what the mean transmittance of the sunbeam is worth.
        """
        lighting = self._lighting
        optics, sky, domain = lighting.optics, lighting.sky, lighting.domain
        half = len(optics.weights) // 2
        face_flux = optics.weights * optics.cosines[:, 2] * domain.index[0].size
        face_flux /= domain.voxel[2] * domain.km_per_unit
        entering = np.roll(by_inputs[2:] / face_flux, half) if sky.coupled else np.zeros(2 * half)
        adjoint = self._transport.solve(
            self._extinction,
            by_emission * optics.reversal,
            entering,
            lighting.tolerance * _ADJOINT_SLACK,
            lighting.adjoint_start,
        )
        lighting.adjoint_start = lighting.convergence.restart_from(adjoint)
        weights = optics.weights[:half].astype(np.float32)
        up, down = self.field.radiance
        extinguished = (up * adjoint.radiance[1] + down * adjoint.radiance[0]) @ weights
        by_through = 0.0
        if sky.coupled:
            by_through = by_inputs[1] + (np.roll(adjoint.leaving, half) * face_flux) @ sky.incoming[1]
        return adjoint.moments * (optics.reversal * optics.gain), extinguished, float(by_through)


def _rays_per_pixel(sight: LinesOfSight) -> int:
    return (len(sight.paths.starts) - 1) // len(sight.pixels) if len(sight.pixels) else 1


def _back_along_sight(rendering: Rendering, by_pixel: Array, by_emission: Array, gradient: Array) -> Array:
    """Add to `by_emission` and `gradient`, and return the derivative by the sky's inputs."""
    sight, through, rays = rendering.sight, rendering.through, _rays_per_pixel(rendering.sight)
    paths, backdrop = sight.paths, sight.backdrop
    by_ray = np.repeat(by_pixel * backdrop.clear_front / rays, rays).astype(np.float32)
    kernels.scatter(paths.starts, paths.cells, through.reach, sight.basis, by_ray, by_emission)
    by_reach = rendering.sources * np.repeat(by_ray, np.diff(paths.starts))
    through.pull_back(by_reach, by_ray * rendering.behind.ravel(), gradient)
    by_behind = by_ray * through.transmittance
    by_shade = by_behind * np.repeat(backdrop.sunlit_ground, rays)
    rendering.shade.pull_back(np.zeros_like(rendering.shade.reach), by_shade, gradient)
    return np.asarray(by_pixel @ backdrop.front + by_behind.reshape(-1, rays).sum(axis=1) @ backdrop.back)
