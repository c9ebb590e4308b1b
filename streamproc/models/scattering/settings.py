"""`[model]` for `solver.method = "scattering"`."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from streamproc.config.section import Section
from streamproc.physics.droplets import CloudAtmosphere


class ScatteringSettings(Section):
    atmosphere: CloudAtmosphere = CloudAtmosphere()
    """The droplets and the air."""
    solar_irradiance: PositiveFloat = 1.0
    """The irradiance above the atmosphere, normal to the beam, in the unit of the frames' radiance times
    steradians."""
    sun: tuple[float, float, float] | None = None
    """A vector toward the sun, for frames that carry none."""
    ground_z: float = 0.0
    """The surface's altitude."""
    surface_albedo: float | None = Field(None, ge=0, le=1)
    """The surface's albedo; by default it is estimated."""
    sides: Literal["open", "periodic"] = "open"
    """Whether the box stands alone or repeats sideways."""

    wind: tuple[float, float] | None = None
    """The cloud's drift along x and y, in units a second; by default it is estimated."""
    cloud_z: float | None = None
    """The altitude of the cloud's centre; by default it is estimated."""
    cloud_contrast: PositiveFloat = 0.01
    """The least difference in reflectivity from clear sky that is cloud. Noise and surface texture raise
    it."""
    carving_tolerance: float = Field(0.15, ge=0, le=1)
    """A cell stays if at most this share of the views within 65 s of some time saw through it. 1 keeps
    all."""

    streams: Literal[4, 8, 12, 16, 24, 32] = 8
    """The number of zenith angles. 8 gives 128 ordinates, and 16 gives 512."""
    tolerance: float = Field(1e-3, ge=1e-6, le=0.01)
    """The relative residual at which a radiance solve stops."""
    rays_per_pixel_side: int = Field(2, ge=1, le=8)
    """The rays along each side of a pixel."""

    max_extinction_per_km: PositiveFloat = 300.0
    """The upper bound of the extinction."""
    smoothness: NonNegativeFloat = 1.0
    """Scales the penalty on roughness. Raise it for noisy images; 0 is plain least squares."""
    static_iterations: NonNegativeInt = 10
    """Iterations with a single state, before the `solver.iterations` in 4D."""
    iterations_per_view: PositiveInt = 2
    """Iterations for each new view, or fewer when the daemon is behind."""
    leave_out: dict[str, tuple[NonNegativeInt, ...]] = Field(default_factory=dict)
    """Views to predict but not fit: `{ sensor = [3] }` is that sensor's fourth."""
