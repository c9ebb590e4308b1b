"""The method `diffuse-surface`. A frame's `band` says what it shows, and frames may come in any order."""

from collections import deque
from dataclasses import replace

import numpy as np
import structlog

from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.models.diffuse_surface.chords import chord_matrix
from streamproc.models.diffuse_surface.contour import Contour
from streamproc.models.diffuse_surface.hull import Silhouette, guess_background
from streamproc.models.diffuse_surface.layer import Layer
from streamproc.models.diffuse_surface.products import slice_product, volume_product
from streamproc.models.diffuse_surface.settings import DiffuseSurfaceSettings
from streamproc.models.diffuse_surface.shots import Light, Shot
from streamproc.models.model import Footprint, Model, Progress
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

log = structlog.get_logger()

DEFAULT_ITERATIONS = 200
_ITERATIONS_WHEN_IDLE = 5
_ITERATIONS_PER_CYCLE = 25


class DiffuseSurface(Model):
    Settings = DiffuseSurfaceSettings
    footprint = Footprint(bytes_per_window_pixel=0)

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        super().__init__(config, backend, rolling)
        self.grid = BoxGrid.from_config(config.volume)
        self.layers: dict[int, Layer] = {}
        self._window = config.window.views if rolling else None
        self._iterations = config.solver.iterations or DEFAULT_ITERATIONS
        self._backgrounds: dict[str, View] = {}
        self._awaiting_background: deque[View] = deque(maxlen=self._window)
        self._silhouettes: deque[Silhouette] = deque(maxlen=self._window)
        self._lit: Layer | None = None
        self._fit = Fit(0.0, 1.0)
        self._idle_iterations = 0

    def warm_up(self) -> None:
        corners = np.array([[0.0, 0], [1, 0], [0, 1]])
        contour = Contour.around(corners)
        assert contour is not None
        contour.cross(corners, corners)
        chord_matrix(self.grid, corners, corners)

    def add(self, view: View, effort: float) -> Fit:
        """Only a target frame can be predicted. The others repeat the fit of the last one."""
        if view.band == "background":
            self._add_background(view)
        elif view.band == "silhouette":
            self._add_silhouette(view)
        elif view.band in ("reference", "target"):
            self._add_shot(view, is_target=view.band == "target")
        else:
            raise InputError(f"band must be background, silhouette, reference or target, not {view.band!r}")
        if self.rolling and self._lit:
            if self._lit.is_stale:
                self._lit.align()
            self._lit.iterate(round(effort))
            self._idle_iterations = 0
        return self._fit

    def refine(self) -> bool:
        if not (self._lit and self._lit.survey) or self._idle_iterations >= self._iterations:
            return False
        self._lit.iterate(_ITERATIONS_WHEN_IDLE)
        self._idle_iterations += _ITERATIONS_WHEN_IDLE
        return True

    def finish(self, progress: Progress) -> None:
        """Each layer is solved afresh, so the result does not depend on the order or the pace of frames."""
        warnings = []
        if self._awaiting_background:
            warnings.append("no background frame came, so it was guessed from the sides of the silhouettes")
        for view in self._awaiting_background:
            self._carve_late(view, guess_background(view))
        for index, layer in sorted(self.layers.items()):
            layer.align()
            layer.image, fits = np.zeros_like(layer.image), []
            for done in range(0, self._iterations, _ITERATIONS_PER_CYCLE):
                layer.iterate(min(_ITERATIONS_PER_CYCLE, self._iterations - done))
                if fit := layer.fit():
                    fits.append(fit)
                    progress(f"layer {index}, cycle {len(fits)}: RRSE {fit.rrse:.4f}")
            layer.rest()
            self.cycles = self.cycles or fits
        found = [layer.findings() for _, layer in sorted(self.layers.items())]
        warnings += [f"z = {each['z']:.4g}: {text}" for each in found for text in each.pop("warnings")]
        if not found:
            warnings.append("nothing was measured: no reference or target frame could be used")
        for text in warnings:
            log.warning("doubtful measurement", cause=text)
        self.findings = {"layers": found, "warnings": warnings}

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        solved = {index: (layer.survey, layer.image) for index, layer in self.layers.items() if layer.survey}
        return volume_product(self.grid, solved, max_voxels) if solved else None

    def slice(self) -> Gridded | None:
        """The layer that the beam lit last."""
        return slice_product(self._lit.survey, self._lit.image) if self._lit and self._lit.survey else None

    def _add_background(self, view: View) -> None:
        self._backgrounds[view.sensor] = view
        for _ in range(len(self._awaiting_background)):
            if (waiting := self._awaiting_background.popleft()).sensor == view.sensor:
                self._carve_late(waiting, view)
            else:
                self._awaiting_background.append(waiting)

    def _add_silhouette(self, view: View) -> None:
        if view.sensor in self._backgrounds:
            self._carve(Silhouette.of(view, self._backgrounds[view.sensor]))
        else:
            self._awaiting_background.append(view)

    def _carve_late(self, view: View, background: View) -> None:
        """The frame has been counted as used, so it is too late to refuse it."""
        try:
            self._carve(Silhouette.of(view, background))
        except InputError as error:
            log.warning("earlier silhouette left out", sensor=view.sensor, cause=str(error))

    def _carve(self, silhouette: Silhouette) -> None:
        self._silhouettes.append(silhouette)
        for layer in self.layers.values():
            layer.carve(silhouette)

    def _add_shot(self, view: View, is_target: bool) -> None:
        light = Light.of(view, self.grid, self.settings.light_angle_deg)
        index = min(int(self.grid.to_index(light.point)[0]), self.grid.shape[0] - 1)
        lower = self.grid.lower + self.grid.voxel * [0, 0, index]
        grid = replace(self.grid, lower=lower, shape=(1, *self.grid.shape[1:]))
        shot = Shot.of(view, light, grid)
        if index not in self.layers:
            self.layers[index] = Layer(grid, self.settings, self._window)
            for silhouette in self._silhouettes:
                self.layers[index].carve(silhouette)
        if self._lit and self._lit is not self.layers[index]:
            self._lit.rest()
        self._lit = self.layers[index]
        if is_target and self.rolling:
            self._fit = self._lit.predict(shot) or self._fit
        self._lit.add(shot, is_target)
