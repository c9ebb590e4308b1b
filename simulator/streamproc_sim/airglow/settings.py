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
    """The horizontal wavelength."""
    amplitude: NonNegativeFloat = 0.02
    """Half of crest to trough inside the layer, as a share of its brightness."""
    azimuth_deg: float | None = None
    """Its course."""
    speed_m_s: float | None = None
    """Its speed over the ground; by default 40 for a wave with upright crests."""
    phase_deg: float | None = None
    """Its phase."""
    along_km: float = 0.0
    """Its middle, along the track from the first nadir."""
    across_km: float = 0.0
    """Its middle, across the track."""
    size_km: PositiveFloat | None = None
    """σ of a Gaussian envelope that stands still, along the course."""
    width_km: PositiveFloat | None = None
    """σ along the crests; by default `size_km`."""
    radius_km: PositiveFloat | None = None
    """The crests' radius of curvature, or the distance at which rings are strongest."""
    rings: bool = False
    """Whether the crests are concentric rings."""
    vertical_wavelength_km: float | None = Field(None, ge=1)
    """Makes the crests lean."""
    upward: bool = True
    """Whether the energy of a leaning wave goes up."""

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
    """Its place along the track."""
    across_km: float
    """Its place across the track."""
    sigma_km: PositiveFloat = 3.0
    """Its standard deviation."""
    amplitude: float = 1.0
    """Its peak."""


class Deck(Section):
    """Opaque clouds whose tops rise by up to `relief_km` where they are thick."""

    altitude_km: NonNegativeFloat
    """The deck's altitude."""
    cover: float = Field(ge=0, le=1)
    """The share of the sky that it covers."""
    reflectance: NonNegativeFloat
    """Its greatest reflectance."""
    relief_km: NonNegativeFloat = 1.0
    """How far its tops rise."""


class RoughClouds(Section):
    """Opaque fractal clouds with tops at every height up to `top_km`. They take the place of the decks."""

    cover: float = Field(0.0, ge=0, le=1)
    """The share of the sky that they cover."""
    top_km: float = Field(15.0, gt=0, le=20)
    """Their highest tops."""
    reflectance: NonNegativeFloat = 0.5
    """Their greatest reflectance. The whole sky lights them."""
    outer_scale_km: PositiveFloat = 300.0
    """The size of their largest structures."""


class Passing(Section):
    """Something that comes into the field and leaves again, once or `every_s`."""

    start_s: float = 40.0
    """When it comes, from the start of the pass."""
    duration_s: PositiveFloat = 200.0
    """How long it stays."""
    every_s: PositiveFloat | None = None
    """How often it returns."""

    @model_validator(mode="after")
    def _ends_before_it_returns(self) -> Self:
        if self.every_s is not None and self.every_s < self.duration_s:
            raise ValueError("every_s must be at least duration_s")
        return self


class SolarArray(Passing):
    """`cover` is the share of the frame that it hides when it is furthest in."""

    cover: float = Field(0.0, ge=0, le=1)
    """The most of the frame that it hides."""
    brightness: NonNegativeFloat = 0.1
    """Its own brightness."""
    glint: NonNegativeFloat = 0.0
    """The peak of each glint."""


class Glare(Passing):
    """`radius` is a standard deviation, in half widths of the field."""

    start_s: float = 150.0
    duration_s: PositiveFloat = 80.0
    brightness: NonNegativeFloat = 0.0
    """Its peak."""
    radius: PositiveFloat = 0.35
    """Its standard deviation, in half widths of the field."""


class StrayLight(Glare):
    start_s: float = 20.0
    duration_s: PositiveFloat = 150.0
    radius: PositiveFloat = 0.12


class Twilight(Section):
    """It grows e-fold in `rise_s` until `peak_s`, and e-fold `gradient` times from mid-field to the edge."""

    brightness: NonNegativeFloat = 0.0
    """In the middle of the field, at the peak."""
    peak_s: float = 285.0
    """When it is brightest."""
    rise_s: PositiveFloat = 60.0
    """The time in which it grows e-fold."""
    gradient: float = Field(0.3, ge=0, le=10)
    """It is exp(gradient) times as bright at the sunward edge."""
    slanted: float = Field(1.0, ge=0, le=1)
    """The share that brightens with the slant, as thin air does. The rest is like a veil in the optics."""


