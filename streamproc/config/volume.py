"""`[volume]`: the region that is reconstructed."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from streamproc.config.section import Section


class VolumeConfig(Section):
    kind: Literal["box", "track"] = "box"
    """A fixed box, or a grid that follows the ground track."""
    voxel: PositiveFloat | None = None
    """The side of a voxel. On a track it is in metres, and by default 1.2 pixels at the reference
    altitude."""

    lower: tuple[float, float, float] | None = None
    """A box's lowest corner, as x, y and z."""
    upper: tuple[float, float, float] | None = None
    """A box's highest corner."""
    shape: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None
    """A box's voxels along x, y and z, in place of `voxel`."""
    length_unit: str = "m"
    """A box's unit, as written to the products."""

    layers: PositiveInt = 64
    """A track's voxels in altitude."""
    top_km: PositiveFloat = 128.0
    """The top of a track's grid, which starts at the ellipsoid."""
    reference_km: PositiveFloat = 87.0
    """The altitude at which a track's cells are measured and views are aligned."""
    width_km: PositiveFloat | None = None
    """A track's width; by default the first views' footprint on the ground, plus 10%."""
    max_zenith_deg: float = Field(70.0, gt=0, lt=85)
    """Rays that are more slanted than this are not used on a track."""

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
