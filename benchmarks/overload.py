"""The turntable daemon at ten times the rate that it can solve, then stopped by SIGTERM. Linux only.

python benchmarks/overload.py [--seconds 20]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from itertools import count

import numpy as np
import zmq

from streamproc.config.load import load_config
from streamproc.transport.publisher import Publisher
from streamproc.wire.codec import decode
from streamproc.wire.outbound import OUTBOUND
from streamproc_sim.scenario import open_scenario

VIEWS = 48


def measure(sensor, results, seconds):
    scenario, heard = open_scenario(load_config("turntable"), 0), defaultdict(list)
    views = [scenario.frames(step)[0] for step in range(VIEWS)]
    frames = (views[seq % VIEWS].model_copy(update={"seq": seq, "time_ns": seq}) for seq in count())

    def listen(timeout_s):
        if results.poll(max(timeout_s, 0) * 1000):
            message = decode(results.recv_multipart(), OUTBOUND)
            heard[message.kind].append((time.monotonic(), message))

    sensor.wait_for_subscriber()
    while not heard["status"]:
        listen(1)
    for sent in range(1, VIEWS + 1):
        sensor.send(next(frames))
        while len(heard["metrics"]) < sent:
            listen(1)
    solve_s = np.median([each.latency_s for _, each in heard["metrics"][VIEWS // 2 :]])
    heard.clear()
    start_s, sent = time.monotonic(), 0
    while (now_s := time.monotonic()) < start_s + seconds:
        if (due_s := start_s + sent * solve_s / 10) <= now_s:
            sensor.send(next(frames))
            sent += 1
        listen(due_s - now_s)

    metrics = [each for _, each in heard["metrics"]]
    unbroken = [each for index, each in enumerate(metrics) if each.seq == VIEWS + index]
    print(f"the solver takes {1 / solve_s:.1f} frames a second; sent {sent / seconds:.0f}")
    print(f"effort before the first drop: {unbroken[-1].effort}; counts: {heard['status'][-1][1].counts}")
    print(f"longest latency: {max(each.latency_s for each in metrics):.2f} s")
    print(f"longest pause in status: {np.diff([at_s for at_s, _ in heard['status']]).max():.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20)
    seconds = parser.parse_args().seconds
    with (
        tempfile.TemporaryDirectory() as folder,
        Publisher(f"ipc://{folder}/in") as sensor,
        zmq.Context.instance().socket(zmq.SUB) as results,
    ):
        results.subscribe(b"")
        results.connect(output := f"ipc://{folder}/results")
        flags = ["--input", sensor.endpoint, "--publish", output, "--out", folder, "--set", "viewer.port=0"]
        command = [sys.executable, "-m", "streamproc", "run", "turntable", *flags]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as daemon:
            try:
                measure(sensor, results, seconds)
            finally:
                daemon.terminate()
                stopped_s = time.monotonic()
        print(f"exit {daemon.returncode}, {time.monotonic() - stopped_s:.1f} s after SIGTERM")
        print(f"peak memory: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1.024e-3:.0f} MB")
