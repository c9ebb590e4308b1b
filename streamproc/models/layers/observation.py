"""What one band's frames hold for a solve: its samples, what is masked of them, and how well each cell was
seen."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.models.layers import bins, masking
from streamproc.models.layers.bins import HeldFrame, Layout
from streamproc.models.layers.instrument import CameraState, pattern_in_bins
from streamproc.models.layers.learnt import SceneState
from streamproc.models.layers.level import slant_shape
from streamproc.models.layers.shading import Shading
from streamproc.models.layers.spectra import Blur
from streamproc.models.track.settings import TrackSettings
from streamproc.physics.constants import FWHM_SIGMAS
from streamproc.projection.layer_fit.pixels import COS, Pixels, empty_sums, scatter_all

_PIXELS_PER_STEP = 2**20
# The camera's pattern stays in its bins while the middle of the field keeps within this many footprints.
_STEADY_FOOTPRINTS = 0.03
# The pattern is learnt only if this share of a band's frames come from one camera.
_ONE_CAMERA = 0.9
# A band follows the first only if that has seen this share of its rows and of its bins.
_SHARED_VIEWS = 0.9
# Frames that are dimmer than this against the window's usual may be blocked altogether.
_DIMMEST_LEVEL = 0.4
# What the clouds send back beyond this share of the layer is moonlight.
_MOST_REFLECTANCE = 0.4
# A cell has been seen from nearly every angle after this much flight.
_PASSAGE_FOOTPRINTS = 0.85
# Cells count as well seen from the first of these shares of the most views, and fully so from the second.
_WELL_SEEN = (0.55, 0.85)


@dataclass(frozen=True, eq=False)
class Job:
    """What all bands of one solve share. `scale` is the level of the first band's frames, and the unit of all
    maps.

    `windows` is the share of the window that is new since the last solve, or 0 while the first rows wait. If
    there is a background band, `sky_colours` is how bright what it sees is in each band, over the first, and
    `sky_spread` is the standard deviation of the twilight that it has seen. That `is_moonless_twilight` if
    moonlit clouds cannot be the cause.
    """

    layout: Layout
    settings: TrackSettings
    scale: float
    lambertian: float
    shading: Shading
    windows: float
    thoroughness: float
    sky_colours: Mapping[str, float]
    sky_spread: float
    is_moonless_twilight: bool


class Observation:
    """After `read`, the samples leave out a uniform `layer` and what is uniformly `below` it. If it
    `holds_clouds`, that is what the last solve found.

    `kept` is the share of each block's weight that is not masked, and `glare` marks the blocks that glare
    took. Each cell, [column, row of the samples], was `in_view` so often, and has so many `views` that are
    clear.
    """

    def __init__(
        self, job: Job, frames: Sequence[HeldFrame], nodes: Sequence[Array], camera: CameraState
    ) -> None:
        self.job, self.frames, self.camera, self._nodes = job, frames, camera, nodes
        self.blocks = masking.Blocks(job.layout)
        # One frame stands for all in placing the camera's pattern.
        own = [index for index, frame in enumerate(frames) if camera.suits(frame)]
        self.reference = frames[own[len(own) // 2]]
        self.band = self.reference.placement.band
        self.places = job.layout.places(nodes[own[len(own) // 2]], self.reference.camera.shape)
        self._middles = np.array([each[len(each) // 2, each.shape[1] // 2, :2] for each in nodes])
        eyes = [(frame.placement.eye_row, frame.placement.eye_col) for frame in frames]
        is_steady = (
            np.std(self._middles - eyes, axis=0).max() < _STEADY_FOOTPRINTS * job.layout.footprint_rows
        )
        self.learns_yaw = job.settings.self_calibrate and bool(is_steady)
        self.calibrates = self.learns_yaw and len(own) >= _ONE_CAMERA * len(frames)

    def with_edge(self, change: float) -> "Observation":
        """The same frames, unread, with this change in the logarithm of the response at the edge of the
        field."""
        shape = slant_shape(np.nan_to_num(self.places[COS], nan=1)) * self.calibrates
        return Observation(self.job, self.frames, self._nodes, self.camera.reshaped(change * shape, 0.0))

    def without_samples(self) -> "Observation":
        light = copy(self)
        del light.samples
        return light

    def learnt_pattern(self, level: float) -> Array:
        """What earlier solves of these same frames took out of samples of this level, [column, bin]."""
        if not self.calibrates:
            return np.zeros((self.job.layout.cols, len(self.job.layout.shifts)), np.float32)
        part = self.camera.window_part(level * self.job.scale, self.places) / self.job.scale
        return pattern_in_bins(self.job.layout, self.places, part)

    def read(self, scene: SceneState | None) -> Iterator[None]:
        """Bin the frames, and mask what cannot be the scene. Yields between pieces of the work."""
        job, layout, camera = self.job, self.job.layout, self.camera
        sums, usual = (
            empty_sums(len(layout.shifts), layout.rows, layout.cols),
            camera.correction(None, job.scale),
        )

        def lines(frame: HeldFrame, nodes: Array) -> Array:
            return layout.places(nodes, (len(nodes), frame.camera.shape[1]))

        def pixels(frame: HeldFrame) -> Pixels:
            return frame.pixels(*(usual if camera.suits(frame) else camera.correction(frame, job.scale)))

        per_step = max(_PIXELS_PER_STEP // self.reference.codes.size, 1)
        for start in range(0, len(self.frames), per_step):
            some = zip(self.frames[start : start + per_step], self._nodes[start:], strict=False)
            scatter_all([(lines(frame, nodes), pixels(frame)) for frame, nodes in some], sums)
            yield
        below_share = (scene or SceneState).below_share
        self.total = bins.mean_brightness(sums, below_share * job.lambertian)
        self.below, self.holds_clouds = self.total * below_share, False
        clouds = scene.clouds / job.scale if scene and scene.clouds is not None else np.nan
        if job.is_moonless_twilight and self.passage == 1 and 0 <= clouds < self.total:
            # A steady glow that passed for the clouds would not be subtracted with the background.
            self.below, self.holds_clouds = clouds, True
        self.layer = self.total - self.below
        self.samples = bins.samples_from(layout, sums, self.layer, self.below, job.lambertian)
        del sums
        self.views = self.in_view = self.samples.cell_views
        self._bin_views = self.samples.bin_views
        yield
        values, weight = self.blocks.means(self.samples.values, self.samples.weight)
        seen_bins = (weight > 0).sum(axis=1, keepdims=True)
        self.is_surrounded = seen_bins > _WELL_SEEN[0] * seen_bins.max()
        self.kept, self.glare = np.ones_like(values), np.zeros(values.shape, bool)
        mean_scene = self.layer + self.below * (1 + job.lambertian * (self.samples.cos_zenith - 1))
        # Under the moon, bright frames are no sign of a bright layer.
        levels = np.maximum(self.relative_levels, _DIMMEST_LEVEL)
        layer = self.layer * np.minimum(levels, levels ** (1 - self.moonlit))
        self.mask(~masking.obstructed(self.blocks, values, weight, mean_scene, layer))
        yield

    @property
    def moonlit(self) -> float:
        """The share of the light from below that cannot have come from the layer."""
        return max(1 - _MOST_REFLECTANCE * max(self.layer, 0) / self.below, 0) if self.below > 0 else 0.0

    @property
    def passage(self) -> float:
        """How much of a whole passage the camera has flown. Until then no cell was seen from every angle."""
        travel_rows = abs(self.frames[-1].placement.eye_row - self.frames[0].placement.eye_row)
        return min(travel_rows / (_PASSAGE_FOOTPRINTS * self.job.layout.footprint_rows), 1.0)

    @property
    def level_spread(self) -> float:
        """The standard deviation of the frames' levels."""
        return float(np.std([frame.level for frame in self.frames])) / self.job.scale

    @cached_property
    def relative_levels(self) -> Array:
        """In each row of blocks, how bright the frames were against the window's usual."""
        layout, side = self.job.layout, self.blocks.side
        rows, levels = np.array(
            sorted(
                ((each.placement.rows.start + each.placement.rows.stop) / 2, each.bright_level)
                for each in self.frames
            )
        ).T
        at = (np.arange(layout.length // side + 1) + 0.5) * side + layout.first_row - layout.margin
        return np.asarray(
            np.interp(at, rows, levels) / max(np.median(levels), self.reference.noise), np.float32
        )

    def mask(self, kept: Array) -> float:
        """Keep this share of each block's weight. Returns the share of all blocks that this takes away."""
        if (kept < 1).any():
            self.views = self.views * self.blocks.scale(self.samples.weight, kept)
        before, self.kept = self.kept, self.kept * kept
        return float((before - self.kept).mean())

    def is_covered_by(self, other: "Observation") -> bool:
        own, theirs = self._bin_views, other._bin_views
        totals = [(own.sum(axis=axis), theirs.sum(axis=axis)) for axis in (0, 1)]
        return all(mine[others >= 0.3 * mine].sum() > _SHARED_VIEWS * mine.sum() for mine, others in totals)

    @cached_property
    def blur(self) -> Blur:
        settings, (first, *_, last) = self.job.settings, (self.frames[0], *self.frames)
        seconds = (last.placement.time_ns - first.placement.time_ns) / 1e9
        # The wire gives no velocity, so the smear comes from how the footprint has been moving.
        rows_s = np.nan_to_num(self._middles[-1, 0] - self._middles[0, 0]) / seconds if seconds > 0 else 0.0
        thickness = settings.layer_fwhm_km / FWHM_SIGMAS / self.job.layout.cell_km
        return Blur(
            self.reference.pixel_cells, float(rows_s * self.reference.exposure_s * settings.smear), thickness
        )

    # The rest is asked for only once the masks are complete.

    @cached_property
    def view_shares(self) -> Array:
        """The views over those of a well seen cell."""
        return np.asarray(self.views / (np.percentile(self.views[::2, ::2], 95) or self.views.max() or 1))

    @cached_property
    def taper(self) -> Array:
        """On the maps' rows: 1 where the scene was well seen, falling smoothly to 0."""
        layout, (least, full) = self.job.layout, _WELL_SEEN
        taper, side = np.zeros((layout.cols, layout.length), np.float32), layout.odd_width(1 / 12)
        taper[:, layout.sample_rows] = np.clip((self.view_shares - least) / (full - least), 0, 1)
        inside = ndimage.minimum_filter(taper, side, mode="constant")
        return np.asarray(
            ndimage.uniform_filter(inside if inside.max() > 0.5 else taper, side, mode="constant")
        )

    @cached_property
    def well_seen(self) -> Array:
        """[column, row of the samples]"""
        return np.asarray(self.taper[:, self.job.layout.sample_rows] > 0.5 * self.taper.max())

    @cached_property
    def row_weights(self) -> Array:
        """The weights of a well seen row, [column, bin]."""
        by_row, half = self.views.sum(axis=0), self.job.layout.odd_width(1 / 8) // 2
        good = np.flatnonzero(by_row >= _WELL_SEEN[1] * by_row.max())
        middle = good[len(good) // 2]
        return np.asarray(self.samples.weight[..., max(middle - half, 0) : middle + half + 1].mean(axis=2))
