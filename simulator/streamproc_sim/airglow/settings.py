"""`[simulator]` for the airglow scene. Brightness is relative to the layer's mean column in `p12`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from streamproc.config.section import Section
from streamproc.config.tables import merged
from streamproc_sim.airglow.sets import combined

Angles = tuple[float, float, float]
Band = Literal["p12", "p14", "q", "background"]

_SIGMAS_PER_FWHM = 2.3548


class Wave(Section):
    """`azimuth_deg` is its course, clockwise from north at the start. The seed picks what is left out.

    `size_km` and `width_km` are the standard deviations of an envelope, along the course and along the
    crests. `radius_km` curves the crests; with `rings` it is the distance at which they are strongest.
    A wave with a vertical wavelength moves as the dispersion relation says, unless `speed_m_s` adds a wind.
    """

    wavelength_km: PositiveFloat = 100.0
    amplitude: NonNegativeFloat = 0.02
    azimuth_deg: float | None = None
    speed_m_s: float | None = None
    phase_deg: float | None = None
    along_km: float = 0.0
    across_km: float = 0.0
    size_km: PositiveFloat | None = None
    width_km: PositiveFloat | None = None
    radius_km: PositiveFloat | None = None
    rings: bool = False
    vertical_wavelength_km: float | None = Field(None, ge=1)
    upward: bool = True

    @property
    def is_plane(self) -> bool:
        """Whether it is endless, straight and upright."""
        return not any((self.size_km, self.width_km, self.radius_km, self.rings, self.vertical_wavelength_km))

    @model_validator(mode="after")
    def _rings_are_round(self) -> Self:
        if self.rings and (self.width_km is not None or self.azimuth_deg is not None):
            raise ValueError("rings go every way, so they take no width_km or azimuth_deg")
        return self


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


class RoughClouds(Section):
    """Opaque fractal clouds with tops at every height up to `top_km`. They take the place of the decks."""

    cover: float = Field(0.0, ge=0, le=1)
    top_km: float = Field(15.0, gt=0, le=20)
    reflectance: NonNegativeFloat = 0.5
    outer_scale_km: PositiveFloat = 300.0


class Passing(Section):
    """Something that comes into the field and leaves again, once or `every_s`."""

    start_s: float = 40.0
    duration_s: PositiveFloat = 200.0
    every_s: PositiveFloat | None = None

    @model_validator(mode="after")
    def _ends_before_it_returns(self) -> Self:
        if self.every_s is not None and self.every_s < self.duration_s:
            raise ValueError("every_s must be at least duration_s")
        return self


class SolarArray(Passing):
    """`cover` is the share of the frame that it hides when it is furthest in."""

    cover: float = Field(0.0, ge=0, le=1)
    brightness: NonNegativeFloat = 0.1
    glint: NonNegativeFloat = 0.0


class Glare(Passing):
    """`radius` is a standard deviation, in half widths of the field."""

    start_s: float = 150.0
    duration_s: PositiveFloat = 80.0
    brightness: NonNegativeFloat = 0.0
    radius: PositiveFloat = 0.35


class StrayLight(Glare):
    start_s: float = 20.0
    duration_s: PositiveFloat = 150.0
    radius: PositiveFloat = 0.12


class Twilight(Section):
    """It grows e-fold in `rise_s` until `peak_s`, and e-fold `gradient` times from mid-field to the edge."""

    brightness: NonNegativeFloat = 0.0
    peak_s: float = 285.0
    rise_s: PositiveFloat = 60.0
    gradient: float = Field(0.3, ge=0, le=10)


class FaultSettings(Section):
    """Faults that act on the rendered image."""

    flat_smooth: float = Field(0.0, ge=0, le=0.15)
    flat_pixels: float = Field(0.0, ge=0, le=0.15)
    flat_lines: float = Field(0.0, ge=0, le=0.15)
    offset: NonNegativeFloat = 0.0
    vignetting: float = Field(0.0, ge=0, le=1)
    slant_removed: bool = False
    hits: float = Field(0.0, ge=0, le=1)
    flicker: float = Field(0.0, ge=0, le=0.15)
    saturation: PositiveFloat | None = None
    array: SolarArray = SolarArray()
    glare: Glare = Glare()
    stray_light: StrayLight = StrayLight()
    twilight: Twilight = Twilight()


class PointingSettings(Section):
    """Errors that the poses do not report."""

    yaw_deg: float = 0.0
    yaw_drift_deg_min: float = 0.0
    misalignment_deg: NonNegativeFloat = 0.0
    jitter_deg: NonNegativeFloat = 0.0


class OrbitSettings(Section):
    tle: Path | None = None
    telemetry: Path | None = None
    start_s: float = 0.0
    altitude_km: float = Field(420.0, ge=200, le=5000)
    inclination_deg: float = Field(51.64, ge=0, le=180)
    node_lon_deg: float | None = None
    past_node_deg: float | None = None
    stare_at_s: float | None = None
    attitude_deg: Angles = (0.3, -0.2, 0.5)
    jitter_deg: NonNegativeFloat = 0.02
    boresight_error_deg: Angles = (0.0, 0.0, 0.0)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.telemetry and (self.tle or self.stare_at_s is not None):
            raise ValueError("telemetry gives both orbit and attitude, so it takes no tle or stare_at_s")
        return self


class PoseSettings(Section):
    """The platform's own stream of poses. With it, frames carry only their camera's mount."""

    enabled: bool = False
    period_s: float = Field(1.0, ge=0.01, le=10)
    latency_s: float = Field(1.5, ge=0, le=60)
    frame: Literal["j2000", "teme", "ecef"] = "j2000"


class DetectorSettings(Section):
    pixels: int = Field(256, ge=16, le=4096)
    field_of_view_deg: float = Field(72.0, gt=0, le=120)
    lens: Literal["pinhole", "fisheye"] = "pinhole"
    distortion: tuple[float, float, float, float] | None = None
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

    @model_validator(mode="after")
    def _fits_the_lens(self) -> Self:
        if self.lens == "pinhole" and (self.distortion or self.field_of_view_deg > 110):
            raise ValueError('distortion, and a field_of_view_deg over 110, need lens = "fisheye"')
        return self


class AirglowSettings(Section):
    include: tuple[str, ...] = ()
    steps: PositiveInt = 150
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
    swath: Path | None = None
    swath_start_km: NonNegativeFloat | None = None
    level_ratio: float = Field(1.0, ge=1)
    level_km: PositiveFloat = 2000.0
    buoyancy_rad_s: PositiveFloat = 0.02
    scale_height_km: PositiveFloat = 6.0
    continuum: NonNegativeFloat = 0.03

    clouds: tuple[Deck, ...] = (
        Deck(altitude_km=12.0, cover=0.3, reflectance=0.5),
        Deck(altitude_km=6.0, cover=0.15, reflectance=0.35),
        Deck(altitude_km=2.0, cover=0.35, reflectance=0.25),
    )
    rough_clouds: RoughClouds = RoughClouds()
    moonlight: NonNegativeFloat = 0.0
    moon_anisotropy: float = Field(0.3, ge=0, le=1)
    cloud_size_km: PositiveFloat = 30.0
    soil_reflectance: NonNegativeFloat = 0.15
    water_reflectance: NonNegativeFloat = 0.03
    lambertian: float = Field(1.0, ge=0, le=1)
    q_optical_depth: NonNegativeFloat = 8.0
    cities_per_million_km2: NonNegativeFloat = 40.0
    city_brightness: NonNegativeFloat = 2.0

    orbit: OrbitSettings = OrbitSettings()
    detector: DetectorSettings = DetectorSettings()
    poses: PoseSettings = PoseSettings()
    pointing: PointingSettings = PointingSettings()
    faults: FaultSettings = FaultSettings()
    time_samples: PositiveInt = 4

    @property
    def layer_sigma_km(self) -> float:
        return self.layer_fwhm_km / _SIGMAS_PER_FWHM

    @model_validator(mode="before")
    @classmethod
    def _with_sets(cls, values: Any) -> Any:
        """Keys that are given win over the included sets. A swath brings its own lumps and waves."""
        if not isinstance(values, Mapping):
            return values
        names = values.get("include", ())
        names = [names] if isinstance(names, str) else names
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise ValueError('include must name sets, as in ["realistic", "flat"]')
        under = combined(names) | ({"lumpiness": 0, "waves": ()} if values.get("swath") else {})
        return merged(under, values) | {"include": names}
