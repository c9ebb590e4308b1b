"""`[simulator]` for the airglow scene. Brightness is relative to the layer's mean column in `p12`."""

from pathlib import Path
from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from streamproc.config.section import Section

Angles = tuple[float, float, float]
Band = Literal["p12", "p14", "q", "background"]


class Wave(Section):
    """`azimuth_deg` is its course, clockwise from north at the start. The seed picks what is left out."""

    wavelength_km: PositiveFloat = 100.0
    amplitude: NonNegativeFloat = 0.02
    azimuth_deg: float | None = None
    speed_m_s: float = 40.0
    phase_deg: float | None = None


class Spot(Section):
    """A Gaussian source in the layer, placed from the first nadir."""

    along_km: float
    across_km: float
    sigma_km: PositiveFloat = 3.0
    amplitude: float = 1.0


class Deck(Section):
    """Opaque clouds whose tops rise by up to `relief_km` where they are thick."""

    altitude_km: NonNegativeFloat
    cover: float = Field(ge=0, le=1)
    reflectance: NonNegativeFloat
    relief_km: NonNegativeFloat = 1.0


class OrbitSettings(Section):
    tle: Path | None = None
    start_s: float = 0.0
    altitude_km: float = Field(420.0, ge=200, le=5000)
    inclination_deg: float = Field(51.64, ge=0, le=180)
    node_lon_deg: float | None = None
    past_node_deg: float | None = None
    stare_at_s: float | None = None
    attitude_deg: Angles = (0.3, -0.2, 0.5)
    jitter_deg: NonNegativeFloat = 0.02
    boresight_error_deg: Angles = (0.0, 0.0, 0.0)


class DetectorSettings(Section):
    pixels: int = Field(256, ge=16, le=4096)
    field_of_view_deg: float = Field(72.0, gt=0, le=110)
    period_s: PositiveFloat = 1.0
    exposure_s: PositiveFloat = 1.0
    pixel_snr: PositiveFloat = 10.0
    blur_px: NonNegativeFloat = 0.4
    crosstalk: float = Field(0.02, ge=0, lt=0.5)
    raw: bool = True
    noise: bool = True
    dark_e_s: NonNegativeFloat = 500.0
    drift_k: NonNegativeFloat = 1.0
    glow_e_s: NonNegativeFloat = 30.0
    response_spread: NonNegativeFloat = 0.003
    hot_fraction: float = Field(5e-4, ge=0, le=1)
    hits_per_s: NonNegativeFloat = 5.0


class AirglowSettings(Section):
    bands: tuple[Band, ...] = Field(("p12", "p14", "q", "background"), min_length=1)
    target: Literal["sky", "dark", "flat"] = "sky"
    layer_km: float = Field(87.0, ge=60, le=120)
    layer_fwhm_km: PositiveFloat = 9.0
    temperature_k: PositiveFloat = 195.0
    lumpiness: NonNegativeFloat = 0.05
    lump_radius_km: PositiveFloat = 100.0
    fine_lumps: float = Field(0.2, ge=0, le=1)
    waves: tuple[Wave, ...] = (Wave(),)
    spots: tuple[Spot, ...] = ()
    image: Path | None = None
    image_km_per_pixel: PositiveFloat = 2.0
    image_contrast: NonNegativeFloat = 0.1
    continuum: NonNegativeFloat = 0.03

    clouds: tuple[Deck, ...] = (
        Deck(altitude_km=12.0, cover=0.3, reflectance=0.5),
        Deck(altitude_km=6.0, cover=0.15, reflectance=0.35),
        Deck(altitude_km=2.0, cover=0.35, reflectance=0.25),
    )
    cloud_size_km: PositiveFloat = 30.0
    soil_reflectance: NonNegativeFloat = 0.15
    water_reflectance: NonNegativeFloat = 0.03
    lambertian: float = Field(1.0, ge=0, le=1)
    q_optical_depth: NonNegativeFloat = 8.0
    cities_per_million_km2: NonNegativeFloat = 40.0
    city_brightness: NonNegativeFloat = 2.0

    orbit: OrbitSettings = OrbitSettings()
    detector: DetectorSettings = DetectorSettings()
    time_samples: PositiveInt = 4
