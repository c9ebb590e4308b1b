"""`[simulator]` for the scene `diffuse-surface`. Lengths are in units of the object's outer radius."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from streamproc.config.section import Section


class Rod(Section):
    centre: tuple[float, float]
    radii: tuple[PositiveFloat, PositiveFloat]
    absorption: NonNegativeFloat
    turn_deg: float = 0.0


class DiffuseSurfaceSettings(Section):
    shape: Literal["cylinder", "triangle", "square", "hexagon"] = "cylinder"
    offset: tuple[float, float] = (0.0, 0.0)
    rods: tuple[Rod, ...] | None = None
    peak_absorption: PositiveFloat = 2.0
    body_absorption: NonNegativeFloat = 0.0
    scattering: float = Field(0.0, ge=0, le=100)
    photons: PositiveInt = 200_000

    field_of_view_deg: float = Field(30.0, ge=1, le=90)
    light_angle_deg: float = Field(60.0, ge=-180, le=180)
    beam_width: float = Field(0.01, ge=0, le=0.2)
    beam_height: float = 0.0
    views: PositiveInt = 240
    pixels: int = Field(256, ge=16)
    rows: int = Field(64, ge=4)
    noise: bool = True
