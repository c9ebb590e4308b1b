"""One solve of a window: every band's fit, the maps that come of it, and what it adds to what is learnt.

A solve depends on nothing but its frames and what had been learnt before it. So it can run beside the
frames that follow, and a pass that resumes or is replayed gives the same rows.
"""

from collections.abc import Generator, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.track import TrackGrid
from streamproc.models.bands import BACKGROUND
from streamproc.models.layers import learning
from streamproc.models.layers.band import FAINT_BAND, BandFit
from streamproc.models.layers.bins import HeldFrame, Layout, nodes_of
from streamproc.models.layers.first_band import FirstBandFit, Lead
from streamproc.models.layers.glow import FAINT_GLOW
from streamproc.models.layers.instrument import CameraState
from streamproc.models.layers.later_band import LaterBandFit
from streamproc.models.layers.learnt import Learnt, SceneState
from streamproc.models.layers.levelling import Levelled, levelled
from streamproc.models.layers.observation import Job, Observation
from streamproc.models.layers.solution import Solution, angle_maps
from streamproc.models.track.angles import AngleMaps
from streamproc.models.track.settings import TrackSettings
from streamproc.models.track.swath import ENOUGH_PARALLAX
from streamproc.projection.backend import Backend

# Frames that are brighter than the window's darker ones by this many times their level are left out.
_MOST_TWILIGHT = 3.0
# Moonlit clouds change a frame's level by up to this share, which is no sign of twilight.
_CLOUD_SPREAD = 0.15
# Clouds are moonlit if the background shows this share of their detail.
_MOONLIT_SHARE = 0.3
# The background is relied on if it saw this share of the first band's travel.
_BACKGROUND_COVER = 0.7
# The shading shows only over this change in tan ζ.
_SHADING_PARALLAX = 0.9
# Learning has settled when a solve moves the scene by less than this many cells at the edge of the field, and
# the level by less than this share.
_SETTLED_CELLS, _SETTLED_LEVEL = 0.4, 0.02
# A level so many times another is in another unit.
_OTHER_UNIT = 100.0
# What is known of a camera is dropped when less than this share of the frames are its own.
_OWN_FRAMES = 0.25
# A solve starts again if it finds the response at the edge of the field this far off.
_WRONG_EDGE = 0.15
_FRAMES_PER_STEP = 32


@dataclass(frozen=True, eq=False)
class Window:
    """What a solve is given. Its samples begin at `first_row`, and rows from `next_row` are not final yet.
    Those before `stop_row` may become so.

    `seams` holds the last solve's layer from `next_row` on. `windows` is the share of the frames that is new
    since that solve, or 0 while the first rows wait.
    """

    grid: TrackGrid
    frames: Mapping[str, Sequence[HeldFrame]]
    first_row: int
    next_row: int
    stop_row: int
    seams: Mapping[str, Array]
    windows: float
    parallax: float


