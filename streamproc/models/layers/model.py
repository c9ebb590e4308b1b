"""The layer model on a track: when windows are solved, and what shows in between."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.models.coarsen import stride_for, thinned
from streamproc.models.layers.bins import CLOUD_HEIGHT_SHARE, HeldFrame
from streamproc.models.layers.learnt import Learnt
from streamproc.models.layers.pacing import Paced
from streamproc.models.layers.preview import Preview
from streamproc.models.layers.solve import Solve, Window
from streamproc.models.model import Footprint, Progress, State
from streamproc.models.track.estimator import Estimator, FinalRows, Stretch
from streamproc.models.track.following import warm_up_views
from streamproc.models.track.model import Track
from streamproc.models.track.settings import TrackSettings
from streamproc.models.track.shift_and_add import ViewMean
from streamproc.models.track.swath import BandMap, Quality
from streamproc.models.track.window import Placement
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

# With less parallax the priors alone would share out the light, so the map is the mean of the views.
_LEAST_PARALLAX = 0.03
# Lengths here are in spans. A span is a footprint, or a few of a narrow field to reach this length.
_MOST_FOOTPRINTS, _SPAN_KM = 3.0, 450.0
# How far the camera flies between solves while the first rows wait, and from then on.
_LEARNING_STRIDE, _STRIDE = 0.3, 0.42
# How far final rows keep behind the last row that is still in view, how far a solve reaches back into final
# rows, and over how far one solve fades into the next.
_LAG, _REACH_BACK, _FADE = 0.2, 0.3, 0.3
# Views stay in the window until they are this far behind the final rows.
_OVERLAP = 0.1
# A solve is spread over this share of the way to the next, and over no fewer views of a band than this.
_BUSY_SHARE, _FEWEST_VIEWS = 0.96, 4
# Views that come faster than a solve wait so that it should end after this share of them.
_WAITING_SHARE = 0.96
# The first rows wait until the camera has flown so many spans and had so many solves: the first of each
# pair if what it learns has settled, and else the second.
_LEARNING_SPANS, _LEARNING_SOLVES = (1.45, 2.05), (4, 7)
# Without a solve, rows become final this far behind the view.
_LONGEST_WAIT = 3.0
# The altitude is known no better than this share of a pixel.
_ALTITUDE_PIXELS = 0.3
# A stretch that ends before its first rows retire is all ends, and gets this many times the iterations.
_SHORT_STRETCH_THOROUGHNESS = 2.0


@dataclass(frozen=True)
class _Schedule:
    """Where the camera was at the start of the stretch and of the last solve, and the views since then."""

    first_eye_row: float
    solved_eye_row: float
    views: int = 0
    solves: int = 0


@dataclass(eq=False)
class _Running:
    solve: Solve
    work: Paced
    final_row: int
    travel_spans: float
    last_number: int
    rows: int
    progress: float = 0.0
    progress_waited_for: float = 0.0


class LayerEstimator(Estimator):
    """A solve runs beside the views that follow it, which are laid over the last one's maps."""

    # A solve needs a window of views, and more arrive while it runs.
    windows_held = 1.4

    def __init__(self, config: Config, settings: TrackSettings, backend: Backend, learnt: State) -> None:
        super().__init__(config, settings, backend, learnt)
        if settings.cloud_top_km >= self.layer_km:
            raise InputError(f"model.cloud_top_km must be under the layer, which is at {self.layer_km:g} km")
        if not settings.self_calibrate and "stretch" not in learnt:
            learnt = {key: value for key, value in learnt.items() if key != "instrument"}
        lambertian = 1.0 if settings.lambertian is None else settings.lambertian
        self._learnt = Learnt.restored(learnt, self.layer_km, lambertian)
        self.layer_km, stretch = self._learnt.layer_km, learnt.get("stretch", {})
        self._schedule = _Schedule(**stretch["schedule"]) if stretch.get("schedule") else None
        # The last solve's rows from the first that is not final, which the next solve's fade from.
        self._seams: dict[str, Array] = dict(stretch.get("seams", {}))
        self._flagged: dict[str, float] = dict(learnt.get("flagged", {}))
        self._frames: dict[int, HeldFrame] = {}
        self._mean: ViewMean | None = ViewMean(config, settings, backend, {})
        self._previews: dict[str, Preview] = {}
        self._running: _Running | None = None
        self._solved: Solve | None = None
        self._final_row = 0
        # What each band of the last solve took, for each row of its window.
        self._solve_s_per_row: list[float] = []
        self._pixel_km = 0.0

    def hold(self, view: View, placement: Placement, stretch: Stretch, effort: float) -> None:
        self._keep(view, placement, stretch)

    def update(self, view: View, placement: Placement, stretch: Stretch, effort: float) -> Fit:
        fit = self._keep(view, placement, stretch)
        schedule = self._schedule or _Schedule(placement.eye_row, placement.eye_row)
        self._schedule = replace(schedule, views=schedule.views + 1)
        if not (self._mean or self._running or self.config.solves_whole_set):
            self._start_if_due(placement, stretch)
        if self._running:
            self._advance(self._running, placement, stretch, effort)
        return fit

    def keep_pace(self) -> None:
        """Steps that come faster than the solve take equally long, whatever else each has had to do."""
        if (running := self._running) and (share := running.progress - running.progress_waited_for):
            running.work.wait(share / max(_WAITING_SHARE - running.progress_waited_for, share))
            running.progress_waited_for = running.progress

    def final_row(self, newest: Placement, stretch: Stretch) -> int:
        if self._solved:
            return self._final_row
        # Rows cannot wait for ever for a solve that fails, or for parallax.
        span_rows = _span_rows(len(newest.rows), stretch)
        step = int(_STRIDE * span_rows) + 1
        return max(self._final_row, int(newest.rows.start - _LONGEST_WAIT * span_rows) // step * step)

    def overlap_rows(self, newest: Placement, stretch: Stretch) -> float:
        return _OVERLAP * _span_rows(len(newest.rows), stretch)

    def settle(self, stretch: Stretch, progress: Progress) -> list[Fit]:
        if self._running:
            self._running.work.cancel()
        self._running = None
        is_learning = stretch.next_row == stretch.first_row
        solves = self._schedule.solves if self._schedule else 0
        for count in range(0 if self._mean else _LEARNING_SOLVES[1]):
            stop_row = max(each.rows.stop for each in stretch.window)
            solve = self._new_solve(stretch, stop_row, _SHORT_STRETCH_THOROUGHNESS if is_learning else 1.0)
            # If it fails, the rows come from the previews.
            self._solved = None
            for _ in solve.steps():
                progress(f"last solve {count + 1}")
            self._adopt(solve, math.inf, stretch)
            if not is_learning or (solve.has_settled and solves + count + 1 >= _LEARNING_SOLVES[0]):
                break
        return []

    def final_rows(self, stretch: Stretch, stop: int) -> FinalRows:
        bands = stretch.window.bands
        if self._mean:
            return self._mean.final_rows(stretch, stop)
        maps = {band: self._band_map(band, stretch, stop) for band in bands}
        self._seams = {}
        for band, solution in self._solved.solutions.items() if self._solved else ():
            fade_rows = round(_FADE * _span_rows(solution.layout.footprint_rows, stretch))
            self._seams[band] = solution.band_map(stop, stop + fade_rows).radiance
        seen = np.any([np.isfinite(each.radiance) for each in maps.values()], axis=0)
        flags = np.bitwise_or.reduce([np.broadcast_to(each.flags, seen.shape) for each in maps.values()])
        counts = {
            str(flag.name).lower(): seen & (flags & flag > 0) for flag in (Quality.POOR_FIT, Quality.TWILIGHT)
        }
        for name, cells in (counts | {"seen": seen}).items():
            self._flagged[name] = self._flagged.get(name, 0) + int(cells.sum())
        most_views = {band: float(each.views.max()) for band, each in maps.items()}
        if self._solved:
            most_views |= {band: each.most_views for band, each in self._solved.solutions.items()}
        angles = None
        if self._solved:
            angles, self._solved.angles = self._solved.angles, None
        return FinalRows(maps, most_views, angles)

    def preview(self, band: str, start: int, stop: int) -> BandMap:
        if self._mean:
            return self._mean.preview(band, start, stop)
        return self._previews[band].rows(start, stop)

    def solved_row(self) -> int:
        layouts = [each.layout for each in self._solved.solutions.values()] if self._solved else []
        return layouts[0].first_row + layouts[0].rows if layouts else 0

    def volume(self, stretch: Stretch, max_voxels: int | None) -> Gridded | None:
        """The layer times its profile, and the light from below at the height of the clouds."""
        volume, grid = super().volume(stretch, max_voxels), stretch.grid
        if volume and self._solved and (solution := self._solved.solutions.get(volume.attrs["band"])):
            stride, rows = (
                stride_for(grid.shape, max_voxels),
                solution.band_map(grid.first_row, grid.first_row + grid.rows),
            )
            assert rows.reflected is not None and rows.cloud_top_km is not None
            tops_km = np.nan_to_num(
                thinned(rows.cloud_top_km, stride), nan=CLOUD_HEIGHT_SHARE * self.settings.cloud_top_km
            )
            levels = np.minimum(tops_km / (grid.layer_km * stride), len(volume.data) - 1).astype(int)
            below = np.nan_to_num(thinned(rows.reflected, stride)) / (grid.layer_km * stride)
            volume.data[levels, *np.indices(levels.shape)] += below
        return volume

    def predict(self, view: View, placement: Placement, stretch: Stretch) -> Array:
        if not self._solved or not (solution := self._solved.solutions.get(placement.band)):
            raise InputError(f"no window of the band {placement.band} has been solved")
        frame = HeldFrame.of(view, placement, stretch.grid)
        places, correction = (
            solution.places(frame, stretch.grid, frame.camera.shape),
            solution.camera.correction(frame, solution.scale),
        )
        image = solution.predicted(places, *correction, solution.maps.shape[1])
        image = image.repeat(frame.binning, axis=0).repeat(frame.binning, axis=1)
        return np.pad(
            image,
            [(0, full - own) for full, own in zip(view.radiance.shape, image.shape, strict=True)],
            "edge",
        )

    def learnt(self) -> State:
        state = self._learnt.saved()
        state["stretch"] |= {"schedule": self._schedule and vars(self._schedule), "seams": dict(self._seams)}
        return state | {"flagged": dict(self._flagged)}

    def findings(self) -> dict[str, Any]:
        learnt, seen = self._learnt, self._flagged.get("seen") or 1
        cameras = {
            band: {
                "is_learnt": bool(camera.log_response.any() or camera.offset.any()),
                "boresight_deg": np.degrees(learnt.turn_rad(band)).tolist(),
                "response_rms": float(np.exp(camera.log_response).std()),
                "edge_response": camera.edge and float(np.exp(camera.edge[0])),
                "offset_rms": float(camera.offset.std()),
                "noise_over_stated": learnt.scenes[band].noise_scale ** 0.5,
            }
            for band, camera in learnt.cameras.items()
            if band in learnt.scenes
        }
        yaw_deg, yaw_sigma_deg = np.degrees([learnt.yaw_rad.value[0], learnt.yaw_rad.sigma[0]]).tolist()
        sigma_km = math.hypot(learnt.altitude_km.sigma[0], _ALTITUDE_PIXELS * self._pixel_km)
        calibration = {"yaw_deg": yaw_deg, "yaw_uncertainty_deg": yaw_sigma_deg, "bands": cameras}
        return {
            "layer_altitude_km": self.layer_km,
            "layer_altitude_uncertainty_km": sigma_km * self.settings.estimate_layer_km,
            "lambertian": learnt.lambertian,
            "poor_fit_share": self._flagged.get("poor_fit", 0) / seen,
            "twilight_share": self._flagged.get("twilight", 0) / seen,
        } | ({"self_calibration": calibration} if self.settings.self_calibrate else {})

    def _keep(self, view: View, placement: Placement, stretch: Stretch) -> Fit:
        frame = self._frames[placement.number] = HeldFrame.of(view, placement, stretch.grid)
        if len(self._frames) > len(stretch.window) + len(stretch.window.bands):
            self._frames = {each.number: self._frames[each.number] for each in stretch.window}
        if placement.band not in self._previews:
            self._previews[placement.band] = Preview(None, frame, stretch.grid)
            known = self._learnt.cameras.get(placement.band)
            if known and known.sensor != frame.sensor and not self._learnt.scenes:
                self._learnt = self._learnt.without_camera(placement.band)
        self._pixel_km = frame.pixel_cells * stretch.grid.cell_km
        fit = self._previews[placement.band].add(frame, stretch.grid)
        if stretch.parallax >= _LEAST_PARALLAX:
            self._mean = None
        return self._mean.update(view, placement, stretch, 1.0) if self._mean else fit

    def _start_if_due(self, newest: Placement, stretch: Stretch) -> None:
        assert self._schedule
        schedule, span_rows = self._schedule, _span_rows(len(newest.rows), stretch)
        if abs(newest.eye_row - schedule.solved_eye_row) < _stride(stretch) * span_rows:
            return
        travel = abs(newest.eye_row - schedule.first_eye_row) / span_rows
        final_row = newest.rows.start - round(_LAG * span_rows)
        may_retire = travel >= _LEARNING_SPANS[0] or stretch.next_row > stretch.first_row
        solve = self._new_solve(stretch, final_row if may_retire else stretch.next_row, 1.0)
        held = [each.rows for each in stretch.window]
        first_row = max(min(each.start for each in held), self._first_row(stretch))
        rows = max(max(each.stop for each in held) - first_row, 1)
        work = Paced(solve.steps(), lambda: len(solve.solutions), [rows * s for s in self._solve_s_per_row])
        self._running = _Running(solve, work, final_row, travel, newest.number, rows)
        self._schedule = replace(schedule, solved_eye_row=newest.eye_row, views=0, solves=schedule.solves + 1)

    def _new_solve(self, stretch: Stretch, stop_row: int, thoroughness: float) -> Solve:
        frames = {
            band: [self._frames[each.number] for each in own]
            for band, own in stretch.window.bands.items()
            if own
        }
        windows = 0.0
        if stretch.next_row > stretch.first_row and self._schedule:
            windows = float(np.clip(self._schedule.views / len(stretch.window), 0.01, 1))
        window = Window(
            stretch.grid,
            frames,
            self._first_row(stretch),
            stretch.next_row,
            stop_row,
            self._seams,
            windows,
            stretch.parallax,
        )
        return Solve(window, self._learnt, self.settings, self.backend, thoroughness)

    def _first_row(self, stretch: Stretch) -> int:
        """No solve reaches back further."""
        if not (stretch.next_row > stretch.first_row and self._schedule):
            return -(2**31)
        *_, last = stretch.window
        return stretch.next_row - round(_REACH_BACK * _span_rows(len(last.rows), stretch))

    def _advance(self, running: _Running, newest: Placement, stretch: Stretch, effort: float) -> None:
        """The view on which a solve ends depends only on the views and their efforts, never on the
        machine."""
        own, bands = stretch.window.bands[newest.band], sum(map(bool, stretch.window.bands.values()))
        advance = (
            abs(newest.eye_row - own[-2].eye_row) / _span_rows(len(newest.rows), stretch)
            if len(own) > 1
            else 0.0
        )
        share = np.clip(
            advance / (_stride(stretch) * _BUSY_SHARE), 1 / self.config.window.views, 1 / _FEWEST_VIEWS
        )
        running.progress += share * max(effort, 1 / 3) / bands
        if running.progress < 1:
            return
        assert self._schedule
        self._running = None
        try:
            self._solve_s_per_row = [each / running.rows for each in running.work.finish()]
        except Exception:
            self._solved = None
            raise
        unsettled = not running.solve.has_settled
        has_learnt = (
            running.travel_spans >= _LEARNING_SPANS[unsettled]
            and self._schedule.solves >= _LEARNING_SOLVES[unsettled]
        )
        if has_learnt or stretch.next_row > stretch.first_row:
            self._final_row = running.final_row
            running.solve.keep_shading()
        self._adopt(running.solve, running.last_number, stretch)

    def _adopt(self, solve: Solve, last_number: float, stretch: Stretch) -> None:
        self._solved, self._learnt = solve, solve.learnt
        for band, solution in solve.solutions.items():
            frames = [self._frames[each.number] for each in stretch.window.bands[band]]
            self.layer_km = solution.layer_km
            if frames:
                later = [each for each in frames if stretch.rolling and each.placement.number > last_number]
                self._previews[band] = Preview(solution, frames[-1], stretch.grid, later)

    def _band_map(self, band: str, stretch: Stretch, stop: int) -> BandMap:
        start = stretch.next_row
        if not self._solved or band not in self._solved.solutions:
            # A stretch that was given up, or a band that came too late for the solve.
            rows = self._previews[band].rows(start, stop)
            return replace(rows, flags=Quality.POOR_FIT * np.isfinite(rows.radiance))
        rows = self._solved.solutions[band].band_map(start, stop)
        if (seam := self._seams.get(band)) is not None:
            own = rows.radiance[: len(seam)]
            earlier = np.cos(np.linspace(0, np.pi / 2, len(seam) + 2)[1:-1, None]) ** 2
            own += (np.nan_to_num(seam[: len(own)] - own) * earlier[: len(own)]).astype(np.float32)
        return rows


def _stride(stretch: Stretch) -> float:
    return _STRIDE if stretch.next_row > stretch.first_row else _LEARNING_STRIDE


def _span_rows(footprint_rows: float, stretch: Stretch) -> float:
    return min(max(footprint_rows, _SPAN_KM / stretch.grid.cell_km), _MOST_FOOTPRINTS * footprint_rows)


class Layers(Track):
    estimator_class = LayerEstimator
    runs_on_gpu = True
    # Its priors are learnt from the scene.
    is_linear = False
    # The maps of all bands then stay in the cache.
    rows_per_strip = 128
    # Each band has two solves' maps and a preview, and one band's samples are held at a time. A held pixel
    # takes 3 bytes, or 5 if 16 bits are too few for its frame.
    footprint = Footprint(volumes_per_band=0.45, scratch_volumes=2.3, bytes_per_window_pixel=4)

    def warm_up(self) -> None:
        super().warm_up()
        self.predict(warm_up_views(self.config.volume)[0])
