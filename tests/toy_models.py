"""Models without kernels, for tests of the pipeline and the daemon: `solver.method = "toy_models:Sum"`."""

import os
import shutil
import threading
import time
from pathlib import Path

import numpy as np

from streamproc.config.section import Section
from streamproc.models.model import Bookmark, Model
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded, variable

# A view with "hold" in its `meta` keeps the solver busy until this is set.
RELEASE = threading.Event()


def has_fault(name):
    """A test gives a daemon's process a fault by making a file in the folder `TOY_FAULTS`."""
    return "TOY_FAULTS" in os.environ and Path(os.environ["TOY_FAULTS"], name).exists()


if "TOY_FAULTS" in os.environ:
    disk_usage = shutil.disk_usage
    shutil.disk_usage = lambda path: disk_usage(path)._replace(**{"free": 0} if has_fault("disk") else {})


class SumSettings(Section):
    frame_s: float = 0.0
    finish_s: float = 0.0


class Sum(Model):
    """Its one voxel is the sum of the first pixel of every view. A view's `meta` can make it misbehave."""

    Settings = SumSettings
    total = 0.0

    def add(self, view, effort):
        time.sleep(self.settings.frame_s * effort)
        if "hold" in view.meta:
            RELEASE.wait(300)
        if has_fault("device"):
            raise RuntimeError("the device is lost")
        if "fail" in view.meta:
            raise ZeroDivisionError("asked to fail")
        fit = Fit(abs(self.total) * 1e-6, abs(self.total) * 1e-6)
        self.total += float(view.radiance[0, 0])
        if "diverge" in view.meta:
            self.total *= view.meta["diverge"] or np.nan
        return fit

    def finish(self, progress):
        end_s = time.monotonic() + self.settings.finish_s
        while time.monotonic() < end_s:
            time.sleep(0.01)
            progress("waiting")

    def volume(self, max_voxels=None):
        return Gridded.of("emission", variable("z y x", np.full((1, 1, 1), self.total), "1", "sum"))

    def slice(self):
        return Gridded.of("emission", variable("y x", np.full((1, 1), self.total), "1", "sum"))


class SteadySum(Sum):
    moves_steadily = True


class Broken(Sum):
    """Everything fails but `add`."""

    def _fail(self, *_):
        raise KeyError("broken")

    refine = finish = volume = slice = take_swath = bookmark = _fail


class Wide(Sum):
    def slice(self):
        return Gridded.of("emission", variable("y x", np.zeros((256, 256), np.float32), "1", "nothing"))


class Layered(Sum):
    def slice(self):
        picture = super().slice()
        names = "views", "radiance_q", "radiance_p14", "temperature"
        return picture.model_copy(
            update={"variables": dict.fromkeys(names, variable("y x", picture.data, "1", ""))}
        )


class Rows(Sum):
    """A row of the swath for each view, from its camera, all earlier views and the last pass.

    Rows become final four at a time, two views late.
    """

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.state, self.offset = {"row": 0, "memory": [np.zeros(4)]}, np.zeros(4)
        self.open, self.final = [], []

    def add(self, view, effort):
        fit = super().add(view, effort)
        self.open.append(view.radiance[0] + view.camera.position[0])
        if len(self.open) == 6:
            self.retire(4)
        return fit

    def finish(self, progress):
        super().finish(progress)
        self.retire(len(self.open))

    def retire(self, count):
        if not count:
            return
        first, (memory,) = self.state["row"], self.state["memory"]
        values, self.open = np.array(self.open[:count]), self.open[count:]
        data = (values + memory + self.offset).astype(np.float32)[None]
        self.state = {"row": first + count, "memory": [memory / 2 + values.mean(axis=0)]}
        flags = {"flag_masks": [1, 2], "flag_meanings": "not_seen few_views"}
        rest = {
            "coords": {"along": variable("along", first + np.arange(count, dtype=float), "km", "distance")},
            "labels": {"band": ("p12",)},
            "variables": {"quality": variable("along across", np.zeros((count, 4), "i2"), None, "", **flags)},
        }
        self.final.append(Gridded.of("radiance", variable("band along across", data, "1", "rows"), **rest))

    def take_swath(self):
        rows, self.final = self.final, []
        return rows

    def bookmark(self):
        return Bookmark(self.state, len(self.open))

    def resume(self, state):
        self.state = state

    def self_calibration(self):
        return {"offsets": {"cam": self.offset + 100}}

    def start_from(self, self_calibration):
        self.offset = self_calibration["offsets"]["cam"]


ROWS = ("solver.method=toy_models:Rows", "detection.every=0")
