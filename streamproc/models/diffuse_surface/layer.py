"""One layer of the volume: its hull, its window of shots, and the absorption that they give."""

from collections import deque
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.models.diffuse_surface.admm import Admm
from streamproc.models.diffuse_surface.contour import Contour
from streamproc.models.diffuse_surface.hull import Hull, Silhouette
from streamproc.models.diffuse_surface.settings import DiffuseSurfaceSettings
from streamproc.models.diffuse_surface.shots import Shot, pair
from streamproc.models.diffuse_surface.survey import Survey
from streamproc.solvers.measurement import Fit

# Each silhouette moves every entry and exit, so all paths are aligned afresh. Waiting until this share of
# the window is new keeps the cost of that constant per frame.
_REALIGN_SHARE = 0.25
_SMALLEST_VOXELS = 4


class Layer:
    """`image` is the absorption of the material, also in voxels that the contour cuts."""

    def __init__(self, grid: BoxGrid, settings: DiffuseSurfaceSettings, window: int | None) -> None:
        self.grid = grid
        self.targets: deque[Shot] = deque(maxlen=window)
        self.references: deque[Shot] = deque(maxlen=window)
        self.survey: Survey | None = None
        self.image: Array = np.zeros(grid.shape[1:], np.float32)
        self._settings = settings
        self._hull = Hull(grid, settings.allowed_vetoes)
        self._solver: Admm | None = None
        self._new_frames = 0
        self._overflowed = False

    def carve(self, silhouette: Silhouette) -> None:
        self._hull.carve(silhouette)
        self._new_frames += 1

    def add(self, shot: Shot, is_target: bool) -> None:
        shots = self.targets if is_target else self.references
        self._overflowed |= len(shots) == shots.maxlen
        shots.append(shot)
        self._new_frames += 1

    def predict(self, target: Shot) -> Fit | None:
        """How well the image explains a shot's absorbances. None if that cannot be told yet."""
        pairs = pair([target], self.references, self._settings.pairing_tolerance_deg)
        if not self.survey or not (own := Survey.of(pairs, self.survey.contour, self.grid, self._settings)):
            return None
        data = own.sinogram.absorbance[own.sinogram.observed]
        return Fit.of([(data, own.matrix() @ self.image.ravel(), np.ones_like(data))])

    @property
    def is_stale(self) -> bool:
        return self._new_frames > _REALIGN_SHARE * (len(self.targets) + len(self.references))

    def align(self) -> None:
        """Bring the survey up to date with the hull and the window."""
        contour = self._contour()
        self.survey = Survey.of(self._pairs(), contour, self.grid, self._settings) if contour else None
        self._solver, self._new_frames = None, 0

    def iterate(self, count: int) -> None:
        if self.survey:
            self._solver = self._solver or self.survey.solver(self._settings, self.image)
            self._solver.iterate(count)
            self.image = self._solver.image

    def fit(self) -> Fit | None:
        return self._solver.fit() if self._solver else None

    def rest(self) -> None:
        """Free the solver, which is most of a layer's memory."""
        self._solver = None

    def findings(self) -> dict[str, Any]:
        pairs = len(self._pairs())
        found = self.survey.findings() if self.survey else {"warnings": [self._what_is_missing(pairs)]}
        if 0 < pairs < len(self.targets):
            found["warnings"].append(f"{len(self.targets) - pairs} target frames have no reference frame")
        if self._overflowed:
            found["warnings"].append(
                f"only the last {self.targets.maxlen} views were used: raise window.views"
            )
        height = float(self.grid.lower[2] + self.grid.upper[2]) / 2
        return {"z": height, "silhouettes": self._hull.silhouettes, "pairs": pairs} | found

    def _contour(self) -> Contour | None:
        contour = self._hull.contour()
        return contour if contour and contour.area >= _SMALLEST_VOXELS * self.grid.voxel[:2].prod() else None

    def _pairs(self) -> list[tuple[Shot, Shot]]:
        return pair(self.targets, self.references, self._settings.pairing_tolerance_deg)

    def _what_is_missing(self, pairs: int) -> str:
        if not self._hull.silhouettes:
            return "there is no hull, as no silhouette frame could be used"
        if not self._contour():
            return "the silhouettes carve everything away: check the poses, or raise model.allowed_vetoes"
        if not pairs:
            return "no target frame has a reference frame within model.pairing_tolerance_deg of its pose"
        return "no lit path crosses the hull: check that the beam meets the object in this layer"
