"""A pass's states against the true cloud at their times."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc_sim.pictures import Panel, save_panels


class Comparison:
    """Compared where the result says that its voxels are, so that an error in the wind counts."""

    def __init__(self, folder: Path, truth_at: Callable[[float], tuple[Array, Array]], cell: Array) -> None:
        import xarray

        self._findings = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["findings"]
        volume = xarray.load_dataset(folder / "volume.nc", decode_times=False, decode_timedelta=False)
        self._axes = [volume[name].to_numpy() for name in "xyz"]
        self.found = volume["extinction_series"].to_numpy()
        truths, self._totals = [], []
        for index, time_s in enumerate(volume["time"].to_numpy()):
            extinction, lower = truth_at(float(time_s))
            drift = [float(volume["drift_x"][index]), float(volume["drift_y"][index]), 0]
            x, y, z = (
                _overlaps(self._axes[i] + drift[i] - lower[i], cell[i], extinction.shape[2 - i])
                for i in range(3)
            )
            truths.append(np.einsum("kc,jb,ia,cba->kji", z[0], y[0], x[0], extinction, optimize=True))
            self._totals.append(float(extinction.sum(dtype=float) * cell.prod() / (x[1] * y[1] * z[1])))
        self.truth = np.array(truths)

    def scores(self) -> dict[str, float | None]:
        """ε and δ, as means over the states. Cloud outside the grid counts as missed."""
        totals = np.array(self._totals)
        outside = totals - self.truth.sum(axis=(1, 2, 3))
        errors = (np.abs(self.truth - self.found).sum(axis=(1, 2, 3)) + outside) / totals
        scores: dict[str, float | None] = {
            "relative_error": float(errors.mean()),
            "mass_bias": float((1 - self.found.sum(axis=(1, 2, 3), dtype=float) / totals).mean()),
            "middle_relative_error": float(errors[len(errors) // 2]),
        }
        if left_out := self._findings.get("left_out_squared_error"):
            scores["left_out_squared_error"] = sum(left_out.values())
        return scores

    def draw(self, image: Array, picture: Path) -> None:
        x, y, z = self._axes
        truth, found = (each[len(each) // 2, :, len(y) // 2] for each in (self.truth, self.found))
        limits, extent, labels = (0.0, float(truth.max())), (x[0], x[-1], z[0], z[-1]), ("x, m", "z, m")
        panels = [
            Panel("True extinction, km⁻¹", truth, limits, extent, labels),
            Panel("One frame", image),
            Panel("Middle state, km⁻¹", found, limits, extent, labels),
        ]
        save_panels(panels, picture)


def _overlaps(centres: Array, cell: float, cells: int) -> tuple[Array, float]:
    """The share of each voxel that each of the truth's cells fills, and the voxels' side."""
    side = float(centres[1] - centres[0]) if len(centres) > 1 else cell * cells
    edges = np.clip(cell * np.arange(cells + 1), centres[:, None] - side / 2, centres[:, None] + side / 2)
    return np.diff(edges) / side, side
