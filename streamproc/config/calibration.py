"""`[calibration]`: the detector's layout and constants."""

from pathlib import Path
from typing import Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from streamproc.config.section import Section


class Region(Section):
    """A rectangle of pixels: first and one past the last."""

    rows: tuple[NonNegativeInt, NonNegativeInt]
    cols: tuple[NonNegativeInt, NonNegativeInt]

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.rows[0] >= self.rows[1] or self.cols[0] >= self.cols[1]:
            raise ValueError("rows and cols are [first, one past the last] and must not be empty")
        return self

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(*self.rows), slice(*self.cols)


class DetectorConfig(Section):
    shape: tuple[PositiveInt, PositiveInt] | None = None
    active: Region | None = None
    masked: tuple[Region, ...] = ()
    gain_e_per_dn: PositiveFloat = 1.0
    read_noise_e: NonNegativeFloat = 0.0
    bias_dn: float = 0.0
    saturation_dn: PositiveFloat | None = None
    spike_sigmas: PositiveFloat | None = None
    radiance_per_e_s: PositiveFloat = 1.0
    boresight_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)
    clock_offset_s: float = Field(0.0, ge=-9e9, le=9e9)
    file: Path | None = None


class CalibrationConfig(DetectorConfig):
    sensors: dict[str, DetectorConfig] = {}  # noqa: RUF012

    def detector(self, sensor: str) -> DetectorConfig:
        """The shared settings with those of `[calibration.sensors.NAME]` on top."""
        own = self.sensors.get(sensor, DetectorConfig())
        return self.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})
