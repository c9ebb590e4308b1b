"""Twilight: noticing that it has come, and keeping it apart from the layer's level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.models.layers.design import GLOW, LAYER, Design
from streamproc.models.layers.spectra import WANDER_KM

# A glow that changes by less than this share of the scene is taken for noise.
FAINT_GLOW = 0.04
# A steady rise by this much over a window is the same as a tilt of the response, and is no sign of twilight.
# Nor is a rise of so many times the response's wide errors.
_TILT, _TILT_PER_PATTERN = 0.06, 8.0
_SMOOTHING_FOOTPRINTS = 0.1
# The errors that twilight causes reach all rows of a solve, as if this share of its brightest had lit them.
_SPREAD = 0.5
# Twilight fills the field, so it must show in most of so many parts across the track. Glare does not.
_PARTS_ACROSS = 8
# Clouds and waves swing the tilt to and fro by up to this much.
_UNSTEADY_TILT = 0.02
# Twilight that brightens toward the sun is partly fixed to the Earth. That part passes for the layer, and is
# taken to be at most this many times the glow.
_MOST_FIXED = 3.0


@dataclass(frozen=True, eq=False)
class Glow:
    """The two maps of the glow, [column, 2, row]. The second brightens with the slant."""

    design: Design
    maps: Array

    @cached_property
    def rows(self) -> slice:
        """Those of the maps that some frame saw."""
        _, offsets, spans = self.design.operator
        ends = (spans + offsets[GLOW, :, None])[spans[:, 1] > spans[:, 0]]
        return slice(ends.min(), ends.max()) if ends.size else slice(0, 1)

    @cached_property
    def eye_rows(self) -> Array:
        """Where on the grid the camera was in each of those rows."""
        layout = self.design.layout
        origin = layout.first_row - np.median(self.design.operator.offsets[GLOW] + layout.eye_rows)
        return np.asarray(origin + np.arange(self.rows.start, self.rows.stop))

    @cached_property
    def slow(self) -> Array:
        """The maps without their flicker."""
        return np.asarray(
            ndimage.uniform_filter1d(self.maps, self.design.layout.odd_width(_SMOOTHING_FOOTPRINTS))
        )

    @cached_property
    def course(self) -> Array:
        """The mean of each map across the track, in the rows that were seen."""
        side = self.design.layout.odd_width(_SMOOTHING_FOOTPRINTS)
        return np.asarray(
            ndimage.uniform_filter1d(self.maps[..., self.rows].mean(axis=0), side, mode="nearest")
        )

    def rms(self, pattern_rms: float) -> Array:
        """What each map's prior should allow, beside a camera whose pattern has this wide part."""
        course, times = self.course, np.linspace(-1, 1, self.course.shape[1])
        bends = (
            course - course.mean(axis=1, keepdims=True) - np.outer(course @ times / (times @ times), times)
        )
        rms = np.maximum(
            3 * bends.std(axis=1), np.ptp(course, axis=1) - _TILT - _TILT_PER_PATTERN * pattern_rms
        )
        # A faint glow is more likely made of other errors, which its prior would then invite.
        return np.asarray(rms * np.clip(3 * rms / FAINT_GLOW - 0.5, 0, 1))

    def steady_part(self, earlier: Array) -> Array:
        """For each column, what the second map holds that belongs to the layer.

        A steady glow that brightens with the slant looks just like the layer. So when the window's sky was
        darkest, it is taken to have been what the last solve found, or else nothing. `earlier` is that
        solve's `record`.
        """
        darkest = int(self.course.sum(axis=0).argmin())
        before = max(float(np.interp(self.eye_rows[darkest], *earlier)), 0)
        strength = max(float(np.ptp(self.course[1])), before) ** 4
        steady = self.slow[:, 1, self.rows.start + darkest] - before
        return np.asarray(steady * strength / (strength + FAINT_GLOW**4), np.float32)[:, None]

    def record(self) -> Array:
        """Some of the camera's rows, and the second map's mean at each."""
        return np.array([self.eye_rows, self.course[1]])[
            :, :: self.design.layout.odd_width(_SMOOTHING_FOOTPRINTS)
        ]

    def at_nadir(self, glow: Array) -> Array:
        """One of the maps on the samples' rows, as it was when the camera passed over each."""
        layout = self.design.layout
        rows = np.arange(layout.rows) + round(layout.first_row - self.eye_rows[0])
        return np.asarray(glow[:, self.rows].take(rows, axis=1, mode="clip"))

    def in_step(self, layer: Array, well_seen: Array) -> float:
        """By what share of the glow this layer rises along with it. That may be its own doing, or
        twilight."""
        glow = self.at_nadir(self.slow.sum(axis=1))[well_seen]
        if not (glow.size and (variance := glow.var())):
            return 0.0
        return float(np.clip(np.mean(layer[well_seen] * (glow - glow.mean())) / variance, 0, _MOST_FIXED))

    def as_seen(self, weight: Array) -> Array:
        """The mean of both maps over each cell's views, whose `weight` is [column, bin, row]."""
        (gains, offsets, spans), total = self.design.operator, np.zeros(weight.shape[::2], np.float32)
        for angle, (offset, (start, stop)) in enumerate(zip(offsets[GLOW], spans, strict=True)):
            plain, slanted = self.maps[..., start + offset : stop + offset].swapaxes(0, 1)
            total[:, start:stop] += weight[:, angle, start:stop] * (
                gains[:, GLOW, angle, None] * plain + slanted
            )
        return np.asarray(total / (weight.sum(axis=1) + np.float32(1e-20)))

    def brightest(self, level_share: float = 1.0) -> Array:
        """For each of the samples' rows, the most by which the sky had brightened while it was in view.

        The first map counts with `level_share`.
        """
        _, offsets, spans = self.design.operator
        level, slanted = self.maps.mean(axis=0)
        glow, brightest = (
            level_share * (level - level[self.rows].min()) + slanted,
            np.zeros(self.design.layout.rows),
        )
        for offset, (start, stop) in zip(offsets[GLOW], spans, strict=True):
            brightest[start:stop] = np.maximum(brightest[start:stop], glow[start + offset : stop + offset])
        return np.asarray(np.maximum(brightest, _SPREAD * brightest.max()))


def sudden_rms(design: Design, residual: Array, weight: Array) -> float:
    """The RMS of a glow that would explain how the residual's tilt from fore to aft changes along the
    track."""
    layout = design.layout
    _, slope, _, spread = design.line_fit(LAYER, residual, weight)
    parts = np.array([slope * spread, spread]).reshape(2, _PARTS_ACROSS, -1, layout.length).sum(axis=2)
    total, known = ndimage.uniform_filter1d(parts, layout.odd_width(1 / 4))
    changes = []
    for own, each in zip(total, known, strict=True):
        if len(rows := np.flatnonzero(each > 0.3 * known.max())) > 1:
            tilts = own[rows] / each[rows]
            # Twilight comes ever faster and goes ever more slowly, so its tilt falls along the track either
            # way.
            changes.append(max(-np.polyfit(rows, tilts, 1)[0] * np.ptp(rows), np.ptp(tilts) - _UNSTEADY_TILT))
    change = float(np.percentile(changes, 25)) if changes else 0.0
    return change * float(WANDER_KM[1]) / (layout.range_rows * layout.cell_km) / 2
