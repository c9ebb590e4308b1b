"""The `detection` message."""

from typing import Literal

from streamproc.wire.base import PassMessage, Record


class Wave(Record):
    wavelength_km: float
    azimuth_deg: float
    amplitude: float
    snr: float
    p_value: float
    lat: float
    lon: float


class Detection(PassMessage):
    """Waves in the map, strongest first."""

    kind: Literal["detection"] = "detection"
    waves: tuple[Wave, ...]


def sample_detection(pass_id: str) -> Detection:
    wave = Wave(wavelength_km=100, azimuth_deg=60, amplitude=0.02, snr=9, p_value=1e-6, lat=-41.5, lon=172)
    return Detection(pass_id=pass_id, waves=(wave,))
