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
    longitude_deg: float | None = None
    period_h: float | None = Field(None, gt=1e-6)
    refine: bool = False

    @model_validator(mode="after")
    def _all_or_none(self) -> Self:
        if 0 < [self.latitude_deg, self.longitude_deg, self.period_h].count(None) < 3:
            raise ValueError("give latitude_deg, longitude_deg and period_h together")
        return self


class SourceConfig(Section):
    channel: Literal["red", "green", "blue", "sum", "each"] = "sum"
    binning: PositiveInt = 1
    alpha: Literal["black", "mask", "ignore"] = "black"
    images: Path | None = None
    flat: PositiveFloat | Path | None = None
    dark: float | Path | None = None
    raw: bool = False

    axes: Literal["opencv", "opengl"] | None = None
    rotation: Literal["world-to-camera", "camera-to-world"] | None = None
    scale: PositiveFloat = 1.0

    attitude: Literal["ecef", "enu", "ned", "j2000", "teme", "lvlh"] = "ecef"
    origin: tuple[Latitude, float, float] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    defaults: dict[str, float | str] = Field(default_factory=dict)

    telemetry: tuple[Path, ...] = ()
    mount: Mount | dict[str, Mount] | None = None
    frame: Literal["ecef", "j2000", "teme"] | None = None
    time_scale: Literal["utc", "gps", "tai", "tt"] | None = None
    quaternion: Literal["scalar-first", "scalar-last"] | None = None

    spin: Spin | None = None

    @field_validator("telemetry", mode="before")
    @classmethod
    def _one_or_several(cls, files: object) -> object:
        return [files] if isinstance(files, str | Path) else files

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.raw and (self.binning > 1 or self.flat is not None or self.dark is not None):
            raise ValueError("raw frames go to [calibration] as they are: leave out binning, flat and dark")
        return self
