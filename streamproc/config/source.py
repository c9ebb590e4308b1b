"""`[source]`: how images on disk become frames."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator

from streamproc.config.section import Section

Latitude = Annotated[float, Field(ge=-90, le=90)]
Axis = tuple[float, float, float]
Mount = tuple[Axis, Axis, Axis]


class Spin(Section):
    """The pole of an asteroid in ecliptic coordinates, and its sidereal period."""

    latitude_deg: Latitude | None = None
    """The pole's ecliptic latitude."""
    longitude_deg: float | None = None
    """The pole's ecliptic longitude."""
    period_h: float | None = Field(None, gt=1e-6)
    """The sidereal period."""
    refine: bool = False
    """Whether the spin is only a guess, to be fitted when the pass closes."""

    @model_validator(mode="after")
    def _all_or_none(self) -> Self:
        if 0 < [self.latitude_deg, self.longitude_deg, self.period_h].count(None) < 3:
            raise ValueError("give latitude_deg, longitude_deg and period_h together")
        return self


class SourceConfig(Section):
    channel: Literal["red", "green", "blue", "sum", "each"] = "sum"
    """The colour to use. `each` makes every colour a view of its own."""
    binning: PositiveInt = 1
    """Blocks of this many pixels a side are averaged."""
    alpha: Literal["black", "mask", "ignore"] = "black"
    """`black` multiplies by alpha, and `mask` leaves out pixels under half opaque, as is always done with a
    flat."""
    images: Path | None = None
    """The folder of the images, if they are not beside their list."""
    flat: PositiveFloat | Path | None = None
    """The unattenuated level of one channel, or an image of it in the data set or the working directory."""
    dark: float | Path | None = None
    """The dark level, given in the same way."""
    raw: bool = False
    """Whether the images are detector reads, for `[calibration]` to calibrate."""

    axes: Literal["opencv", "opengl"] | None = None
    """The cameras' axes, if not the format's: OpenCV has y down and z forward, and OpenGL y up and z
    backward."""
    rotation: Literal["world-to-camera", "camera-to-world"] | None = None
    """The direction of the rotations, if not the format's. For telemetry, `world-to-camera` means that they
    turn the frame's axes into the body's."""
    scale: PositiveFloat = 1.0
    """Multiplies Cartesian positions."""

    attitude: Literal["ecef", "enu", "ned", "j2000", "teme", "lvlh"] = "ecef"
    """The axes that a table's rotations refer to, if it names none."""
    origin: tuple[Latitude, float, float] | None = None
    """The latitude, longitude and altitude of a local east, north, up world, in place of the Earth-fixed
    one."""
    dates: Literal["day-first", "month-first"] | None = None
    """The order of a table's dates, where no date shows it."""
    defaults: dict[str, float | str] = Field(default_factory=dict)
    """Values for a table's blank cells and missing columns."""

    telemetry: tuple[Path, ...] = ()
    """Files of telemetry, if they are not in the images' folder or not all of those are wanted."""
    mount: Mount | dict[str, Mount] | None = None
    """The 3×3 rotation from the platform's axes to the camera's, or a table of one for each sensor."""
    frame: Literal["ecef", "j2000", "teme"] | None = None
    """The frame of positions that name none, or only "ECI"."""
    time_scale: Literal["utc", "gps", "tai", "tt"] | None = None
    """The scale of times that name no scale and no zone."""
    quaternion: Literal["scalar-first", "scalar-last"] | None = None
    """Which of the columns `q0` to `q3`, or `q1` to `q4`, is the scalar."""

    spin: Spin | None = None
    """An asteroid's spin, in place of a spin file."""

    @field_validator("telemetry", mode="before")
    @classmethod
    def _one_or_several(cls, files: object) -> object:
        return [files] if isinstance(files, str | Path) else files

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.raw and (self.binning > 1 or self.flat is not None or self.dark is not None):
            raise ValueError("raw frames go to [calibration] as they are: leave out binning, flat and dark")
        return self
