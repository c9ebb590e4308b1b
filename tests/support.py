"""Cameras, frames and processes that many tests need."""

import json
import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np

from streamproc.config.load import load_config
from streamproc.geometry.camera import Pinhole
from streamproc.pipeline.processor import Processor
from streamproc.storage.products import ProductWriter
from streamproc_sim.scenario import open_scenario

COMMAND = [sys.executable, "-m", "streamproc"]
# A quarter-size airglow camera whose frames need no calibration.
SMALL_AIRGLOW = ["simulator.detector.pixels=64", "simulator.detector.raw=false"]
SMALL_TURNTABLE = ["simulator.pixels=32", "volume.shape=[16, 16, 16]"]


def look_at(position, target, focal=60.0, shape=(32, 32), distortion=None, up=(0.13, 0.21, 0.97)):
    forward = np.subtract(target, position) / np.linalg.norm(np.subtract(target, position))
    right = np.cross(forward, up) / np.linalg.norm(np.cross(forward, up))
    K = np.array([[focal, 0, (shape[1] - 1) / 2], [0, focal, (shape[0] - 1) / 2], [0, 0, 1]])
    R = np.array([right, np.cross(forward, right), forward])
    return Pinhole(K, R, np.array(position, float), shape, distortion)


def simulated(preset, *overrides, seed=0):
    """A configuration and its scenario."""
    config = load_config(preset, overrides)
    return config, open_scenario(config, seed)


def run_pass(config, messages, out=None, rolling=True):
    """Every result of the messages, with the products written under `out` if that is given."""
    processor = Processor(config, rolling)
    results = [result for message in messages for result in processor.process(message)] + processor.close()
    if out is not None:
        writer = ProductWriter(out, config)
        for result in results:
            writer.write(result)
    return results


def free_endpoint():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def settings(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def streamproc(*arguments, timeout=600):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=timeout)


@contextmanager
def started(*arguments, **options):
    """A command in the background, killed on the way out if it still runs."""
    with subprocess.Popen([*COMMAND, *map(str, arguments)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text())
