"""Many small passes through a real daemon: first undisturbed, then killed at random moments. Linux only.

Every pass is compared with a run of the recorded frames that nothing interrupts.

python benchmarks/soak.py [--frames 50000] [--kills 20] [--seed 0] [--method layers]
"""

import argparse
import json
import logging
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from itertools import count
from pathlib import Path

import numpy as np
import xarray
import zmq
from rich.progress import track

from streamproc.config.load import load_config
from streamproc.logs import configure_logging
from streamproc.pipeline.processor import Processor
from streamproc.storage.products import ProductWriter
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.transport.publisher import Publisher
from streamproc.wire.codec import decode
from streamproc.wire.outbound import OUTBOUND
from streamproc_sim.scenario import open_scenario

PASS_FRAMES = 250
IN_FLIGHT = 32
PATIENCE_S = 600
TOLERANCE = 0.003
# Memory is compared with its highest in the first 30% of the run. That must hold two whole passes: the first
# to close loads the libraries that draw its pictures, and the second is the first to start self-calibrated.
FEWEST_FRAMES = 7 * PASS_FRAMES
SETTINGS = [
    "volume.layers=8",
    "simulator.layer_km=92",
    "simulator.bands=['p12']",
    "simulator.detector={pixels=32, raw=false, period_s=4.0}",
    "publish={slice_every=25, volume_every=125}",
    "viewer.port=0",
    "daemon={max_wait_s=600, min_effort=1}",
]


class Rig:
    def __init__(self, folder, method):
        self.settings = [*SETTINGS, f"solver.method={method}"]
        self.config = load_config("airglow", self.settings)
        self.out, self.log = folder / "out", (folder / "daemon.log").open("w")
        self.input, self.output = f"ipc://{folder}/in", f"ipc://{folder}/out.socket"
        one_pass = list(open_scenario(self.config, 0).messages(PASS_FRAMES))
        self.stream = (each.model_copy(update={"pass_id": f"p{n}"}) for n in count() for each in one_pass)
        self.results = zmq.Context.instance().socket(zmq.SUB)
        self.results.subscribe(b"")
        self.results.connect(self.output)
        self.sent = self.settled = self.statuses = 0
        self.last_end = self.summarised = self.process = None

    def start(self):
        self.sensor = Publisher(self.input)
        flags = ["--input", self.input, "--publish", self.output, "--out", self.out]
        flags += [word for setting in self.settings for word in ("--set", setting)]
        command = [sys.executable, "-m", "streamproc", "run", "airglow", *flags]
        self.process = subprocess.Popen(command, stderr=self.log)
        assert self.sensor.wait_for_subscriber(PATIENCE_S)
        self.settled = self.sent
        if self.last_end:
            self.sensor.send(self.last_end)

    def kill(self, number=signal.SIGKILL):
        self.process.send_signal(number)
        self.process.wait()
        self.sensor.close(0)

    def step(self):
        """Send the next message, or listen if enough are under way."""
        if self.sent - self.settled >= IN_FLIGHT:
            return self.listen()
        self.sensor.send(message := next(self.stream))
        self.sent += message.kind == "frame"
        self.last_end = message if message.kind == "end" else self.last_end

    def listen(self):
        assert self.results.poll(PATIENCE_S * 1000), "the daemon has gone silent"
        message = decode(self.results.recv_multipart(), OUTBOUND)
        if message.kind == "metrics":
            self.settled = max(self.settled, int(message.pass_id[1:]) * PASS_FRAMES + message.seq + 1)
        elif message.kind == "summary":
            self.summarised = message.pass_id
        elif message.kind == "status":
            check_counts(dict(message.counts))
            assert not message.alarms, message.alarms
            self.statuses += 1
            self.settled = self.settled if message.counts.queued else self.sent

    def usage(self):
        """Resident megabytes and open files."""
        folder = Path(f"/proc/{self.process.pid}")
        resident = next(line for line in (folder / "status").read_text().splitlines() if "VmRSS" in line)
        return int(resident.split()[1]) * 1.024e-3, len(list((folder / "fd").iterdir()))


def check_counts(counts):
    assert counts["received"] == sum(counts[name] for name in ("used", "dropped", "rejected", "queued"))


def check_readable(folder):
    for path in folder.glob("[!.]*.nc"):
        xarray.load_dataset(path, decode_times=False)


def final_reports(folder):
    path = folder / "detections.jsonl"
    reports = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return [(each["along_km"], len(each.get("packets", ()))) for each in reports if each["final"]]


