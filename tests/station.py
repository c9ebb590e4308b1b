"""A daemon with a sensor and a subscriber around it, joined by real loopback sockets."""

import asyncio
import json
import os
import signal
import threading
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgpack
import netCDF4
import numpy as np
import xarray
import zmq

from streamproc.config.load import load_config
from streamproc.daemon.service import Daemon
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.transport.keys import secure_client
from streamproc.transport.publisher import Publisher
from streamproc.wire.camera import PinholeCamera
from streamproc.wire.codec import decode, encode
from streamproc.wire.inbound import End, Frame
from streamproc.wire.outbound import OUTBOUND
from support import free_endpoint, settings, started

PATIENCE_S = 120
TOY = ("solver.method=toy_models:Sum", "viewer.enabled=false", "viewer.port=0", "recording.min_free_mb=0")
EYE = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


def toy_config(*overrides):
    return load_config(None, (*TOY, *overrides))


def frame(seq, pass_id="a", value=1.0, position=None, R=EYE, **fields):
    """A camera that moves one unit a second. The first pixel is `value`."""
    image = (value + np.arange(16).reshape(4, 4)).astype(np.float32)
    camera = PinholeCamera(K=EYE, R=R, position=position or (float(seq), 0.0, -5.0))
    usual = {"sensor": "cam", "time_ns": seq * 10**9, "image": image, "calibrated": True, "camera": camera}
    return Frame(pass_id=pass_id, seq=seq, exposure_s=1.0, **usual | fields)


def end(count, pass_id="a"):
    return End(pass_id=pass_id, frames={"cam": count})


def whole_pass(count, pass_id="a"):
    return [*(frame(seq, pass_id) for seq in range(count)), end(count, pass_id)]


def altered(message, **fields):
    """The parts of a message with fields of its map replaced, past all validation."""
    topic, packed, *buffers = encode(message)
    return [topic, msgpack.packb(msgpack.unpackb(packed) | fields), *buffers]


def nonzero(counts):
    """The counts other than 0 and `received`, once they are seen to add up."""
    counts = dict(counts)
    assert counts.pop("received") == sum(counts[name] for name in ("used", "dropped", "rejected", "queued"))
    return {name: count for name, count in counts.items() if count}


def toy_total(folder):
    with netCDF4.Dataset(folder / "volume.nc") as file:
        return float(file["emission"][0, 0, 0])


def read_swath(folder, name="swath.nc"):
    return xarray.load_dataset(folder / name, decode_times=False)


def final_reports(folder):
    lines = (folder / "detections.jsonl").read_text().splitlines()
    return [report for report in map(json.loads, lines) if report["final"]]


def fetch(url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(url, timeout=PATIENCE_S) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def until(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "timed out"
        time.sleep(0.01)
    return result


class Listener:
    """`heard` holds every message that `next` has passed over or returned."""

    def __init__(self, endpoint, key=None, daemon_key=None, topic=""):
        self.socket = zmq.Context.instance().socket(zmq.SUB)
        secure_client(self.socket, key, daemon_key)
        self.socket.linger = self.socket.rcvhwm = 0
        self.socket.subscribe(topic)
        self.socket.connect(endpoint)
        self.heard = []

    def next(self, kind, condition=lambda _: True):
        deadline_s = time.monotonic() + PATIENCE_S
        while True:
            assert self.socket.poll(PATIENCE_S * 1000) and time.monotonic() < deadline_s, f"no {kind}"
            self.heard.append(message := decode(self.socket.recv_multipart(), OUTBOUND))
            if message.kind == kind and condition(message):
                return message

    def of(self, kind):
        return [message for message in self.heard if message.kind == kind]

    def close(self):
        self.socket.close()


class Station(ExitStack):
    """`keys` is a folder with the key pairs `daemon`, `sensor` and `subscriber`."""

    def __init__(self, out, keys=None):
        super().__init__()
        self.out, self.endpoint = out, free_endpoint()
        sensor, subscriber = (
            (keys / f"{name}.key_secret", keys / "daemon.key") if keys else ()
            for name in ("sensor", "subscriber")
        )
        self.sensor = Publisher("tcp://127.0.0.1:*", *sensor)
        self.callback(lambda: self.sensor.close(0))
        self._subscriber_keys = subscriber
        self.overrides = [
            f"daemon.inputs=['{self.sensor.endpoint}']",
            f"daemon.publish={self.endpoint}",
            f"daemon.out='{out}'",
        ]

    def send(self, *messages):
        for message in messages:
            self.sensor.send_parts(message if isinstance(message, list) else encode(message))

    def run(self, *messages):
        """The summary that the messages lead to."""
        self.send(*messages)
        return self.listener.next("summary")

    def start_thread(self, *overrides, preset=None, listen=True):
        self.daemon = Daemon(load_config(preset, [*overrides, *self.overrides]))
        loop = asyncio.new_event_loop()
        thread = threading.Thread(target=loop.run_until_complete, args=(self.daemon.run(),))
        thread.start()

        def stop():
            if not loop.is_closed():
                loop.call_soon_threadsafe(self.daemon.stop)
                thread.join()
                loop.close()

        self.stop = self.callback(stop)
        return self._connected() if listen else until(self.daemon.ready.is_set) and self

    def start_process(self, *overrides, preset="turntable", flags=(), **options):
        paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
        options["env"] = os.environ | options.get("env", {}) | {"PYTHONPATH": os.pathsep.join(paths)}
        command = started("run", preset, *flags, *settings(*overrides, *self.overrides), **options)
        self.process = self.enter_context(command)
        return self._connected()

    def kill(self, number=signal.SIGKILL):
        """End the daemon's process and give its exit status."""
        self.process.send_signal(number)
        self.process.wait(PATIENCE_S)
        self.renew_sensor()
        return self.process.returncode

    def renew_sensor(self):
        """A sensor that is not started afresh would take a dead daemon for a subscriber."""
        self.sensor.close(0)
        self.sensor = Publisher(self.sensor.endpoint)

    def settle(self, *messages):
        """Send messages, and wait until the daemon has recorded them all and used the last frame."""
        self.send(*messages)
        last = [each for each in messages if each.kind == "frame"][-1]
        self.listener.next("metrics", lambda each: (each.pass_id, each.seq) == (last.pass_id, last.seq))
        self.wait_for_recording(messages[-1])

    def wait_for_recording(self, message):
        def is_recorded():
            files = recording_files(self.out / "_recordings")[-1:]
            return any(each.parts[1] == encode(message)[1] for each in Recording(files).raw())

        until(is_recorded)

    def _connected(self):
        assert self.sensor.wait_for_subscriber(PATIENCE_S)
        self.listener = Listener(self.endpoint, *self._subscriber_keys)
        self.callback(self.listener.close)
        self.listener.next("status")
        return self


@contextmanager
def toy_station(out, *overrides, keys=None):
    with Station(out, keys) as station:
        yield station.start_thread(*TOY, *overrides)
