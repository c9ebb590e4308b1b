"""The `detection` message."""

from typing import Literal

from pydantic import Field

from streamproc.wire.base import PassMessage, Record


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


def sample_detection(pass_id: str) -> Detection:
    wave = Wave(
        wavelength_km=100,
        azimuth_deg=60,
        amplitude=0.02,
        amplitude_k=2,
        snr=9,
        p_value=1e-6,
        lat=-41.5,
        lon=172,
    )
    ring = Ring(
        wavelength_km=95,
        shortest_km=80,
        longest_km=112,
        statistic=1.6,
        min_amplitude=0.007,
        min_amplitude_k=0.8,
    )
    return Detection(
        pass_id=pass_id, waves=(wave,), rings=(ring,), band="p12", lat=-41.5, lon=172, along_km=(0, 900)
    )
