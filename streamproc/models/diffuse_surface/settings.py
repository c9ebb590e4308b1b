"""`[model]` for the method `diffuse-surface`."""

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from streamproc.config.section import Section


class DiffuseSurfaceSettings(Section):
    light_angle_deg: float | None = Field(None, ge=-180, le=180)
    pairing_tolerance_deg: float = Field(0.1, gt=0, le=180)
    allowed_vetoes: NonNegativeInt = 0
    max_exit_angle_deg: float = Field(85.0, gt=0, le=90)
    angles: int = Field(180, ge=4, le=2048)
    tv: PositiveFloat = 3.0
    model_error: NonNegativeFloat = 0.03
