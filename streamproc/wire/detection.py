"""The `detection` message."""

from typing import Literal

from pydantic import Field

from streamproc.wire.base import PassMessage, Record

SIGNIFICANT = 0.01
"""A wave counts as found below this p-value."""


class Wave(Record):
    """A plane wave fitted to the map."""

    wavelength_km: float
    azimuth_deg: float = Field(
        description="Across the crests, clockwise from north, 0 to 180: a map shows no motion"
    )
    amplitude: float = Field(description="Half of crest to trough, as a share of the mean radiance")
    amplitude_k: float | None = Field(None, description="The same in temperature, where there is one")
    snr: float = Field(description="The amplitude over its standard deviation")
    p_value: float = Field(description="The chance that the whole search finds as strong a wave in none")
    lat: float
    lon: float


class Ring(Record):
    """All directions in one range of wavelengths."""

    wavelength_km: float
    shortest_km: float
    longest_km: float
    statistic: float = Field(
        description="The mean whitened Fourier amplitude; about 1 where there is no wave"
    )
    min_amplitude: float = Field(
        description="What is found half the time at p < 0.01, in a typical direction"
    )
    min_amplitude_k: float | None = None


class Detection(PassMessage):
    """One search of a stretch of the map, centred on `lat` and `lon`.

    `waves` is strongest first. Its first entry is the best candidate, however weak: read its `p_value`.
    """

    kind: Literal["detection"] = "detection"
    waves: tuple[Wave, ...]
    rings: tuple[Ring, ...] = ()
    band: str | None = None
    lat: float | None = None
    lon: float | None = None
    along_km: tuple[float, float] | None = Field(None, description="The ends of the stretch, as in `swath`")
    final: bool = Field(False, description="Whether the stretch will not change again")
