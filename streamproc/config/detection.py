"""`[detection]`: the search for waves."""

from pathlib import Path
from typing import Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from streamproc.config.section import Section


class DetectionConfig(Section):
    every: NonNegativeInt = 16
    shortest_km: PositiveFloat = 30.0
    longest_km: PositiveFloat = 300.0
    window_km: PositiveFloat = 900.0
    krassovsky_ratio: PositiveFloat = 2.0
    background: Path | None = None

    packets: bool = True
    shortest_packet_km: PositiveFloat = 12.0
    packet_p_value: float = Field(0.01, gt=0, le=0.5)
    blur_px: NonNegativeFloat = 0.4
    buoyancy_frequency_rad_s: PositiveFloat = 0.02
    layer_fwhm_km: PositiveFloat | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.longest_km < 1.5 * self.shortest_km:
            raise ValueError("longest_km must be at least 1.5 times shortest_km")
        if self.window_km < max(self.longest_km, 5 * self.shortest_km):
            raise ValueError("window_km must be at least longest_km and 5 times shortest_km")
        return self
