"""One solve of a window: every band's fit, the maps that come of it, and what it adds to what is learnt.

A solve depends on nothing but its frames and what had been learnt before it. So it can be spread over the frames
that follow, and a pass that resumes or is replayed gives the same rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.geometry.track import TrackGrid
from streamproc.jit import map_threads, thread_count
from streamproc.models.bands import BACKGROUND
from streamproc.models.layers import level, pointing
from streamproc.models.layers.band import BandFit, Job
from streamproc.models.layers.bins import HeldFrame, Layout
from streamproc.models.layers.instrument import CameraState, pattern_in_pixels
from streamproc.models.layers.learnt import Learnt
from streamproc.models.layers.shading import LAW
from streamproc.models.layers.solution import Solution, nadir_maps
from streamproc.models.track.angles import AngleMaps
from streamproc.models.track.settings import TrackSettings
from streamproc.models.track.swath import ENOUGH_PARALLAX

# Cloud maps lie at this share of `cloud_top_km`, about midway between the ground and the usual tops.
CLOUD_HEIGHT_SHARE = 0.4
# Frames that are brighter than the window's darker ones by this many times their level are left out.
_MOST_TWILIGHT = 3.0
# How much each quantity is expected to change in a window's length, and the best that one window measures it.
_ALTITUDE_DRIFT_KM, _BEST_ALTITUDE_KM, _LONGEST_ALTITUDE_STEP_KM = 0.7, 0.3, 8.0
_YAW_DRIFT_RAD, _BEST_YAW_RAD, _ALIGNMENT_DRIFT_RAD = np.radians([0.3, 0.03, 0.02])
# The altitude's best is for this change in tan ζ. With less, clouds that leak into the layer drag it down.
_WIDE_PARALLAX = 1.8
_SHADING_PARALLAX = 0.9
# Learning has settled when a solve moves the layer or the clouds by less than this many cells at the edge of the
# field, and the level by less than this share.
_SETTLED_CELLS, _SETTLED_LEVEL = 0.4, 0.02
_WHOLE_PASSAGE, _FAINT_BAND = 0.85, 0.2
_NODES_PER_STEP = 40
# A level so many times another is in another unit.
_OTHER_UNIT = 100.0


class Solve:
    """When `steps` has run out, `solutions` and `learnt` hold the results.

    Samples begin at `first_row`. `windows` is the share of the frames that is new, or 0 while the first rows wait.
    """

    def __init__(
        self, config: Config, settings: TrackSettings, grid: TrackGrid, frames: Mapping[str, Sequence[HeldFrame]],
        learnt: Learnt, first_row: int, windows: float, parallax: float, thoroughness: float,
    ) -> None:  # fmt: skip
        self._config, self._settings, self._frames = config, settings, frames
        self._grid = replace(grid, centre_line=copy(grid.centre_line))
        self._first_row, self._windows, self._parallax, self._thoroughness = (
            first_row,
            windows,
            parallax,
            thoroughness,
        )
        self._before = self.learnt = learnt
        self.solutions: dict[str, Solution] = {}
        self.has_settled = True

    def steps(self) -> Iterator[int]:
        """Yields how many small pieces of work it has done, side by side where it can."""
        frames, scale, too_bright = _usable(self._frames)
        learnt, settings = self._before, self._settings
        nodes: dict[str, list[Array]] = {band: [] for band in frames}
        yield from _side_by_side([self._place(band, frames[band], nodes[band]) for band in frames])
        for band in list(frames):
            seen = [
                (frame, at)
                for frame, at in zip(frames[band], nodes[band], strict=True)
                if np.isfinite(at).any()
            ]
            frames[band], nodes[band] = [each[0] for each in seen], [each[1] for each in seen]
        if not (frames := {band: own for band, own in frames.items() if own}):
            return
        everything = [[each for band in frames for each in part[band]] for part in (frames, nodes)]
        cloud_km = CLOUD_HEIGHT_SHARE * settings.cloud_top_km
        layout = Layout.of(self._grid, *everything, self._first_row, learnt.layer_km, cloud_km)
        job = Job(
            layout, settings, scale, learnt.lambertian, learnt.shading, self._windows, self._thoroughness
        )
        fits = {
            band: BandFit(job, own, nodes[band], self._camera(band, own, scale), learnt.scenes.get(band))
            for band, own in frames.items()
        }
        (first_band, lead), *others = fits.items()
        results: dict[str, tuple[CameraState, Solution]] = {}

        def fit(band: str, own: BandFit) -> Iterator[None]:
            if own is lead:
                yield from own.read()
            yield from own.solve(None if own is lead else lead)
            yield from self._conclude(band, own, too_bright, results)

        yield from _side_by_side([fit(first_band, lead), *(own.read() for _, own in others)])
        yield from _side_by_side([fit(band, own) for band, own in others])
        self.solutions = {band: results[band][1] for band in fits}
        cameras = learnt.cameras | {band: results[band][0] for band in fits}
        self.learnt = replace(
            self.learnt, cameras=cameras, scenes=learnt.scenes | {b: fits[b].scene for b in fits}
        )
        self._lead = lead

    def keep_shading(self) -> None:
        """Rows of this solve become final, so later ones must not take another level from a new shading."""
        self.learnt = replace(self.learnt, shading=self._before.shading, lambertian=self._before.lambertian)

    def angles(self, start: int, stop: int) -> AngleMaps | None:
        """The first band's rows, as each bin saw them."""
        if not self.solutions:
            return None
        return next(iter(self.solutions.values())).angles(self._lead, start, stop)

    def _place(self, band: str, frames: Sequence[HeldFrame], nodes: list[Array]) -> Iterator[None]:
        turn = Rotation.from_rotvec(self._before.turn_rad(band)).as_matrix()
        for frame in frames:
            nodes.append(frame.nodes(self._grid, self._before.layer_km, turn))
            if len(nodes) % _NODES_PER_STEP == 0:
                yield

    def _camera(self, band: str, frames: Sequence[HeldFrame], scale: float) -> CameraState:
        known = self._before.cameras.get(band)
        if known and any(map(known.suits, frames)) and 1 / _OTHER_UNIT < scale / known.unit < _OTHER_UNIT:
            return known
        return CameraState.unknown(frames[-1], scale)

    def _conclude(
        self,
        band: str,
        fit: BandFit,
        too_bright: Sequence[range],
        results: dict[str, tuple[CameraState, Solution]],
    ) -> Iterator[None]:
        job, is_first = fit.job, not results
        fit.scene = fit.learn_spectra()
        yield
        if is_first:
            self._learn_geometry(fit)
            yield
            self._learn_shading(fit)
            yield
        camera = self._calibrated(fit)
        layer, below = nadir_maps(fit)
        seen = fit.taper[:, job.layout.sample_rows] > 0.5 * fit.taper.max()
        below_share = float(below[seen].sum() / max((layer + below)[seen].sum(), 1e-6))
        level_sigma = fit.scene.level_sigma
        if not job.windows or not level_sigma:
            shift, level_sigma, camera = self._levelled(band, fit, camera, layer, below, seen)
            fit.layer, fit.below = fit.layer + shift * fit.total, fit.below - shift * fit.total
            below_share -= shift
        middle = camera.middle()
        camera = camera.reshaped(-middle)
        noise_scale = float(np.clip(fit.scene.noise_scale * fit.judgement.noise_scale, 0.25, 1e4))
        lead = next(iter(results.values()))[1] if fit.lead else None
        results[band] = (
            camera,
            Solution.of(
                fit,
                self._grid,
                self._before,
                band,
                camera,
                job.scale * np.exp(middle),
                level_sigma,
                too_bright,
                lead,
            ),
        )
        fit.scene = replace(
            fit.scene, below_share=float(np.clip(np.nan_to_num(below_share), 0, 0.9)),
            noise_scale=noise_scale, level_sigma=level_sigma,
        )  # fmt: skip
        yield

    def _learn_geometry(self, fit: BandFit) -> None:
        if self._parallax < ENOUGH_PARALLAX:
            return
        job, learnt, settings = fit.job, self.learnt, self._settings
        residuals = fit.residual, fit.residual_without_angles()
        found = pointing.drift(fit.grouped, fit.moments, fit.maps, residuals, fit.samples.weight, fit.taper)
        altitude, yaw = learnt.altitude_km, learnt.yaw_rad
        if settings.estimate_layer_km:
            step_km = np.clip(found.altitude_km, -_LONGEST_ALTITUDE_STEP_KM, _LONGEST_ALTITUDE_STEP_KM)
            best_km = _BEST_ALTITUDE_KM * max(_WIDE_PARALLAX / self._parallax, 1) ** 3
            information = 1 / (1 / found.altitude_information + best_km**2)
            altitude = altitude.measured(step_km, information, job.windows, _ALTITUDE_DRIFT_KM)
            bounds = (
                min(2 * settings.cloud_top_km, learnt.layer_km),
                max(self._config.volume.top_km, learnt.layer_km),
            )
            altitude = replace(altitude, value=np.clip(altitude.value, *bounds))
        downward = self._axes(fit)[2, 2]
        if fit.calibrates and downward > 0.5:
            information = downward**2 / (1 / found.yaw_information + _BEST_YAW_RAD**2)
            yaw = yaw.measured(found.yaw_rad / downward, information, job.windows, _YAW_DRIFT_RAD)
        moved_cells = np.hypot(
            (altitude.value - learnt.altitude_km.value) / job.layout.cell_km,
            (yaw.value - learnt.yaw_rad.value) * job.layout.range_rows,
        )
        self.has_settled &= bool(moved_cells[0] * np.ptp(job.layout.tan_along) / 2 < _SETTLED_CELLS)
        self.learnt = replace(learnt, altitude_km=altitude, yaw_rad=yaw)

    def _learn_shading(self, fit: BandFit) -> None:
        if self._parallax < _SHADING_PARALLAX or len(fit.design.basis) < 3 or fit.job.windows:
            return
        design, shading, lambertian = fit.design, fit.learn_shading(), self.learnt.lambertian
        if self._settings.lambertian is None:
            # A change of the law puts this much of the first cloud map into the third.
            copied = np.median((fit.samples.cos_zenith - 1) / design.law @ (design.basis[2] * design.shares))
            lambertian = float(np.clip(lambertian + shading.shares[LAW] / copied, 0, 1))
            taken = (lambertian - self.learnt.lambertian) * copied * (np.arange(len(shading.shares)) == LAW)
            shading = replace(shading, shares=shading.shares - taken)
        self.learnt = replace(self.learnt, shading=shading, lambertian=lambertian)

    def _axes(self, fit: BandFit) -> Array:
        """Its columns are ahead, right and down in the camera's axes."""
        line, frame = self._grid.centre_line, fit.reference
        up, ahead, right = line.frames[
            int(np.clip(frame.placement.eye_row - line.first_row, 0, len(line.frames) - 1))
        ]
        return np.asarray(frame.camera.R @ np.array([ahead, right, -up]).T)

    def _calibrated(self, fit: BandFit) -> CameraState:
        job, camera = fit.job, fit.camera
        if not fit.calibrates or self._parallax < ENOUGH_PARALLAX:
            return camera
        found, handed = (
            job.scale * pattern_in_pixels(fit.places, each)
            for each in (fit.pattern_found, fit.pattern_prior.handed_on(fit.pattern, job.windows))
        )
        camera = camera.corrected(fit.total * job.scale, fit.places, found, handed, job.windows)
        if not fit.camera.evidence.any():
            variances = fit.pattern_prior.relearnt(fit.pattern)
            # Until some cells have been seen from every angle, the scene can hide a pattern.
            travel_rows = abs(fit.frames[-1].placement.eye_row - fit.frames[0].placement.eye_row)
            is_whole = travel_rows > _WHOLE_PASSAGE * job.layout.footprint_rows
            camera = replace(
                camera, part_variances=variances if is_whole else np.maximum(variances, camera.part_variances)
            )
        if fit.lead:
            axes = self._axes(fit)
            step, information = axes @ fit.match.turn_rad, 1 / (axes**2 @ fit.match.variances)
            alignment = camera.alignment.measured(step, information, job.windows, _ALIGNMENT_DRIFT_RAD)
            moved_cells = np.abs(alignment.value - camera.alignment.value).max() * job.layout.range_rows
            self.has_settled &= bool(moved_cells < _SETTLED_CELLS or fit.total < _FAINT_BAND)
            camera = replace(camera, alignment=alignment)
        return camera

    def _levelled(
        self, band: str, fit: BandFit, camera: CameraState, layer: Array, below: Array,
        seen: Array,
    ) -> tuple[float, float, CameraState]:  # fmt: skip
        """The share of the brightness that moves up into the layer, its uncertainty, and the camera after that.

        The level is set before the first rows retire and then kept, so that its error is the same in all rows.
        """
        job, total = fit.job, np.maximum(layer + below, 1e-6)
        if not fit.calibrates or fit.total <= 0 or not seen.any() or (band == BACKGROUND and not fit.lead):
            return 0.0, fit.slant_sigma / max(abs(fit.total), 1e-6), camera
        if fit.lead and fit.scene.shares is not None:
            # Where the first band sees little below the layer, so does this one.
            theirs = nadir_maps(fit.lead)[1]
            dark = seen & (theirs <= np.percentile(theirs[seen], 30))
            shift = float(np.mean((below - fit.scene.shares[1] * theirs)[dark]) / total[dark].mean())
            sigma = fit.lead.scene.level_sigma
        else:
            edge = level.edge_response(camera.log_response, fit.places[..., 3])
            found = level.likeliest_level(
                np.where(seen, below / total, np.nan),
                int(job.layout.footprint_rows / 3) + 1,
                edge,
                fit.places[..., 3],
                job.lambertian,
                camera.earlier_edge,
            )
            shift, sigma = found.shift, found.sigma
            camera = replace(camera, edge=found.edge)
        self.has_settled &= abs(shift * fit.total) < _SETTLED_LEVEL
        law = 1 + job.lambertian * (np.nan_to_num(fit.places[..., 3], nan=1) - 1)
        if band == BACKGROUND:
            change = (
                np.float32(-shift * fit.total * job.scale)
                * (1 - law)
                / np.nan_to_num(fit.places[..., 3], nan=1)
            )
            return (
                shift,
                sigma,
                replace(camera, offset=camera.offset + change, prior_offset=camera.prior_offset + change),
            )
        change = level.edge_change(float(np.median((below / total)[seen])), shift, job.lambertian)
        return shift, sigma, camera.reshaped(change * np.nan_to_num(level.slant_shape(fit.places[..., 3])))