def check_passes(rig, passes):
    """Every pass against the recordings, and against a run of them that nothing interrupts."""
    out, whole = rig.out, rig.out.with_name("uninterrupted")
    assert {path.name for path in out.iterdir()} == {"_recordings", *(f"p{n}" for n in range(passes))}
    recording, totals, recorded = Recording(recording_files(out / "_recordings")), Counter(), Counter()
    processor, writer, worst = Processor(rig.config), ProductWriter(whole, rig.config), 0.0
    for message in track(recording, "the same frames without interruption", passes * (PASS_FRAMES + 1)):
        recorded[message.pass_id] += message.kind == "frame"
        # A pass whose last frames were lost would wait for them, and so learn nothing for the next.
        is_last = message.kind == "end" and message.pass_id == next(reversed(recorded))
        for result in processor.process(message) + (processor.close() if is_last else []):
            writer.write(result)
    for folder in (out / f"p{number}" for number in range(passes)):
        summary = json.loads((folder / "summary.json").read_text())
        check_counts(counts := summary["counts"])
        assert summary["complete"] and counts["received"] + counts["lost"] == PASS_FRAMES, summary
        assert counts["used"] >= recorded[folder.name], f"{folder.name}: a recorded frame was not used"
        totals.update(counts, resumes=summary["resumes"], recorded=recorded[folder.name])
        xarray.load_dataset(folder / "volume.nc")
        swath, other = (
            xarray.load_dataset(each / folder.name / "swath.nc", decode_times=False) for each in (out, whole)
        )
        steps = np.diff(swath["along"])
        assert np.allclose(steps, steps[0]), f"{folder.name}: a row is missing or repeated"
        assert np.allclose(swath["lat"], other["lat"], rtol=0, atol=1e-4), folder.name
        unflagged = (swath["quality"] & ~other["quality"]) == 0
        error = float(abs(swath["radiance"] / other["radiance"] - 1).where(unflagged).max())
        assert error < TOLERANCE, f"{folder.name} differs from an uninterrupted run by {error:.2%}"
        assert final_reports(folder) == final_reports(whole / folder.name), f"{folder.name}: other reports"
        worst = max(worst, error)
        totals.update({"cells flagged for a restart": int((~unflagged).sum())})
        totals.update({"final reports": len(final_reports(folder))})
    print(f"{passes} passes: {dict(totals)}")
    print(f"largest difference of a cell from the uninterrupted run: {worst:.4%}")
    print(f"{len(recording.files)} recordings read, {len(recording.losses)} of them cut off by a kill")
    assert all("cut off" in loss for loss in recording.losses)


def soak(rig, frames, kills, chance):
    rig.start()
    samples = []
    for tenth in range(1, 11):
        while rig.sent < frames * tenth // 10:
            rig.step()
        samples.append(rig.usage())
        print(f"{rig.sent:7} frames: {samples[-1][0]:6.1f} MB, {samples[-1][1]} open files", flush=True)
    for kill in range(kills):
        # Counted in frames, so that a slow machine is not always killed while it catches up.
        target = rig.sent + chance.choice([0, *chance.sample(range(PASS_FRAMES), 3)])
        while rig.sent < target:
            rig.step()
        time.sleep(chance.uniform(0, 0.3))
        rig.kill(number := signal.SIGTERM if kill % 4 == 3 else signal.SIGKILL)
        for folder in sorted(rig.out.glob("p*"), key=lambda each: each.stat().st_mtime)[-3:]:
            check_readable(folder)
        print(f"{number.name} {kill + 1} after {rig.sent} frames: products readable", flush=True)
        rig.start()
    passes = rig.sent // PASS_FRAMES + 2
    while rig.last_end is None or rig.last_end.pass_id != f"p{passes - 1}":
        rig.step()
    while rig.summarised != rig.last_end.pass_id:
        rig.listen()
    rig.process.terminate()
    assert rig.process.wait(PATIENCE_S) == 0
    print(f"counts added up in all {rig.statuses} status messages")
    check_passes(rig, passes)
    (early_mb, early_files), (late_mb, late_files) = np.max(samples[:3], axis=0), samples[-1]
    assert late_mb < 1.05 * early_mb and late_files <= early_files + 3, "memory or open files grew"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=50_000, help="frames before the first kill")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="layers")
    if (arguments := parser.parse_args()).frames < FEWEST_FRAMES:
        parser.error(f"under {FEWEST_FRAMES} frames, a leak cannot be told from the daemon's warm-up")
    scratch = Path(tempfile.mkdtemp(prefix="soak-"))
    print(f"working in {scratch}", flush=True)
    configure_logging(logging.ERROR)
    rig = Rig(scratch, arguments.method)
    try:
        soak(rig, arguments.frames, arguments.kills, random.Random(arguments.seed))
    finally:
        if rig.process:
            rig.kill()
    print("passed")
