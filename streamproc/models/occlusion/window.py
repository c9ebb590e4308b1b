"""The rays of the views that a medium is fitted to."""

from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera
from streamproc.models.occlusion.cells import pixel_rays

_VIEWS_PER_BATCH = 32
_CHECKED_PIXELS = 8192


def identity_of(camera: Camera) -> Hashable:
    """Equal for cameras that have the same rays."""
    return type(camera), *(np.asarray(each, float).tobytes() for each in vars(camera).values())


def _spread_over(total: int, wanted: int, random: np.random.Generator) -> Array:
    """One index from each run of neighbours: less noise than a free draw, and kinder to the cache."""
    edges = np.linspace(0, total, min(wanted, total) + 1).astype(int)
    return np.asarray(random.integers(edges[:-1], edges[1:]))


class Bundle:
    """What is kept of the views from one camera, one in each band. The rays come in three runs: those to fit
    that cross the box (up to `inside`), those to fit beside it (up to `fitted`), and some from all over the
    image to judge by. A masked pixel's value is NaN."""

    def __init__(
        self, view: View, box: BoxGrid, limit: int, beside: bool, random: np.random.Generator
    ) -> None:
        rays, crosses = pixel_rays(box, view.camera)
        usable = view.valid.ravel() & np.isfinite(rays[:, 3])
        crossing, missing = np.flatnonzero(usable & crosses), np.flatnonzero(usable & ~crosses)
        if not len(crossing):
            raise InputError(
                "no usable pixel sees the volume; check the camera, volume.lower and volume.upper"
            )
        runs = [
            (crossing, limit),
            (missing, beside * min(limit, limit * len(missing) // len(crossing))),
            (np.flatnonzero(usable), _CHECKED_PIXELS),
        ]
        chosen = [pixels[_spread_over(len(pixels), wanted, random)] for pixels, wanted in runs]
        self.camera = identity_of(view.camera)
        self.inside, self.fitted = len(chosen[0]), len(chosen[0]) + len(chosen[1])
        self._pixels = np.concatenate(chosen).astype(np.int32)
        self.rays = rays[self._pixels]
        self.values: dict[str, Array] = {}
        self.moments: dict[str, Array] = {}

    def add(self, band: str, view: View) -> None:
        """Keep a view's values, and the sums of the 0th to 3rd powers of their sizes in the box."""
        values = np.where(view.valid, view.radiance, np.nan).astype(np.float32).ravel()[self._pixels]
        size = np.abs(values[: self.inside][np.isfinite(values[: self.inside])], dtype=float)
        self.values[band] = values
        self.moments[band] = np.array([len(size), size.sum(), size @ size, size**2 @ size])


@dataclass(frozen=True, eq=False)
class Batch:
    """`values[ray, band]` are in units of `levels`, the radiance of the scene's bright parts however few
    pixels they fill. `power` is the mean square of all the window's values in those units."""

    rays: Array
    values: Array
    levels: dict[str, float]
    means: dict[str, float]
    power: float


class RayWindow:
    """The latest bundles, and as many again picked at random from those that have left."""

    def __init__(self, capacity: int | None, random: np.random.Generator) -> None:
        self.bundles = deque[Bundle]()
        self.bands: list[str] = []
        self._capacity = capacity
        self._random = random
        self._earlier: list[Bundle] = []
        self._left = 0
        self._scales: dict[str, tuple[float, float, float]] = {}

    def lacking(self, band: str, camera: Camera) -> Bundle | None:
        """A bundle of this camera that has no view in this band yet."""
        wanted = identity_of(camera)
        return next(
            (each for each in self.bundles if each.camera == wanted and band not in each.values), None
        )

    def add(self, bundle: Bundle) -> None:
        """Also after a bundle that is here already has gained a band."""
        self.bands += [band for band in bundle.values if band not in self.bands]
        if bundle in self.bundles:
            self.bundles.remove(bundle)
        elif len(self.bundles) == self._capacity:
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

    def draw(self, count: int, beside: bool, with_newest: bool = False) -> Batch:
        """About `count` rays from views taken at random: through the box, or also `beside` it."""
        chosen, newest = self._random.permutation(len(self.bundles))[:_VIEWS_PER_BATCH], len(self.bundles) - 1
        if with_newest and newest not in chosen:
            chosen[0] = newest
        for band in self.bands:
            sums = sum((each.moments.get(band, 0) for each in self.bundles), np.zeros(4))
            number, total, squares, cubes = np.asarray(sums).tolist()
            # A band whose views have all left keeps the scale that it had.
            if squares:
                self._scales[band] = (
                    cubes / squares,
                    total / number,
                    (squares / cubes) ** 2 * squares / number,
                )
        scales = {band: self._scales.get(band, (1.0, 0.0, 1.0)) for band in self.bands}
        levels, means, powers = ({band: each[i] for band, each in scales.items()} for i in range(3))
        rays, values = [], []
        for bundle in (self.bundles[index] for index in chosen):
            rows = _spread_over(
                bundle.fitted if beside else bundle.inside, -(-count // len(chosen)), self._random
            )
            rays.append(bundle.rays[rows])
            values.append(np.full((len(rows), len(levels)), np.nan, np.float32))
            for band, each in bundle.values.items():
                values[-1][:, self.bands.index(band)] = each[rows] / np.float64(levels[band])
        return Batch(
            np.concatenate(rays), np.concatenate(values), levels, means, float(np.mean([*powers.values()]))
        )