def _usable(
    frames: Mapping[str, Sequence[HeldFrame]],
) -> tuple[dict[str, list[HeldFrame]], float, list[range]]:
    """The frames that twilight has not swamped, the first band's level in them, and the rows of the others."""
    first = next(iter(frames.values()))
    noise = float(np.median([frame.noise for frame in first]))
    dark = {band: float(np.percentile([frame.level for frame in own], 25)) for band, own in frames.items()}
    limits = {band: each + _MOST_TWILIGHT * max(*dark.values(), noise) for band, each in dark.items()}
    usable = {band: [frame for frame in own if frame.level <= limits[band]] for band, own in frames.items()}
    too_bright = [
        frame.placement.rows for band, own in frames.items() for frame in own if frame.level > limits[band]
    ]
    return (
        usable,
        max(float(np.median([frame.level for frame in next(iter(usable.values()))])), noise),
        too_bright,
    )


def _side_by_side(tasks: list[Iterator[None]]) -> Iterator[int]:
    """Run tasks to their ends, a piece at a time, with the earlier ones first."""
    while tasks:
        running, waiting = tasks[: thread_count()], tasks[thread_count() :]
        goes_on = map_threads(lambda task: next(task, False) is None, running)
        running = [task for task, more in zip(running, goes_on, strict=True) if more]
        tasks = running + waiting
        yield len(goes_on)
