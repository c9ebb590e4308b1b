"""`[model]` for every method on a track, so that changing the method never makes a key unknown."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from streamproc.config.section import Section


class TrackSettings(Section):
    layer_km: PositiveFloat | None = None
    layer_fwhm_km: PositiveFloat = 9.0
    estimate_layer_km: bool = True
    sheets: int = Field(4, ge=1, le=10)
    lambertian: float | None = Field(None, ge=0, le=1)
    smear: bool = True
    self_calibrate: bool = True
    destripe_km: NonNegativeFloat = 22.0
    cloud_top_km: PositiveFloat = 18.0
    background_scale: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    radiance_units: str = "1"
