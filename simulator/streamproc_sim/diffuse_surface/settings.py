"""`[simulator]` for the scene `diffuse-surface`. Lengths are in units of the object's outer radius."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from streamproc.config.section import Section


class Rod(Section):
    centre: tuple[float, float]
    """Its x and y."""
    radii: tuple[PositiveFloat, PositiveFloat]
    """Its two half axes."""
    absorption: NonNegativeFloat
    """Its absorption per length."""
    turn_deg: float = 0.0
    """The turn of its axes."""


class DiffuseSurfaceSettings(Section):
    shape: Literal["cylinder", "triangle", "square", "hexagon"] = "cylinder"
    """The tube's cross-section."""
    offset: tuple[float, float] = (0.0, 0.0)
    """Its place relative to the stage's axis."""
    rods: tuple[Rod, ...] | None = None
    """A list of elliptical rods; by default six random ones."""
    peak_absorption: PositiveFloat = 2.0
    """That of the darkest random rod. The others have at least a quarter of it."""
    body_absorption: NonNegativeFloat = 0.0
    """The absorption between the rods, in the target only."""
    scattering: float = Field(0.0, ge=0, le=100)
    """The scattering coefficient in target and reference."""
    photons: PositiveInt = 200_000
    """The photons that are traced for each position."""

    field_of_view_deg: float = Field(30.0, ge=1, le=90)
    """The angle F that the tube fills."""
    light_angle_deg: float = Field(60.0, ge=-180, le=180)
    """The light angle θ."""
    beam_width: float = Field(0.01, ge=0, le=0.2)
    """The beam's width."""
    beam_height: float = 0.0
    """The beam's z."""
    views: PositiveInt = 240
    """The positions in a turn."""
    pixels: int = Field(256, ge=16)
    """The image's width."""
    rows: int = Field(64, ge=4)
    """The image's height."""
    noise: bool = True
    """Whether there is shot and read noise."""
