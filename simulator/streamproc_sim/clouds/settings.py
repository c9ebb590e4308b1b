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
    """`A` is three satellites, `B` two of them, `C` an airborne push-broom camera, and `baseline` all of A's
    views at one time."""
    interval_s: PositiveFloat = 10.0
    """The time between a sensor's frames."""
    pixel_m: PositiveFloat = 10.0
    """The size of a pixel at the nadir; 16 in the preset."""
    paths_per_pixel: int = Field(4000, ge=64)
    """The Monte Carlo paths for a pixel full of cloud."""

    file: Path | None = None
    """A large-eddy field, in place of the procedural shape."""
    cell_m: PositiveFloat = 5.0
    """The true cloud's cell; 8 in the preset."""
    correlation_s: PositiveFloat = 35.0
    """The eddies' correlation time."""
    turbulence: NonNegativeFloat = 1.0
    """Scales the eddies; 0 freezes the cloud."""
    wind: tuple[float, float] = (4.0, -3.0)
    """East and north, in metres a second."""

    atmosphere: TrueAtmosphere = TrueAtmosphere()
    """The true droplets and air."""
    surface_albedo: float = Field(0.05, ge=0, le=1)
    """The sea's albedo."""
    sun_zenith_deg: float = Field(58.0, ge=0, le=80)
    """The sun's angle from the zenith."""
    sun_azimuth_deg: float = 206.0
    """The sun's azimuth, clockwise from north."""
