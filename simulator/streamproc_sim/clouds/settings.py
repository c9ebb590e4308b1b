"""`[simulator]` for `scene = "clouds"`."""

from pathlib import Path
from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from streamproc.config.section import Section
from streamproc.physics.droplets import CloudAtmosphere


class TrueAtmosphere(CloudAtmosphere):
    """The droplets are larger than the model assumes, since a user does not know their size either."""

    effective_radius_um: float = Field(13.0, ge=0.5, le=30)


class CloudsSettings(Section):
    setup: Literal["A", "B", "C", "baseline"] = "A"
    interval_s: PositiveFloat = 10.0
    pixel_m: PositiveFloat = 10.0
    paths_per_pixel: int = Field(4000, ge=64)

    file: Path | None = None
    cell_m: PositiveFloat = 5.0
    correlation_s: PositiveFloat = 35.0
    turbulence: NonNegativeFloat = 1.0
    wind: tuple[float, float] = (4.0, -3.0)

    atmosphere: TrueAtmosphere = TrueAtmosphere()
    surface_albedo: float = Field(0.05, ge=0, le=1)
    sun_zenith_deg: float = Field(58.0, ge=0, le=80)
    sun_azimuth_deg: float = 206.0
