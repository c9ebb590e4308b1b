"""`[detection]`: the search for waves."""

from pathlib import Path
from typing import Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from streamproc.config.section import Section


class DetectionConfig(Section):
    every: NonNegativeInt = 16
    """Steps between rolling reports. 0 turns all detection off."""
    shortest_km: PositiveFloat = 30.0
    """The shortest plane wave that is sought, as far as the map's cells allow."""
    longest_km: PositiveFloat = 300.0
    """The longest wave that is sought, as far as the map's width allows."""
    window_km: PositiveFloat = 900.0
    """The length of the stretch that is searched. A longer one finds fainter wave trains."""
    krassovsky_ratio: PositiveFloat = 2.0
    """A wave's relative change of brightness over that of temperature."""
    background: Path | None = None
    """A trained spectrum of the background, for the search for plane waves."""

    packets: bool = True
    """Whether final reports search for packets."""
    shortest_packet_km: PositiveFloat = 12.0
    """The shortest wavelength of a packet that is sought, as far as the cells allow."""
    packet_p_value: float = Field(0.01, gt=0, le=0.5)
    """Packets with a larger p-value are not listed."""
    blur_px: NonNegativeFloat = 0.4
    """The standard deviation of the optics' blur, for the corrected amplitude."""
    buoyancy_frequency_rad_s: PositiveFloat = 0.02
    """N at the layer, for the momentum flux."""
    layer_fwhm_km: PositiveFloat | None = None
    """The layer's thickness, for the vertical wavelength; by default `model.layer_fwhm_km`."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.longest_km < 1.5 * self.shortest_km:
            raise ValueError("longest_km must be at least 1.5 times shortest_km")
        if self.window_km < max(self.longest_km, 5 * self.shortest_km):
            raise ValueError("window_km must be at least longest_km and 5 times shortest_km")
        return self
