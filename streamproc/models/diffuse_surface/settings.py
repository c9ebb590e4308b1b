"""`[model]` for the method `diffuse-surface`."""

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from streamproc.config.section import Section


class DiffuseSurfaceSettings(Section):
    light_angle_deg: float | None = Field(None, ge=-180, le=180)
    """For frames without `beam`: θ of a level beam through the middle of the box, anticlockwise from
    above."""
    pairing_tolerance_deg: float = Field(0.1, gt=0, le=180)
    """How far the stage may turn between a target and its reference. At 180, one reference serves a round,
    centred object."""
    allowed_vetoes: NonNegativeInt = 0
    """How many silhouettes may deny a point of the hull. Raise it if a few are faulty."""
    max_exit_angle_deg: float = Field(85.0, gt=0, le=90)
    """Pixels that see the skin further than this from its normal are left out."""
    angles: int = Field(180, ge=4, le=2048)
    """The rows of the sinogram over half a turn. Its offsets are a voxel apart."""
    tv: PositiveFloat = 3.0
    """λ, in units of the noise of the data term's gradient. More gives flatter regions."""
    model_error: NonNegativeFloat = 0.03
    """Added to each cell's noise, as a share of the sinogram's RMS."""
