"""`[model]` for the methods `occlusion` and `lightcurve`."""

from pathlib import Path

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from streamproc.config.section import Section


class OcclusionSettings(Section):
    pull: NonNegativeFloat = 1e-4
    smoothing: NonNegativeFloat = 2e-4
    compactness: NonNegativeFloat = 0.04
    background: NonNegativeFloat = 0.0
    surroundings: bool | None = None
    transmission_file: Path | None = None
    steps: PositiveInt = 250
    steps_per_frame: PositiveInt = 3
    rays_per_view: PositiveInt = 40_000
    leave_out: tuple[NonNegativeInt, ...] = ()


class LightcurveSettings(Section):
    brightness: PositiveFloat = 1.0
    lambert: float = Field(0.15, ge=0, le=1)
    roundness: float = Field(3e-6, ge=1e-9)
    facets: int = Field(400, ge=12, le=2000)
