"""`[volume]`: the region that is reconstructed."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from streamproc.config.section import Section


class VolumeConfig(Section):
    kind: Literal["box", "track"] = "box"
    voxel: PositiveFloat | None = None

    lower: tuple[float, float, float] | None = None
    upper: tuple[float, float, float] | None = None
    shape: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None
    length_unit: str = "m"

    layers: PositiveInt = 64
    top_km: PositiveFloat = 128.0
    reference_km: PositiveFloat = 87.0
    width_km: PositiveFloat | None = None
    max_zenith_deg: float = Field(70.0, gt=0, lt=85)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.lower is None) != (self.upper is None):
            raise ValueError("give both lower and upper")
        if self.lower and self.upper and any(a >= b for a, b in zip(self.lower, self.upper, strict=True)):
            raise ValueError("lower must be below upper on every axis")
        if self.voxel is not None and self.shape is not None:
            raise ValueError("give voxel or shape, not both")
        if self.reference_km >= self.top_km:
            raise ValueError("reference_km must be below top_km")
        return self
