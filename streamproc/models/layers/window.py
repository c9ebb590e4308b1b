"""The rectified views of one band, stored by strip."""

from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.earth import MEAN_RADIUS_M
from streamproc.geometry.track import TrackGrid
from streamproc.projection.backend import Backend
from streamproc.projection.layer_fit.rectify import Patch
from streamproc.projection.layer_fit.strip import Sight
from streamproc.projection.simd import LANES

_SMEAR_BASELINE_VIEWS = 8
_MIN_SLOTS = 160
_HEADROOM = 1.1


@dataclass(frozen=True)
class Atmosphere:
    """The heights and the law of reflection that all bands share."""

    layer_km: float
    layer_sigma_km: float
    sheets_km: tuple[float, ...]
    lambertian: float


_VIEW = np.dtype(
    [(name, np.int64) for name in ("slot", "first_strip", "strips", "first_row", "rows")]
    + [(name, np.float64) for name in ("eye_km", "centre_row", "time_s")]
    + [("eye", np.float64, 5)]
)


class Window:
    """`views` has a record for each view, oldest first, whose `eye` is a row of `Sight.eyes`.

    A view's samples lie strip after strip in one slot of a pool on the device, so that a solve copies none.
    """

    def __init__(self, grid: TrackGrid, backend: Backend) -> None:
        self._grid = grid
        self._backend = backend
        self._pool: Array = backend.xp.empty((0, 0, 2 * LANES), "float32")
        self.views = np.empty(0, _VIEW)

    def __len__(self) -> int:
        return len(self.views)

    def add(self, patch: Patch, time_s: float, exposure_s: float) -> None:
        grid, (rows, cols), smear = self._grid, patch.column.shape, 0.0
        # The wire gives no velocity, so the smear comes from how the footprint has been moving.
        for earlier in self.views[-_SMEAR_BASELINE_VIEWS:][:1]:
            if time_s > earlier["time_s"]:
                smear = (patch.centre_row - earlier["centre_row"]) * exposure_s / (time_s - earlier["time_s"])
        curvature = (patch.eye_km - grid.settings.reference_km) / (MEAN_RADIUS_M / 1e3 + patch.eye_km)
        eye = (patch.eye_row, patch.eye_col, grid.centre_line.step_rad / curvature, curvature, smear**2 / 12)
        strips = cols // LANES
        slot = self._free_slot(strips * rows)
        samples = self._pool[slot, : strips * rows].reshape(strips, rows, 2, LANES)
        for index, image in enumerate((patch.column, patch.weight)):
            samples[:, :, index] = self._backend.upload(image).reshape(rows, strips, LANES).transpose(1, 0, 2)
        place = (slot, patch.first_col // LANES, strips, patch.first_row, rows)
        self.views = np.append(
            self.views, np.array((*place, patch.eye_km, patch.centre_row, time_s, eye), _VIEW)
        )

    def forget(self, index: int) -> None:
        self.views = np.delete(self.views, index)

    def strips(self) -> range:
        """Those that some view has seen."""
        firsts = self.views["first_strip"]
        return range(firsts.min(), (firsts + self.views["strips"]).max())

    def sight(
        self, strip: int, first_row: int, atmosphere: Atmosphere, newest_only: bool = False
    ) -> Sight | None:
        """The strip's samples from `first_row` on, or None if there are none."""
        views = self.views[-1:] if newest_only else self.views
        index, skipped = strip - views["first_strip"], np.maximum(first_row - views["first_row"], 0)
        seen = (index >= 0) & (index < views["strips"]) & (skipped < views["rows"])
        if not seen.any():
            return None
        firsts = views["slot"] * self._pool.shape[1] + index * views["rows"] + skipped
        spans = np.column_stack([firsts, views["first_row"] + skipped - first_row, views["rows"] - skipped])
        eyes = views["eye"][seen] - [first_row, strip * LANES, 0, 0, 0]
        thickness = atmosphere.layer_sigma_km / self._grid.cell_km
        samples = self._pool.reshape(-1, 2 * LANES)
        return Sight(samples, spans[seen], eyes, self.drops(atmosphere), thickness, atmosphere.lambertian)

    def eye_over(self, row: float) -> tuple[float, float]:
        """The camera's column as it passed a row, and its altitude in kilometres."""
        nearest = self.views[np.abs(self.views["eye"][:, 0] - row).argmin()]
        return float(nearest["eye"][1]), float(nearest["eye_km"])

    def _free_slot(self, samples: int) -> int:
        slots, room = self._pool.shape[:2]
        if len(self) == slots or samples > room:
            slots = slots if len(self) < slots else max(2 * slots, _MIN_SLOTS)
            self._enlarge(slots, max(room, int(samples * _HEADROOM)))
            self._backend.release_unused()
        return min(set(range(len(self) + 1)) - set(self.views["slot"].tolist()))

    def _enlarge(self, slots: int, room: int) -> None:
        # On the CPU, pages of the pool take no memory until they are written to.
        old, self._pool = self._pool, self._backend.xp.empty((slots, room, 2 * LANES), "float32")
        for slot, before in enumerate(self.views["slot"].tolist()):
            self._pool[slot, : old.shape[1]] = old[before]
        self.views["slot"] = np.arange(len(self))

    def drops(self, atmosphere: Atmosphere) -> Array:
        """Depths below the reference altitude in cells, allowing for cells being narrower lower down."""
        radius_km, reference_km = MEAN_RADIUS_M / 1e3, self._grid.settings.reference_km
        heights_km = np.array([atmosphere.layer_km, *atmosphere.sheets_km])
        return np.asarray(
            (reference_km - heights_km) / (radius_km + heights_km) / self._grid.centre_line.step_rad
        )
