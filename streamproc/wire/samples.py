"""One small message of every kind."""

import numpy as np

from streamproc.wire.base import Message
from streamproc.wire.camera import PinholeCamera
from streamproc.wire.detection import Detection, Packet, Ring, Wave
from streamproc.wire.gridded import variable
from streamproc.wire.inbound import End, Frame, Pose, Quaternion
from streamproc.wire.outbound import Counts, Cycle, Metrics, Slice, Status, Summary, Swath, Volume
from streamproc.wire.quicklook import Quicklook

_PASS = "orbit-17"
_TIME_NS = 1_575_880_000_000_000_000


def sample_messages() -> list[Message]:
    counts = Counts(received=3, used=3)
    values = np.arange(6, dtype="<f4").reshape(2, 3)
    axes = {
        "along": variable("along", np.array([0.0, 2.3], "<f8"), "km", "distance along the track"),
        "across": variable("across", np.array([-2.3, 0.0, 2.3], "<f8"), "km", "distance right of the track"),
    }
    altitude = variable("altitude", np.array([87.0], "<f8"), "km", "altitude")
    swath = Swath.of(
        "radiance",
        variable("band along across", values[None], None, "column"),
        pass_id=_PASS,
        coords=axes,
        labels={"band": ("p12",)},
        first_row=0,
    )
    return [
        Frame(
            pass_id=_PASS,
            sensor="telescope-1",
            seq=0,
            time_ns=_TIME_NS,
            exposure_s=1.0,
            band="p12",
            camera=PinholeCamera(
                K=((2.0, 0.0, 1.0), (0.0, 2.0, 0.5), (0.0, 0.0, 1.0)),
                R=((0.0, 1.0, 0.0), (0.0, 0.0, -1.0), (-1.0, 0.0, 0.0)),
                position=(6_798_137.0, 0.0, 0.0),
            ),
            image=np.array([[1500, 1510, 1490], [1505, 1495, 1520]], "<u2"),
            reset=np.full((2, 3), 1000, "<u2"),
        ),
        Pose(
            time_ns=_TIME_NS,
            frame="j2000",
            position=(6_798_137.0, 0.0, 0.0),
            velocity=(0.0, 7657.0, 0.0),
            quaternion=Quaternion(w=0.5, x=-0.5, y=-0.5, z=0.5),
        ),
        End(pass_id=_PASS, frames={"telescope-1": 3}),
        Status(counts=counts, backend="cpu", method="mlem", version="0.1.0", uptime_s=12.0),
        Metrics(
            pass_id=_PASS,
            sensor="telescope-1",
            seq=2,
            time_ns=_TIME_NS,
            latency_s=0.04,
            rmse=110.0,
            rrse=0.5,
            masked_fraction=0.0,
        ),
        Slice.of("radiance", variable("along across", values, None, "column"), pass_id=_PASS, coords=axes),
        Volume.of(
            "emission",
            variable("altitude along across", values[None], "km-1", "radiance per length"),
            pass_id=_PASS,
            coords=axes | {"altitude": altitude},
        ),
        swath,
        Quicklook.of(swath, _PASS, 0),
        _detection(),
        Summary(
            pass_id=_PASS,
            complete=True,
            counts=counts,
            seconds={"solve": 0.1},
            cycles=(Cycle(rmse=105.0, rrse=0.48),),
            method="mlem",
            backend="cpu",
            version="0.1.0",
        ),
    ]


def _detection() -> Detection:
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
    packet = Packet(
        number=1,
        chain=1,
        wavelength_km=45,
        azimuth_deg=60,
        track_angle_deg=20,
        amplitude=0.03,
        size_km=140,
        length_km=140,
        width_km=140,
        snr=25,
        p_value=1e-9,
        lat=-41.5,
        lon=172,
        along_km=450,
        across_km=-60,
        vertical_wavelength_km=22,
        vertical_wavelength_low_km=20,
        vertical_wavelength_high_km=24.5,
    )
    return Detection(
        pass_id=_PASS,
        waves=(wave,),
        rings=(ring,),
        packets=(packet,),
        band="p12",
        lat=-41.5,
        lon=172,
        along_km=(0, 900),
    )
