"""The rays of the views that an estimate is fitted to."""

from collections import deque
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera

_VIEWS_PER_BATCH = 32
_CHECKED_PIXELS = 8192


def pixel_rays(grid: BoxGrid, camera: Camera) -> Array:
    """Every pixel's ray as `Medium` takes it. One that misses the grid has no length."""
    traced, rays = grid.trace(camera), np.zeros((camera.shape[0] * camera.shape[1], 7), np.float32)
    rays[traced.pixels] = np.hstack([traced.knots.reshape(-1, 6), traced.lengths / grid.voxel.min()])
    return rays


def _spread_over(total: int, wanted: int, random: np.random.Generator) -> Array:
    """One index from each run of neighbours: less noise than a free draw, and kinder to the cache."""
    edges = np.linspace(0, total, min(wanted, total) + 1).astype(int)
    return np.asarray(random.integers(edges[:-1], edges[1:]))


@dataclass(frozen=True, eq=False)
class Sample:
    """Rays and what they measured."""

    rays: Array
    values: Array

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(self.rays[rows], self.values[rows])


@dataclass(frozen=True, eq=False)
class Bundle:
    """What is kept of a view: rays through the grid to fit, and rays from all over the image to judge by."""

    fitted: Sample
    checked: Sample
    squares: float
    cubes: float

    @classmethod
    def of(cls, view: View, grid: BoxGrid, limit: int, random: np.random.Generator) -> Self:
        pixels = Sample(pixel_rays(grid, view.camera), view.radiance.astype(np.float32).reshape(-1))
        valid = np.flatnonzero(view.valid)
        crossing = valid[pixels.rays[valid, -1] > 0]
        if not len(crossing):
            raise InputError(
                "no usable pixel sees the volume; check the camera, volume.lower and volume.upper"
            )
        fitted = pixels[crossing[_spread_over(len(crossing), limit, random)]]
        checked = pixels[valid[_spread_over(len(valid), _CHECKED_PIXELS, random)]]
        size = np.abs(fitted.values, dtype=float)
        return cls(fitted, checked, float((size**2).sum()), float((size**3).sum()))


@dataclass(frozen=True, eq=False)
class Batch(Sample):
    """Values are in units of `level`, the radiance of the scene's bright parts however few pixels they
    fill. `power` is the mean square of all the window's values in those units."""

    level: float = 1.0
    power: float = 1.0


class Window:
    """The latest views of one band, and as many again picked at random from those that have left."""

    def __init__(self, capacity: int | None, random: np.random.Generator) -> None:
        self.bundles = deque[Bundle]()
        self._capacity = capacity
        self._random = random
        self._earlier: list[Bundle] = []
        self._left = 0

    def add(self, bundle: Bundle) -> None:
        if len(self.bundles) == self._capacity:
            oldest, self._left = self.bundles.popleft(), self._left + 1
            if len(self._earlier) < self._capacity:
                self._earlier.append(oldest)
            elif (place := self._random.integers(self._left)) < self._capacity:
                self._earlier[place] = oldest
        self.bundles.append(bundle)

    def recall(self) -> None:
        """Take the earlier views back in, since they may be all that saw one side of the object."""
        self.bundles.extendleft(self._earlier)
        self._earlier, self._capacity = [], None

    def draw(self, count: int, with_newest: bool = False) -> Batch:
        """About `count` rays from views taken at random."""
        chosen, newest = self._random.permutation(len(self.bundles))[:_VIEWS_PER_BATCH], len(self.bundles) - 1
        if with_newest and newest not in chosen:
            chosen[0] = newest
        share, samples = -(-count // len(chosen)), (self.bundles[index].fitted for index in chosen)
        drawn = [each[_spread_over(len(each.values), share, self._random)] for each in samples]
        level = power = 1.0
        if squares := sum(each.squares for each in self.bundles):
            level = sum(each.cubes for each in self.bundles) / squares
            power = squares / level**2 / sum(len(each.fitted.values) for each in self.bundles)
        values = np.concatenate([each.values for each in drawn]) / np.float64(level)
        return Batch(np.concatenate([each.rays for each in drawn]), values.astype(np.float32), level, power)
