"""Clouds with known answers, for the tests and for benchmarks/clouds.py."""

import numpy as np

from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Parallel
from streamproc.models.scattering.lighting import Lighting, LitCloud
from streamproc.models.scattering.settings import ScatteringSettings
from streamproc.models.scattering.sight import LinesOfSight
from streamproc.models.scattering.world import World
from streamproc.physics.droplets import SCATTERING_ANGLES_RAD

STEP_EXPERIMENTS = {1: (0, 1.0), 2: (60, 1.0), 4: (60, 0.99)}


def direction(zenith_deg, azimuth_deg):
    zenith, azimuth = np.radians([zenith_deg, azimuth_deg])
    return np.array([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)])


class Bench:
    """A box of cloud, in kilometres, that can be looked at from any direction."""

    def __init__(self, shape, voxel, sun, base_km=0.0, albedo=0.0, support=None, **settings):
        self.grid = BoxGrid(np.array([0, 0, base_km]), np.array(voxel), shape, 1.0, "km")
        self.world = World(self.grid, ScatteringSettings.parse({"tolerance": 1e-6} | settings))
        self.domain = self.world.domain(np.ones(shape, bool) if support is None else support)
        self.sky = self.world.sky(sun, albedo, self.world.periodic)
        self.lighting = Lighting(self.domain, self.world.optics, self.sky, self.world.settings.tolerance)

    def lit(self, extinction):
        return LitCloud(self.lighting, extinction[self.domain.support])

    def sight(self, toward_camera, shape, pixel):
        """Pixels that tile the face through which the light leaves, from its corner."""
        x, y, z = toward_camera
        corner = np.array([pixel[0] / 2, pixel[1] / 2, (self.grid.upper if z > 0 else self.grid.lower)[2]])
        R = np.array([[1, 0, 0], [0, 1, 0], [-x, -y, -z]])
        camera = Parallel(np.diag([1 / pixel[0], 1 / pixel[1], 1]), R, corner, shape)
        return LinesOfSight.of(self.world, self.domain, self.sky, camera, np.ones(shape, bool), shadow=True)

    def reflectivity(self, cloud, toward_camera, columns=1):
        sight = self.sight(toward_camera, (1, columns), self.domain.extent[:2] / [columns, 1])
        return cloud.render(sight).radiance * np.pi / self.sky.sun[2]

    def fluxes(self, cloud):
        """Mean albedo and transmittance."""
        optics = self.world.optics
        flux = cloud.field.leaving * optics.weights * optics.cosines[:, 2] / self.sky.sun[2]
        up, down = flux.reshape(2, -1).sum(axis=1)
        return up, down + cloud.sun_transmittance


def step_cloud(experiment, streams, refinement=2):
    """I3RC case 1: mean R and T, and the reflectivities of the 32 columns, by the names of its files."""
    zenith_deg, albedo = STEP_EXPERIMENTS[experiment]
    nz, nx = 25 * refinement, 32 * refinement
    atmosphere = {"asymmetry": 0.85, "air": False, "single_scattering_albedo": albedo}
    bench = Bench(
        (nz, 1, nx),
        (0.5 / nx, 0.5, 0.25 / nz),
        direction(zenith_deg, 180),
        sides="periodic",
        streams=streams,
        atmosphere=atmosphere,
        rays_per_pixel_side=2 * refinement,
    )
    cloud = bench.lit(np.tile(np.repeat([2 / 0.25, 18 / 0.25], nx // 2), (nz, 1, 1)))
    views = {"Iu": (0, 0), "I601": (60, 0), "I602": (60, 180), "Id": (180, 0)}
    found = {name: bench.reflectivity(cloud, direction(*view), 32) for name, view in views.items()}
    return found | dict(zip("RT", bench.fluxes(cloud), strict=True))


def step_cloud_errors(data, experiment, streams):
    """For each quantity with a consensus: the relative error of its mean, and the RMS one of its columns."""
    errors = {}
    for name, found in step_cloud(experiment, streams).items():
        path = data / "clouds" / "i3rc-step" / f"I3RC_cons_res_case1_exp{experiment}_{name}.txt"
        if path.exists():
            consensus = np.loadtxt(path)
            columns = np.sqrt(np.mean((found / consensus - 1) ** 2)) if np.ndim(found) else None
            errors[name] = np.mean(found) / consensus.mean() - 1, columns
    return errors


# Optical depth, the sun's zenith angle, the surface's albedo and the atmosphere.
SLABS = {
    "thick": (10, 30, 0.05, {"asymmetry": 0.85}),
    "thin": (1, 30, 0.3, {"asymmetry": 0.85}),
    "mie": (4, 55, 0.1, {"phase": "mie"}),
    "blue": (20, 30, 0.3, {"asymmetry": 0.85, "wavelength_nm": 450, "single_scattering_albedo": 0.99}),
}
SLAB_VIEWS = [(zenith, azimuth) for zenith in (60, 40, 20) for azimuth in (0, 90, 180)]


def slab(case, streams):
    """Reflectivities of an endless layer from 1 to 1.2 km at `SLAB_VIEWS`: ours, and CDISORT's."""
    (depth, sun_zenith_deg, albedo, atmosphere), layers = SLABS[case], 60
    bench = Bench(
        (layers, 1, 1),
        (1.0, 1.0, 0.2 / layers),
        direction(sun_zenith_deg, 180),
        base_km=1.0,
        albedo=albedo,
        sides="periodic",
        streams=streams,
        atmosphere=atmosphere,
    )
    cloud = bench.lit(np.full((layers, 1, 1), depth / 0.2))
    ours = np.concatenate([bench.reflectivity(cloud, direction(*view)) for view in SLAB_VIEWS])
    return ours, disort(bench.world.settings.atmosphere, depth, sun_zenith_deg, albedo)


def disort(atmosphere, depth, sun_zenith_deg, albedo):
    """With 48 streams, and with the air inside the layer mixed into it."""
    import nanodisort

    moments = 700
    cosines, weights = np.polynomial.legendre.leggauss(1000)
    phase = np.interp(np.arccos(cosines), SCATTERING_ANGLES_RAD, atmosphere.phase_function())
    droplets = (phase * weights) @ np.polynomial.legendre.legvander(cosines, moments)
    rayleigh = np.r_[1, 0, 0.1, np.zeros(moments - 2)]
    air = np.diff(atmosphere.air_depth_above(np.array([np.inf, 1.2, 1.0, 0.0]))) + 1e-9
    scattering = depth * atmosphere.single_scattering_albedo
    mixed = (scattering * droplets / droplets[0] + air[1] * rayleigh) / (scattering + air[1])

    state = nanodisort.DisortState()
    state.nstr, state.nlyr, state.nmom, state.ntau, state.numu, state.nphi = 48, 3, moments, 1, 3, 3
    state.usrtau = state.usrang = state.lamber = state.quiet = True
    state.intensity_correction = state.old_intensity_correction = True
    state.allocate()
    state.dtauc = air + np.array([0, depth, 0])
    state.ssalb = np.array([1, (scattering + air[1]) / (depth + air[1]), 1]) * (1 - 1e-8)
    state.pmom = np.asfortranarray(np.stack([rayleigh, mixed, rayleigh], axis=1))
    state.utau, state.umu = np.zeros(1), np.cos(np.radians([60, 40, 20]))
    state.phi = np.array([0.0, 90, 180])
    state.fbeam, state.umu0, state.phi0, state.albedo = 1.0, np.cos(np.radians(sun_zenith_deg)), 0.0, albedo
    state.solve()
    return np.asarray(state.uu)[:, 0, :].ravel() * np.pi / state.umu0