class Solve:
    """When `steps` has run out, `solutions`, `angles`, `learnt` and `has_settled` hold the results."""

    def __init__(
        self, window: Window, learnt: Learnt, settings: TrackSettings, backend: Backend, thoroughness: float
    ) -> None:
        # The track goes on laying and forgetting rows meanwhile.
        self._grid = replace(window.grid, centre_line=copy(window.grid.centre_line))
        self._window, self._settings, self._backend, self._thoroughness = (
            window,
            settings,
            backend,
            thoroughness,
        )
        self._before = self.learnt = learnt
        self._levelled: dict[str, Levelled] = {}
        self._scenes: dict[str, SceneState] = {}
        self._lead: Lead | None = None
        # The logarithm of the first band's response at the edge, and how far this solve has had to move it.
        self._first_edge = self._first_edge_change = 0.0
        self.solutions: dict[str, Solution] = {}
        self.angles: AngleMaps | None = None
        self.has_settled = False

    def steps(self) -> Iterator[None]:
        """Yields between pieces of the work. Only one band's samples are held at a time."""
        before, window = self._before, self._window
        frames, scale, self._too_bright = _usable(window.frames)
        placed: dict[str, list[tuple[HeldFrame, Array]]] = {band: [] for band in frames}
        for band, own in frames.items():
            yield from self._place(band, own, placed[band])
        if not (everything := [each for own in placed.values() for each in own]):
            return
        layout = Layout.of(
            self._grid, everything, window.first_row, before.layer_km, self._settings.cloud_top_km
        )
        bands = [band for band, own in placed.items() if own]
        colours = _sky_colours({band: frames[band] for band in bands}, self._settings)
        sky_spread = _sky_spread(frames[BACKGROUND]) / (colours[BACKGROUND] * scale) if colours else 0.0
        sky = before.scenes.get(BACKGROUND)
        is_moonless = (
            colours
            and sky
            and sky.shares is not None
            and sky.shares[1] < _MOONLIT_SHARE * colours[BACKGROUND]
        )
        job = Job(
            layout,
            self._settings,
            scale,
            before.lambertian,
            before.shading,
            window.windows,
            self._thoroughness,
            colours,
            sky_spread,
            bool(is_moonless and 2 * sky_spread > FAINT_GLOW),
        )
        unread = {band: self._observation(job, band, placed[band]) for band in bands}
        companions = self._companions([unread[band] for band in bands[1:]])
        # The other bands learn from the background.
        for band in [bands[0], *sorted(bands[1:], key=lambda each: each != BACKGROUND)]:
            seen = self._with_first_edge(unread.pop(band))
            yield from self._fit(seen, bands[0], companions if band == bands[0] else [])
        cameras = before.cameras | {band: self._levelled[band].camera for band in bands}
        scenes = before.scenes | {band: self._scenes[band] for band in bands}
        self.learnt = replace(self.learnt, cameras=cameras, scenes=scenes)
        self.has_settled = self._has_settled(layout)
        self._window, self._lead, self._levelled = replace(window, frames={}), None, {}

    def keep_shading(self) -> None:
        """Rows of this solve become final, so later ones must not take another level from a new shading."""
        self.learnt = replace(self.learnt, shading=self._before.shading, lambertian=self._before.lambertian)

    def _place(
        self, band: str, frames: Sequence[HeldFrame], placed: list[tuple[HeldFrame, Array]]
    ) -> Iterator[None]:
        turn = self._before.turn(band)
        for start in range(0, len(frames), _FRAMES_PER_STEP):
            some = frames[start : start + _FRAMES_PER_STEP]
            both = zip(some, nodes_of(some, self._grid, self._before.layer_km, turn), strict=True)
            placed += [(frame, nodes) for frame, nodes in both if np.isfinite(nodes[..., 2]).any()]
            yield

    def _observation(self, job: Job, band: str, placed: Sequence[tuple[HeldFrame, Array]]) -> Observation:
        frames, nodes = zip(*placed, strict=True)
        camera = self._before.cameras.get(band)
        if not (
            camera
            and sum(map(camera.suits, frames)) >= _OWN_FRAMES * len(frames)
            and 1 / _OTHER_UNIT < job.scale / camera.unit < _OTHER_UNIT
        ):
            kinds = [(frame.sensor, frame.camera.shape) for frame in frames]
            camera = CameraState.unknown(frames[kinds.index(max(kinds, key=kinds.count))], job.scale)
        return Observation(job, frames, nodes, camera)

    def _is_known(self, seen: Observation) -> bool:
        return seen.camera is self._before.cameras.get(seen.band)

    def _with_first_edge(self, seen: Observation) -> Observation:
        """Telescopes of one instrument are likely the same at the edge of the field."""
        edge = self._first_edge_change if self._is_known(seen) else self._first_edge
        return seen.with_edge(edge) if self._lead and abs(edge) > _WRONG_EDGE else seen

    def _companions(self, others: Sequence[Observation]) -> list[Array]:
        """The patterns, as shares of their brightness, of the bright bands that have followed the first."""
        patterns = []
        for seen in others:
            scene = self._before.scenes.get(seen.band)
            level = np.median([frame.level for frame in seen.frames]) / seen.job.scale
            has_followed = seen.band != BACKGROUND and scene and scene.shares is not None
            if has_followed and level > 2 * FAINT_BAND and seen.calibrates and self._is_known(seen):
                patterns.append(seen.learnt_pattern(level) / np.float32(level))
        return patterns

    def _fit(self, seen: Observation, first: str, companions: Sequence[Array]) -> Iterator[None]:
        """All that frames teach is wrong if their response is far off at the edge, so then it starts
        again."""
        band, before = seen.band, self.learnt
        for may_start_again in (True, True, False):
            yield from seen.read(self._before.scenes.get(band))
            fit = self._new_fit(seen)
            yield from fit.prepare(companions)
            if not (may_start_again and (change := fit.edge_error)):
                yield from fit.solve()
                scene, level = yield from self._learn(fit, first)
                change = level.edge_change
                if not may_start_again or abs(change) < _WRONG_EDGE:
                    break
            self.learnt, seen = before, seen.with_edge(change)
            self._first_edge_change += change * (band == first)
        if band == first and level.camera.edge:
            self._first_edge = level.camera.edge[0]
        yield from self._keep(fit, scene, level, first)

    def _new_fit(self, seen: Observation) -> BandFit:
        scene = self._before.scenes.get(seen.band)
        if self._lead and seen.is_covered_by(self._lead.seen):
            return LaterBandFit(seen, scene, self._lead, self._backend)
        return FirstBandFit(seen, scene, self._backend)

    def _learn(self, fit: BandFit, first: str) -> Generator[None, None, tuple[SceneState, Levelled]]:
        window, seen, band = self._window, fit.seen, fit.seen.band
        scene, axes = learning.scene_of(fit), self._axes(seen.reference)
        has_parallax = window.parallax >= ENOUGH_PARALLAX
        yield
        if band == first and has_parallax:
            self.learnt = learning.with_geometry(
                self.learnt, fit, axes, window.parallax, self._grid.settings.top_km
            )
            yield
        if (
            isinstance(fit, FirstBandFit)
            and band == first
            and window.parallax >= _SHADING_PARALLAX
            and not window.windows
        ):
            self.learnt = learning.with_shading(self.learnt, fit)
            yield
        camera = learning.camera_of(fit, axes) if seen.calibrates and has_parallax else seen.camera
        earlier = seen.job.layout.from_grid(window.seams.get(band, np.empty((0, 0))), window.next_row)
        return scene, levelled(fit, camera, self._levelled, earlier)

    def _keep(self, fit: BandFit, scene: SceneState, level: Levelled, first: str) -> Iterator[None]:
        window, seen, band = self._window, fit.seen, fit.seen.band
        below_share = level.below[seen.well_seen].sum() / max(
            (level.layer + level.below)[seen.well_seen].sum(), 1e-6
        )
        self._scenes[band] = replace(
            scene,
            below_share=float(np.clip(below_share, 0, 0.9)),
            level_sigma=level.sigma,
            clouds=float(level.clouds[seen.well_seen].mean()) * level.scale if seen.well_seen.any() else None,
        )
        yield
        geometry = self._before.layer_km, self._before.turn(band)
        lead = self.solutions.get(first)
        self.solutions[band] = Solution.of(fit, level, self._grid.cols, geometry, self._too_bright, lead)
        if band == first and window.stop_row > window.next_row:
            self.angles = angle_maps(fit, self.solutions[band], window.next_row, window.stop_row)
        self._levelled[band] = level
        if isinstance(fit, FirstBandFit) and band == first and len(self._window.frames) > 1:
            self._lead = fit.as_lead()
        yield

    def _axes(self, frame: HeldFrame) -> Array:
        """Its columns are ahead, right and down in the camera's axes."""
        line = self._grid.centre_line
        up, ahead, right = line.frames.take(
            int(frame.placement.eye_row) - line.first_row, axis=0, mode="clip"
        )
        return np.asarray(frame.camera.R @ np.array([ahead, right, -up]).T)

    def _has_settled(self, layout: Layout) -> bool:
        old, new = self._before, self.learnt
        lit = [band for band, each in self.solutions.items() if each.layer + each.below > FAINT_BAND]
        turn_rad = max((np.abs(new.turn_rad(band) - old.turn_rad(band)).max() for band in lit), default=0)
        moved_cells = np.hypot((new.layer_km - old.layer_km) / layout.cell_km, turn_rad * layout.range_rows)
        shift = max(abs(each.shift) for each in self._levelled.values())
        return bool(moved_cells * np.ptp(layout.tan_along) / 2 < _SETTLED_CELLS and shift < _SETTLED_LEVEL)