class FaultSettings(Section):
    """Faults that act on the rendered image."""

    flat_smooth: float = Field(0.0, ge=0, le=0.15)
    """The standard deviation of the response's smooth part, which is 1 in the middle of the field."""
    flat_pixels: float = Field(0.0, ge=0, le=0.15)
    """The standard deviation of the response by pixel."""
    flat_lines: float = Field(0.0, ge=0, le=0.15)
    """The standard deviation of the response by row and by column."""
    offset: NonNegativeFloat = 0.0
    """The standard deviation of an added pattern."""
    vignetting: float = Field(0.0, ge=0, le=1)
    """The share of light lost in the corners."""
    slant_removed: bool = False
    """Whether each pixel is divided by its slant through the layer."""
    hits: float = Field(0.0, ge=0, le=1)
    """The share of pixels hit by particles, on average with five times the layer's brightness."""
    flicker: float = Field(0.0, ge=0, le=0.15)
    """The standard deviation of a frame's gain."""
    saturation: PositiveFloat | None = None
    """Where calibrated frames clip. Raw reads clip at 14 bits."""
    array: SolarArray = SolarArray()
    """A solar array that crosses the field."""
    glare: Glare = Glare()
    """A glow at one edge."""
    stray_light: StrayLight = StrayLight()
    """A patch that crosses the field."""
    twilight: Twilight = Twilight()
    """Sunlit air."""


class PointingSettings(Section):
    """Errors that the poses do not report."""

    yaw_deg: float = 0.0
    """A turn about the camera's axis."""
    yaw_drift_deg_min: float = 0.0
    """Its rate at the start. The drift swings back within an orbit."""
    misalignment_deg: NonNegativeFloat = 0.0
    """Each telescope but the first is tilted by this, and also twisted by it."""
    jitter_deg: NonNegativeFloat = 0.0
    """The standard deviation about each axis, new in every frame."""


class OrbitSettings(Section):
    tle: Path | None = None
    """A file with a two-line element set."""
    telemetry: Path | None = None
    """A table to fly along, with the columns `time_utc`, `x_j2000_m`, `y_j2000_m`, `z_j2000_m`, `qx`, `qy`,
    `qz` and `qw`. The quaternion turns the body's axes (x ahead, z down) into J2000."""
    start_s: float = 0.0
    """The time after the element set's epoch, or from 2.5 s after the table's first row."""
    altitude_km: float = Field(420.0, ge=200, le=5000)
    """The orbit's altitude, if there is no file."""
    inclination_deg: float = Field(51.64, ge=0, le=180)
    """Its inclination."""
    node_lon_deg: float | None = None
    """The longitude of its ascending node; by default the seed picks it."""
    past_node_deg: float | None = None
    """How far past the node the pass starts; by default the seed picks it."""
    stare_at_s: float | None = None
    """Stare at the point of the layer that is passed at this time, instead of looking down."""
    attitude_deg: Angles = (0.3, -0.2, 0.5)
    """A bias of the attitude that the poses report."""
    jitter_deg: NonNegativeFloat = 0.02
    """Jitter that the poses report. There is none with `telemetry` or a stream of poses."""
    boresight_error_deg: Angles = (0.0, 0.0, 0.0)
    """A bias that the poses do not report."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.telemetry and (self.tle or self.stare_at_s is not None):
            raise ValueError("telemetry gives both orbit and attitude, so it takes no tle or stare_at_s")
        return self


class PoseSettings(Section):
    """The platform's own stream of poses. With it, frames carry only their camera's mount."""

    enabled: bool = False
    """Whether to send `pose` messages."""
    period_s: float = Field(1.0, ge=0.01, le=10)
    """The time between them. With `orbit.telemetry`, they are the table's rows."""
    latency_s: float = Field(1.5, ge=0, le=60)
    """How late they come."""
    frame: Literal["j2000", "teme", "ecef"] = "j2000"
    """Their axes."""


class DetectorSettings(Section):
    pixels: int = Field(256, ge=16, le=4096)
    """The side of the active square. Raw reads have a margin of an eighth on each side, its outer half
    masked."""
    field_of_view_deg: float = Field(72.0, gt=0, le=120)
    """The angle across that square. Pixels that look past the Earth's limb are dark."""
    lens: Literal["pinhole", "fisheye"] = "pinhole"
    """The camera's model."""
    distortion: tuple[float, float, float, float] | None = None
    """OpenCV's four coefficients of a fisheye."""
    period_s: PositiveFloat = 1.0
    """The time between frames."""
    exposure_s: PositiveFloat = 1.0
    """The exposure time."""
    pixel_snr: PositiveFloat = 10.0
    """The signal-to-noise ratio of the layer at the nadir in `p12`."""
    blur_px: NonNegativeFloat = 0.4
    """The standard deviation of the optics' blur."""
    crosstalk: float = Field(0.02, ge=0, lt=0.5)
    """The share of a pixel's signal that leaks to its neighbours."""
    raw: bool = True
    """Whether to send reset and signal reads of 14 bits, with shot, dark, read (70 e⁻) and reset (300 e⁻)
    noise. Otherwise frames are radiance."""
    noise: bool = True
    """Whether there is noise."""
    dark_e_s: NonNegativeFloat = 500.0
    """The dark current."""
    drift_k: NonNegativeFloat = 1.0
    """The swing of the detector's temperature."""
    glow_e_s: NonNegativeFloat = 30.0
    """Read-out glow in a corner."""
    response_spread: NonNegativeFloat = 0.003
    """The spread of the pixels' response."""
    hot_fraction: float = Field(5e-4, ge=0, le=1)
    """The share of hot pixels."""
    hits_per_s: NonNegativeFloat = 5.0
    """The rate of particle hits."""

    @model_validator(mode="after")
    def _fits_the_lens(self) -> Self:
        if self.lens == "pinhole" and (self.distortion or self.field_of_view_deg > 110):
            raise ValueError('distortion, and a field_of_view_deg over 110, need lens = "fisheye"')
        return self


