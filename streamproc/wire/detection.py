"""The `detection` message."""

from typing import Literal

from pydantic import Field

from streamproc.wire.base import PassMessage, Record

SIGNIFICANT = 0.01
"""A wave counts as found below this p-value."""


class Wave(Record):
    """A plane wave fitted to the map."""

    wavelength_km: float
    """At `volume.reference_km`."""
    azimuth_deg: float = Field(
        description="Across the crests, clockwise from north, 0 to 180: a map shows no motion"
    )
    amplitude: float = Field(description="Half of crest to trough, as a share of the mean radiance")
    amplitude_k: float | None = Field(None, description="The same in temperature, where there is one")
    snr: float = Field(description="The amplitude over its standard deviation")
    p_value: float = Field(description="The chance that the whole search finds as strong a wave in none")
    lat: float
    """The latitude of the centre of the wave's envelope."""
    lon: float
    """Its longitude."""


class Ring(Record):
    """All directions in one range of wavelengths."""

    wavelength_km: float
    """The middle of the range."""
    shortest_km: float
    """Its lower limit."""
    longest_km: float
    """Its upper limit."""
    statistic: float = Field(
        description="The mean whitened Fourier amplitude; about 1 where there is no wave"
    )
    min_amplitude: float = Field(
        description="What is found half the time at p < 0.01, in a typical direction"
    )
    min_amplitude_k: float | None = None
    """`min_amplitude` times the mean temperature, over `detection.krassovsky_ratio`."""


class Packet(Record):
    """A wave under an envelope. Pairs of fields with `low` and `high` are the ends of 95% intervals."""

    number: int = Field(description="Counts the pass's packets from 1")
    chain: int = Field(description="The `number` of the first packet of the same wave")
    wavelength_km: float
    """At the peak."""
    azimuth_deg: float = Field(description="Across the crests, clockwise from north, 0 to 180")
    track_angle_deg: float = Field(description="The same from `along` toward `across`, 0 to 180")
    amplitude: float = Field(description="At the peak, in the map, as a share of the radiance around it")
    amplitude_k: float | None = Field(None, description="The same in temperature, where there is one")
    corrected_amplitude: float | None = Field(None, description="`amplitude` without blur and smear")
    size_km: float = Field(description="The envelope's full width at half maximum: √(length × width)")
    length_km: float = Field(description="That width across the crests")
    width_km: float = Field(description="That width along the crests")
    snr: float = Field(description="The amplitude over its standard deviation")
    p_value: float = Field(description="The chance that a report finds as strong a packet in none")
    lat: float | None = Field(description="Null only for a map file that has no latitudes")
    lon: float | None
    """The longitude of the peak."""
    along_km: float
    """The peak's place along the swath."""
    across_km: float
    """The peak's place across the swath."""
    peak_seen: bool = Field(True, description="If false it rises beyond the usable cells, and is understated")

    centre_lat: float | None = Field(None, description="The centre, if the crests are concentric rings")
    centre_lon: float | None = None
    """The longitude of that centre, which may lie outside the swath."""
    centre_along_km: float | None = None
    """Its place along the swath."""
    centre_across_km: float | None = None
    """Its place across the swath."""

    vertical_wavelength_km: float | None = None
    """From the viewing angles."""
    vertical_wavelength_low_km: float | None = None
    """The lower end of its interval."""
    vertical_wavelength_high_km: float | None = None
    """The upper end."""
    emission_amplitude: float | None = Field(None, description="At the peak, inside the layer")
    emission_amplitude_low: float | None = None
    """The lower end of its interval."""
    emission_amplitude_high: float | None = None
    """The upper end."""
    heading_deg: float | None = Field(
        None, description="The way it travels through the air if its energy goes up, from north, 0 to 360"
    )
    momentum_flux_m2_s2: float | None = Field(None, description="Per unit density, at the peak")
    momentum_flux_low_m2_s2: float | None = None
    """The lower end of its interval."""
    momentum_flux_high_m2_s2: float | None = None
    """The upper end."""
    phase_speed_m_s: float | None = Field(
        None, description="Over the ground, toward `heading_deg`, or toward `azimuth_deg` without one"
    )
    phase_speed_low_m_s: float | None = None
    """The lower end of its interval."""
    phase_speed_high_m_s: float | None = None
    """The upper end."""
    may_bias_altitude: bool | None = Field(
        None, description="Whether its motion could have moved the layer's estimated altitude"
    )


class Detection(PassMessage):
    """One search of a stretch of the map, centred on `lat` and `lon`.

    `waves` is strongest first. Its first entry is the best candidate, however weak: read its `p_value`.
    `packets` holds significant ones only, strongest first, each in exactly one final report.
    """

    kind: Literal["detection"] = "detection"
    waves: tuple[Wave, ...]
    """Up to four plane waves. All but the first had p < 0.01 when they were picked."""
    rings: tuple[Ring, ...] = ()
    """What could have been found, for each range of wavelengths."""
    packets: tuple[Packet, ...] = ()
    """Local waves, in final reports only."""
    band: str | None = None
    """The band that was searched, which is the swath's first."""
    lat: float | None = None
    """The latitude of the stretch's centre."""
    lon: float | None = None
    """Its longitude."""
    along_km: tuple[float, float] | None = Field(None, description="The ends of the stretch, as in `swath`")
    final: bool = Field(False, description="Whether the stretch will not change again")
