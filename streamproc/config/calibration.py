"""`[calibration]`: the detector's layout and constants."""

from pathlib import Path
from typing import Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from streamproc.config.section import Section


class Region(Section):
    """A rectangle of pixels: first and one past the last."""

    rows: tuple[NonNegativeInt, NonNegativeInt]
    """The first row, and one past the last."""
    cols: tuple[NonNegativeInt, NonNegativeInt]
    """The first column, and one past the last."""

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
    """The rows and columns of a raw image. If it is set, other sizes are rejected."""
    active: Region | None = None
    """The pixels that see the scene; by default all."""
    masked: tuple[Region, ...] = ()
    """Regions that are covered, and so measure the detector's own signal."""
    gain_e_per_dn: PositiveFloat = 1.0
    """Electrons for each count."""
    read_noise_e: NonNegativeFloat = 0.0
    """The noise of one read."""
    bias_dn: float = 0.0
    """Subtracted from a frame that has neither a reset read nor a master dark."""
    saturation_dn: PositiveFloat | None = None
    """Reads at or above this are masked; by default the largest value of their type."""
    spike_sigmas: PositiveFloat | None = None
    """Masks one or two pixels that stand this far above those around them, such as particle hits. It also
    takes the peak of a source narrower than σ = 0.8 pixels. `airglow` sets 4."""
    radiance_per_e_s: PositiveFloat = 1.0
    """The radiance of one electron a second."""
    boresight_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The rotation vector, in the camera's axes, from the reported pose to the true one."""
    clock_offset_s: float = Field(0.0, ge=-9e9, le=9e9)
    """Added to the time of every frame, to bring it onto the clock of the poses."""
    file: Path | None = None
    """The master frames, or the exported self-calibration, that `streamproc calibrate` wrote."""


class CalibrationConfig(DetectorConfig):
    sensors: dict[str, DetectorConfig] = {}  # noqa: RUF012
    """Under `[calibration.sensors.NAME]`, any of the keys above for that sensor alone."""

    def detector(self, sensor: str) -> DetectorConfig:
        """The shared settings with those of `[calibration.sensors.NAME]` on top."""
        own = self.sensors.get(sensor, DetectorConfig())
        return self.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})

    def is_own_file(self, sensor: str, made_for: str) -> bool:
        """Whether a sensor's file was made for it or is set for it alone, and is not just the shared one."""
        return made_for == sensor or (sensor in self.sensors and self.sensors[sensor].file is not None)
