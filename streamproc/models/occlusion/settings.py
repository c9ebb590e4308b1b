"""`[model]` for the methods `occlusion` and `lightcurve`."""

from pathlib import Path

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from streamproc.config.section import Section


class OcclusionSettings(Section):
    pull: NonNegativeFloat = 1e-4
    """The penalty toward empty space, on (1 − a)² and s². The part on s levels off for large surfaces. Above
    0, thin haze is also cleared at every step."""
    smoothing: NonNegativeFloat = 2e-4
    """The penalty on the total variation of the log attenuation and of the radiance s / (1 − a). Raise it for
    few views."""
    compactness: NonNegativeFloat = 0.04
    """The penalty on light that comes from many depths of one ray. Without it, a translucent ball with a
    bright rim fits as well as an opaque one. Use 0 for translucent things."""
    background: NonNegativeFloat = 0.0
    """The radiance behind the volume."""
    surroundings: bool | None = None
    """Whether to fit what lies around the box too; by default the images decide."""
    transmission_file: Path | None = None
    """A netCDF file with a known `transmission(z, y, x)` on the same grid, such as an earlier `volume.nc`."""
    steps: PositiveInt = 250
    """The steps on each grid of the final solve."""
    steps_per_frame: PositiveInt = 3
    """The steps of the rolling estimate for each frame. Up to 50 more follow while no frame waits."""
    rays_per_view: PositiveInt = 40_000
    """The rays through the box that are kept of each view, at 32 bytes each, and up to as many beside it."""
    leave_out: tuple[NonNegativeInt, ...] = ()
    """Views to predict but not fit, counted from 0 by camera. The findings then hold `left_out_rrse` and
    `left_out_psnr_db`, whose peak is the brightest pixel of the pass."""


class LightcurveSettings(Section):
    brightness: PositiveFloat = 1.0
    """The radiance of the surface, glowing or lit and seen face on. With absolute frames, it sets the
    size."""
    lambert: float = Field(0.15, ge=0, le=1)
    """The share of Lambert's law in reflected light. The rest is Lommel-Seeliger."""
    roundness: float = Field(3e-6, ge=1e-9)
    """The pull toward a ball. Raise it for few or noisy points."""
    facets: int = Field(400, ge=12, le=2000)
    """The number of directions of the facets."""
