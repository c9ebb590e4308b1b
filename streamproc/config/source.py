"""`[source]`: how images on disk become frames."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from streamproc.config.section import Section

Latitude = Annotated[float, Field(ge=-90, le=90)]


class Spin(Section):
    """The pole of an asteroid in ecliptic coordinates, and its sidereal period."""

    latitude_deg: Latitude
    longitude_deg: float
    period_h: float = Field(gt=1e-6)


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

    attitude: Literal["ecef", "enu", "ned"] = "ecef"
    origin: tuple[Latitude, float, float] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    defaults: dict[str, float | str] = Field(default_factory=dict)

    spin: Spin | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.raw and (self.binning > 1 or self.flat is not None or self.dark is not None):
            raise ValueError("raw frames go to [calibration] as they are: leave out binning, flat and dark")
        return self
