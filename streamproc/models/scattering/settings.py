"""`[model]` for `solver.method = "scattering"`."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from streamproc.config.section import Section
from streamproc.physics.droplets import CloudAtmosphere


class ScatteringSettings(Section):
    atmosphere: CloudAtmosphere = CloudAtmosphere()
    solar_irradiance: PositiveFloat = 1.0
    sun: tuple[float, float, float] | None = None
    ground_z: float = 0.0
    surface_albedo: float | None = Field(None, ge=0, le=1)
    sides: Literal["open", "periodic"] = "open"

    wind: tuple[float, float] | None = None
    cloud_z: float | None = None
    cloud_contrast: PositiveFloat = 0.01
    carving_tolerance: float = Field(0.15, ge=0, le=1)

    streams: Literal[4, 8, 12, 16, 24, 32] = 8
    tolerance: float = Field(1e-3, ge=1e-6, le=0.01)
    rays_per_pixel_side: int = Field(2, ge=1, le=8)

    max_extinction_per_km: PositiveFloat = 300.0
    smoothness: NonNegativeFloat = 1.0
    static_iterations: NonNegativeInt = 10
    iterations_per_view: PositiveInt = 2
    leave_out: dict[str, tuple[NonNegativeInt, ...]] = Field(default_factory=dict)
