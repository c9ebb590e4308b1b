"""Results with known contents, for the tests of the page, the subscriber and `watch`."""

import json
import threading
from contextlib import contextmanager

import numpy as np
import zmq

from streamproc.calibration.calibrator import Calibrator
from streamproc.config.calibration import CalibrationConfig
from streamproc.models.track.products import layer_slice
from streamproc.models.track.swath import Quality
from streamproc.wire.codec import encode
from streamproc.wire.detection import Detection, Packet, Ring, Wave
from streamproc.wire.gridded import variable
from streamproc.wire.inbound import Frame
from streamproc.wire.outbound import Counts, Metrics, Slice, Status, Summary, Swath, Volume

CAMERA = {"model": "pinhole", "K": np.eye(3).tolist(), "R": np.eye(3).tolist(), "position": [0, 0, 0]}
KM_PER_DEGREE = 111.2


def frame_and_view(image, sensor="camera"):
    fields = {"pass_id": "p", "seq": 0, "time_ns": 0, "exposure_s": 1, "calibrated": True}
    image = np.asarray(image, np.float32)
    frame = Frame(sensor=sensor, camera=CAMERA, image=image, variance=np.ones_like(image), **fields)
    return frame, Calibrator(CalibrationConfig())(frame)


def metrics(pass_id="p", seq=0, sensor="camera", rrse=0.25):
    fields = {"time_ns": 1_700_000_000 * 10**9, "latency_s": 0.042, "rmse": 1, "masked_fraction": 0}
    return Metrics(pass_id=pass_id, sensor=sensor, seq=seq, rrse=rrse, **fields)


def status(open_passes=("p",), method="mlem", alarms=(), **counts):
    fields = {"backend": "cpu", "version": "1", "uptime_s": 1, "alarms": alarms}
    return Status(counts=Counts(**counts), method=method, open_passes=open_passes, **fields)


def summary(pass_id="p", complete=True):
    fields = {"seconds": {"solve": 1}, "method": "mlem", "backend": "cpu", "version": "1"}
    return Summary(pass_id=pass_id, complete=complete, counts=Counts(), **fields)


def boxed(data, pass_id="p", long_name="emission"):
    """A slice or a volume whose cells are 1 m wide, the first centred on 0."""
    data = np.asarray(data, np.float32)
    dims = "zyx"[-data.ndim :]
    coords = {
        dim: variable(dim, np.arange(size, dtype=float), "m", dim)
        for dim, size in zip(dims, data.shape, strict=True)
    }
    main = variable(" ".join(dims), data, None, long_name)
    return (Volume if data.ndim == 3 else Slice).of("emission", main, pass_id=pass_id, coords=coords)


def eastward_map():
    """81 × 41 cells of 0.1°, centred where the equator crosses the date line. South is to the right."""
    along, across = np.arange(-40, 41) / 10, np.arange(-20, 21) / 10
    lon, lat = np.meshgrid((along + 360) % 360 - 180, -across, indexing="ij")
    coords = {
        "along": variable("along", along * KM_PER_DEGREE, "km", "along"),
        "across": variable("across", across * KM_PER_DEGREE, "km", "across"),
        "lat": variable("along across", lat, "degrees_north", "latitude"),
        "lon": variable("along across", lon, "degrees_east", "longitude"),
    }
    return Slice.of("radiance", variable("along across", lat, None, "column"), pass_id="p", coords=coords)


