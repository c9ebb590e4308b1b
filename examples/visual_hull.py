"""A measurement model outside the package: a dark pixel says that its whole ray is empty.

PYTHONPATH=examples streamproc run turntable --set solver.method=visual_hull:VisualHull
"""

import numpy as np

from streamproc import InputError
from streamproc.extend import Fit, Gridded, Model, Section, variable


class HullSettings(Section):
    """The `[model]` table."""

    dark_below: float = 0.05


class VisualHull(Model):
    Settings = HullSettings

    def __init__(self, config, backend, rolling=True):
        super().__init__(config, backend, rolling)
        box = config.volume
        if box.lower is None or box.shape is None:
            raise InputError("the visual hull needs volume.lower, volume.upper and volume.shape")
        self.axes = {
            name: low + (high - low) * (np.arange(count) + 0.5) / count
            for name, low, high, count in zip("xyz", box.lower, box.upper, box.shape, strict=True)
        }
        z, y, x = np.meshgrid(*(self.axes[name] for name in "zyx"), indexing="ij")
        self.centres = np.stack([x, y, z], axis=-1)
        self.solid = np.ones(x.shape, bool)

    def add(self, view, effort):
        height, width = view.radiance.shape
        rows, cols = np.round(view.camera.project(self.centres))
        seen = self.solid & (rows >= 0) & (rows < height) & (cols >= 0) & (cols < width)
        pixels = rows[seen].astype(int), cols[seen].astype(int)
        lit = view.radiance >= self.settings.dark_below
        predicted = np.zeros(lit.shape)
        predicted[pixels] = 1
        self.solid[seen] = lit[pixels] | ~view.valid[pixels]
        return Fit.of([(lit.astype(float), predicted, view.valid)])

    def volume(self, max_voxels=None):
        stride = int(np.ceil(np.cbrt(self.solid.size / max_voxels))) if max_voxels else 1
        return self._gridded("z y x", self.solid[::stride, ::stride, ::stride], stride)

    def slice(self):
        return self._gridded("y x", self.solid[len(self.solid) // 2], 1)

    def _gridded(self, dims, solid, stride):
        unit = self.config.volume.length_unit
        coords = {name: variable(name, self.axes[name][::stride], unit, name) for name in dims.split()}
        main = variable(dims, solid.astype(np.float32), "1", "inside every silhouette")
        return Gridded.of("occupancy", main, coords=coords)
