"""Models without kernels, for tests of the pipeline and the daemon: `solver.method = "toy_models:Sum"`."""

import threading
import time

import numpy as np

from streamproc.config.section import Section
from streamproc.models.model import Model
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded, variable

# A view with "hold" in its `meta` keeps the solver busy until this is set.
RELEASE = threading.Event()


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
