"""The rectified views of one band, stored by strip."""

from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.earth import MEAN_RADIUS_M
from streamproc.geometry.track import TrackGrid
from streamproc.projection.rectify import Patch
from streamproc.projection.simd import LANES
from streamproc.projection.strip import Sight

_SMEAR_BASELINE_VIEWS = 8


@dataclass(frozen=True)
class Atmosphere:
    """The heights and the law of reflection that all bands share."""

    layer_km: float
    layer_sigma_km: float
    sheets_km: tuple[float, ...]
    lambertian: float


@dataclass(frozen=True, eq=False)
class _Stored:
    """`samples[strip, row]` is eight values and eight weights. `eye` is a row of `Sight.eyes`."""

    samples: Array
    first_strip: int
    first_row: int
    eye: tuple[float, float, float, float, float]
    eye_km: float
    centre_row: float
    time_s: float

    @property
    def stop_row(self) -> int:
        return self.first_row + int(self.samples.shape[1])


class Window:
    def __init__(self, grid: TrackGrid) -> None:
        self._grid = grid
        self.views: list[_Stored] = []

    def add(self, patch: Patch, time_s: float, exposure_s: float) -> None:
        rows, grid = len(patch.column), self._grid
        samples = np.concatenate(
            [each.reshape(rows, -1, LANES) for each in (patch.column, patch.weight)], axis=2
        )
        # The wire gives no velocity, so the smear comes from how the footprint has been moving.
        earlier = self.views[-_SMEAR_BASELINE_VIEWS:][:1]
        elapsed_s = time_s - earlier[0].time_s if earlier else 0.0
        smear = (patch.centre_row - earlier[0].centre_row) * exposure_s / elapsed_s if elapsed_s > 0 else 0.0
        curvature = (patch.eye_km - grid.settings.reference_km) / (MEAN_RADIUS_M / 1e3 + patch.eye_km)
        eye = (patch.eye_row, patch.eye_col, grid.spine.step_rad / curvature, curvature, smear**2 / 12)
        by_strip = np.ascontiguousarray(samples.transpose(1, 0, 2))
        self.views.append(
            _Stored(
                by_strip,
                patch.first_col // LANES,
                patch.first_row,
                eye,
                patch.eye_km,
                patch.centre_row,
                time_s,
            )
        )

    def strips(self) -> range:
        """Those that some view has seen."""
        firsts, stops = zip(
            *((v.first_strip, v.first_strip + len(v.samples)) for v in self.views), strict=True
        )
        return range(min(firsts), max(stops))

    def sight(
        self, strip: int, first_row: int, atmosphere: Atmosphere, newest_only: bool = False
    ) -> Sight | None:
        """The strip's samples from `first_row` on, or None if there are none."""
        pieces, starts, eyes = [], [], []
        for view in self.views[-1:] if newest_only else self.views:
            skipped = max(first_row - view.first_row, 0)
            if 0 <= strip - view.first_strip < len(view.samples) and skipped < view.samples.shape[1]:
                pieces.append(view.samples[strip - view.first_strip, skipped:])
                starts.append(view.first_row + skipped - first_row)
                eyes.append(view.eye)
        if not pieces:
            return None
        counts = np.array([len(piece) for piece in pieces])
        spans = np.column_stack([np.cumsum(counts) - counts, starts, counts])
        relative_eyes = np.array(eyes) - [first_row, strip * LANES, 0, 0, 0]
        thickness = atmosphere.layer_sigma_km / self._grid.cell_km
        return Sight(
            np.concatenate(pieces),
            spans,
            relative_eyes,
            self.drops(atmosphere),
            thickness,
            atmosphere.lambertian,
        )

    def eye_over(self, rows: Array) -> tuple[Array, float]:
        """The camera's column as it passed these rows, and its altitude in kilometres."""
        eye_rows, eye_cols, eye_km = np.array(sorted((*view.eye[:2], view.eye_km) for view in self.views)).T
        return np.interp(rows, eye_rows, eye_cols), float(np.interp(rows.mean(), eye_rows, eye_km))

    def drops(self, atmosphere: Atmosphere) -> Array:
        """Depths below the reference altitude in cells, allowing for cells being narrower lower down."""
        radius_km, reference_km = MEAN_RADIUS_M / 1e3, self._grid.settings.reference_km
        heights_km = np.array([atmosphere.layer_km, *atmosphere.sheets_km])
        return np.asarray((reference_km - heights_km) / (radius_km + heights_km) / self._grid.spine.step_rad)
