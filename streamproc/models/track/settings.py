"""`[model]` for every method on a track, so that changing the method never makes a key unknown."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from streamproc.config.section import Section


class TrackSettings(Section):
    layer_km: PositiveFloat | None = None
    """The layer's altitude, or the first guess of it. The default is `volume.reference_km`."""
    layer_fwhm_km: PositiveFloat = 9.0
    """The layer's thickness, as the full width at half maximum of a Gaussian profile."""
    estimate_layer_km: bool = True
    """Whether `layers` measures the altitude from the parallax."""
    sheets: int = Field(4, ge=1, le=10)
    """How many maps, besides their brightness, describe how the clouds change with the viewing angle."""
    lambertian: float | None = Field(None, ge=0, le=1)
    """1 if what lies beneath the layer is as bright from every angle, and 0 if it brightens with the slant
    as the layer does. By default it is learnt."""
    smear: bool = True
    """Whether the camera's motion during an exposure blurs the frames."""
    self_calibrate: bool = True
    """Whether `layers` learns each camera's response, offset, yaw and alignment from the scene."""
    destripe_km: NonNegativeFloat = 22.0
    """It has no effect, and is accepted so that older files still load."""
    cloud_top_km: PositiveFloat = 18.0
    """The height of the highest clouds. It must be under the layer."""
    background_scale: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    """For each band, how many times the background band is subtracted from it. The default is 1."""
    radiance_units: str = "1"
    """The unit that the products give for the calibrated frames."""
