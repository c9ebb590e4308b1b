"""The airglow daemon over loopback, as shipped: recording, detection and files included.

    python benchmarks/live.py [STEPS]

A step's time runs from sending its raw frames until the `metrics` of the last one has been received, which is
after every picture, detection and swath row of that step has been computed.
"""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from tempfile import TemporaryDirectory

import numpy as np
from measuring import peak_mb
from rich.progress import track

from streamproc import Subscriber, load_config
from streamproc.transport.publisher import Publisher
from streamproc_sim.scenario import open_scenario

# Long enough for the subscriber's own thread to take in what was published.
PAUSE_S = 0.02


@contextmanager
def daemon(overrides):
    """Yields the process, a sensor's socket, its results, and the seconds that it took to be ready."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with TemporaryDirectory() as out, Publisher("tcp://127.0.0.1:*") as sensor:
        command = [sys.executable, "-m", "streamproc", "run", "airglow", "--input", sensor.endpoint]
        command += ["--publish", endpoint, "--out", out, *(f"--set={each}" for each in overrides)]
        start_s = time.perf_counter()
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                if not sensor.wait_for_subscriber(600):
                    raise SystemExit("the daemon did not start")
                ready_s = time.perf_counter() - start_s
                with Subscriber(endpoint, timeout_s=60) as results:
                    results.receive()
                    yield process, sensor, results, ready_s
            finally:
                process.kill()


def stream(name, steps, overrides):
    times_ms = []
    with daemon(overrides) as (process, sensor, results, _):
        for frames in track(steps, name, auto_refresh=False, transient=True):
            start_s, waiting = time.perf_counter(), len(frames)
            for frame in frames:
                sensor.send(frame)
            while waiting:
                result = results.receive()
                waiting -= result.kind == "metrics"
                if result.kind == "status" and result.counts.dropped + result.counts.rejected:
                    raise SystemExit("the daemon has left out a frame; use a quiet machine")
            times_ms.append(1e3 * (time.perf_counter() - start_s))
            time.sleep(PAUSE_S)
        median, p99, most = np.percentile(times_ms, [50, 99, 100])
        megabytes = peak_mb(process.pid)
        print(f"{name}: median {median:.0f} ms, p99 {p99:.0f} ms, longest {most:.0f} ms, {megabytes:.0f} MB")


def main():
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    scenario = open_scenario(load_config("airglow"), 0)
    steps = [scenario.frames(step) for step in track(range(count), "rendering", transient=True)]
    stream("layer model, four bands", steps, [])
    stream("full-volume MLEM, one band", [frames[:1] for frames in steps], ["solver.method=mlem"])
    starts_s = []
    for _ in range(5):
        with daemon([]) as (*_, ready_s):
            starts_s.append(ready_s)
    print(f"start to ready, kernels cached: median {np.median(starts_s):.2f} s")


if __name__ == "__main__":
    main()