def swath(start, stop, pass_id="p", lat=0.0, lon=0.0, flagged=()):
    """Rows of 0.1°, 41 cells wide, east from a place. Row r has the radiance 1000 + r in p12 and twice that
    in p14, and 200 K. `flagged` pairs rows with their flags."""
    rows, across = np.arange(start, stop), np.arange(-20, 21) / 10
    lons, lats = np.meshgrid((lon + rows / 10 + 180) % 360 - 180, lat - across, indexing="ij")
    cells, per_band = "along across", "band along across"
    coords = {
        "along": variable("along", rows / 10 * KM_PER_DEGREE, "km", "along"),
        "across": variable("across", across * KM_PER_DEGREE, "km", "across"),
        "lat": variable(cells, lats, "degrees_north", "latitude"),
        "lon": variable(cells, lons, "degrees_east", "longitude"),
    }
    radiance = (np.multiply.outer([1, 2], 1000 + rows)[..., None] * np.ones(41)).astype(np.float32)
    quality = np.full(lats.shape, Quality.NO_BACKGROUND, np.int16)
    for which, flag in flagged:
        quality[np.isin(rows, which)] |= flag
    meanings = " ".join(flag.name.lower() for flag in Quality)
    variables = {
        "radiance_uncertainty": variable(per_band, np.full_like(radiance, 7), "1e10 m-2 s-1", "sigma"),
        "temperature": variable(cells, np.full_like(radiance[0], 200), "K", "temperature"),
        "quality": variable(
            cells, quality, None, "flags", flag_masks=[flag.value for flag in Quality], flag_meanings=meanings
        ),
    }
    main = variable(per_band, radiance, "1e10 m-2 s-1", "column")
    rest = {"coords": coords, "labels": {"band": ("p12", "p14")}, "variables": variables}
    return Swath.of("radiance", main, pass_id=pass_id, first_row=start, **rest)


def rolling_map(rows, final_rows, solved_rows, **findings):
    """The slice that a track would publish of these rows."""
    picture = layer_slice(rows, final_rows=final_rows, solved_rows=solved_rows, findings=findings)
    return Slice(pass_id=rows.pass_id, **dict(picture))


def packets(*along_km, pass_id="p", first=1, **fields):
    """A final report of packets 200 km long and 100 km wide, 50 km right of the track."""
    known = {"wavelength_km": 40, "azimuth_deg": 90, "track_angle_deg": 0, "amplitude": 0.03, "snr": 8}
    known |= {"size_km": 141, "length_km": 200, "width_km": 100, "p_value": 1e-4, "across_km": 50}
    found = [
        Packet(number=n, chain=n, along_km=km, lat=-0.45, lon=km / KM_PER_DEGREE, **known | fields)
        for n, km in enumerate(along_km, first)
    ]
    return Detection(pass_id=pass_id, waves=(), packets=found, final=True)


def detection(lat=1.0, lon=-178.0):
    wave = {"azimuth_deg": 45, "amplitude": 0.02, "snr": 9, "lat": lat, "lon": lon}
    waves = [Wave(wavelength_km=60, p_value=1e-5, **wave), Wave(wavelength_km=333, p_value=0.4, **wave)]
    rings = [
        Ring(wavelength_km=km, shortest_km=km / 2, longest_km=km * 2, statistic=1, min_amplitude=km / 1e4)
        for km in (20, 80)
    ]
    return Detection(pass_id="p", waves=waves, rings=rings)


def unpacked(body):
    """The description and the values of one of the page's pictures. The extras are put in the description."""
    length = int.from_bytes(body[:4], "little")
    about = json.loads(body[4 : 4 + length])
    values, *extras = np.frombuffer(body, "<f4", offset=4 + length).reshape(
        1 + len(about["extras"]), *about["shape"]
    )
    return about | dict(zip(about["extras"], extras, strict=True)), values


@contextmanager
def publishing(*messages):
    """The endpoint of a stand-in daemon that sends these messages, or raw parts, to its first subscriber."""

    def serve():
        if socket.poll(60_000):
            while socket.poll(200):  # a subscription for each topic
                socket.recv()
            for message in messages:
                socket.send_multipart(message if isinstance(message, list) else encode(message))

    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = 0
        socket.bind("tcp://127.0.0.1:*")
        endpoint, thread = socket.last_endpoint.decode(), threading.Thread(target=serve)
        thread.start()
        try:
            yield endpoint
        finally:
            thread.join()
