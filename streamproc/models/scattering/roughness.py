"""The prior: neighbouring cells hold much the same, and thin cloud may differ by less than dense cloud."""

import numpy as np

from streamproc.arrays import Array
from streamproc.models.scattering.domain import Domain

_FLOOR_PER_KM = 3.0


class Roughness:
    """Half the sum of the squared differences of √(β + 3 km⁻¹) between neighbours in the support."""

    def __init__(self, domain: Domain) -> None:
        pairs, weights = [], []
        for axis, side in enumerate(domain.voxel[::-1]):
            index = np.moveaxis(domain.index, axis, 0)
            pair = np.array([index[:-1].ravel(), index[1:].ravel()])
            pairs.append(pair[:, (pair >= 0).all(axis=0)])
            weights.append(np.full(pairs[-1].shape[1], (domain.voxel.min() / side) ** 2))
        self._first, self._second = np.concatenate(pairs, axis=1)
        self._weights = np.concatenate(weights)

    def evaluate(self, extinction: Array) -> tuple[float, Array]:
        """The penalty and its gradient."""
        roots, cells = np.sqrt(extinction + _FLOOR_PER_KM), len(extinction)
        steps = roots[self._first] - roots[self._second]
        pulls = self._weights * steps
        by_root = np.bincount(self._first, pulls, cells) - np.bincount(self._second, pulls, cells)
        return float(pulls @ steps) / 2, by_root / (2 * roots)