class AirglowSettings(Section):
    include: tuple[str, ...] = ()
    """Named sets of settings. A later set wins over an earlier one, and your own keys win over all."""
    steps: PositiveInt = 150
    """The frames from each telescope, unless `--frames` says otherwise."""
    bands: tuple[Band, ...] = Field(("p12", "p14", "q", "background"), min_length=1)
    """One telescope for each."""
    target: Literal["sky", "dark", "flat"] = "sky"
    """`dark` and `flat` give exposures for `streamproc calibrate`."""
    layer_km: float = Field(87.0, ge=60, le=120)
    """The layer's altitude."""
    layer_fwhm_km: PositiveFloat = 9.0
    """Its thickness."""
    temperature_k: PositiveFloat = 195.0
    """Its mean temperature. Brightness varies twice as much as temperature."""
    lumpiness: NonNegativeFloat = 0.05
    """The contrast of a lumpy background."""
    lump_radius_km: PositiveFloat = 100.0
    """The size of the lumps."""
    fine_lumps: float = Field(0.2, ge=0, le=1)
    """The share of the background that is in lumps of a quarter that radius."""
    waves: tuple[Wave, ...] = (Wave(),)
    """A list of waves; by default one plane wave."""
    spots: tuple[Spot, ...] = ()
    """A list of small bright sources."""
    image: Path | None = None
    """A picture of yours, tiled into the layer."""
    image_km_per_pixel: PositiveFloat = 2.0
    """Its scale."""
    image_contrast: NonNegativeFloat = 0.1
    """Its contrast."""
    swath: Path | None = None
    """A netCDF file with `radiance` on evenly spaced `along` and `across`, which becomes the layer at its own
    contrast. It is straightened, and mirrored at its edges. Lumps and waves are then left out unless you give
    them."""
    swath_start_km: NonNegativeFloat | None = None
    """Where in that swath the pass starts; by default the seed picks it."""
    level_ratio: float = Field(1.0, ge=1)
    """The layer's brightest level over its dimmest."""
    level_km: PositiveFloat = 2000.0
    """The distance between those two."""
    buoyancy_rad_s: PositiveFloat = 0.02
    """The buoyancy frequency N in the waves' dispersion relation."""
    scale_height_km: PositiveFloat = 6.0
    """The scale height H in that relation."""
    continuum: NonNegativeFloat = 0.03
    """Light that every band sees."""

    clouds: tuple[Deck, ...] = (
        Deck(altitude_km=12.0, cover=0.3, reflectance=0.5),
        Deck(altitude_km=6.0, cover=0.15, reflectance=0.35),
        Deck(altitude_km=2.0, cover=0.35, reflectance=0.25),
    )
    """A list of decks; by default at 12, 6 and 2 km."""
    rough_clouds: RoughClouds = RoughClouds()
    """Fractal clouds in place of the decks."""
    moonlight: NonNegativeFloat = 0.0
    """Light on the clouds and the ground, in every band."""
    moon_anisotropy: float = Field(0.3, ge=0, le=1)
    """How much brighter they look from the moon's side."""
    cloud_size_km: PositiveFloat = 30.0
    """The size of the decks' clouds."""
    soil_reflectance: NonNegativeFloat = 0.15
    """The reflectance of land."""
    water_reflectance: NonNegativeFloat = 0.03
    """The reflectance of water."""
    lambertian: float = Field(1.0, ge=0, le=1)
    """1 is a diffuse reflector. With 0, what lies beneath brightens with the slant as the layer does."""
    q_optical_depth: NonNegativeFloat = 8.0
    """Water vapour, which hides the ground from the band `q`."""
    cities_per_million_km2: NonNegativeFloat = 40.0
    """The density of city lights."""
    city_brightness: NonNegativeFloat = 2.0
    """Their brightness."""

    orbit: OrbitSettings = OrbitSettings()
    """The platform's path and attitude."""
    detector: DetectorSettings = DetectorSettings()
    """The telescopes."""
    poses: PoseSettings = PoseSettings()
    """Poses on a stream of their own."""
    pointing: PointingSettings = PointingSettings()
    """Errors that the poses do not report."""
    faults: FaultSettings = FaultSettings()
    """Faults of the images. Each band has its own patterns, hits and flicker."""
    time_samples: PositiveInt = 4
    """The instants that are rendered in one exposure."""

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