def _sky_colours(frames: Mapping[str, Sequence[HeldFrame]], settings: TrackSettings) -> dict[str, float]:
    """Of the bands that the background is subtracted from, if it saw most of the first band's stretch."""
    scales = {
        band: 1.0 if band == BACKGROUND else settings.background_scale.get(band, 1.0) for band in frames
    }
    travels = {band: np.ptp([frame.placement.eye_row for frame in own]) for band, own in frames.items()}
    first = next(iter(frames))
    if scales[first] <= 0 or travels.get(BACKGROUND, -1) < _BACKGROUND_COVER * travels[first]:
        return {}
    return {band: scale / scales[first] for band, scale in scales.items() if scale > 0}


def _sky_spread(frames: Sequence[HeldFrame]) -> float:
    levels = np.array([frame.level for frame in frames])
    return max(float(levels.std() - _CLOUD_SPREAD * abs(levels.mean())), 0)


def _usable(
    frames: Mapping[str, Sequence[HeldFrame]],
) -> tuple[dict[str, list[HeldFrame]], float, list[range]]:
    """The frames that twilight has not swamped, the first band's level in them, and the rows of the
    others."""
    noise = float(np.median([frame.noise for frame in next(iter(frames.values()))]))
    dark = {band: float(np.percentile([frame.level for frame in own], 25)) for band, own in frames.items()}
    limits = {band: each + _MOST_TWILIGHT * max(*dark.values(), noise) for band, each in dark.items()}
    usable = {band: [frame for frame in own if frame.level <= limits[band]] for band, own in frames.items()}
    too_bright = [
        frame.placement.rows for band, own in frames.items() for frame in own if frame.level > limits[band]
    ]
    level = float(np.median([frame.level for frame in next(iter(usable.values()))]))
    return usable, max(level, noise), too_bright
