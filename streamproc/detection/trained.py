"""A background spectrum that was learnt beforehand, from scenes without waves."""

from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Self
from zipfile import BadZipFile

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.errors import InputError

FORMAT_VERSION = 1
STEP_PER_KM = 1 / 2000
SHAPE = (128, 128)


@dataclass(frozen=True, eq=False)
class TrainedBackground:
    """The spectral density of relative radiance in km², at [|along|, |across|] in steps of frequency."""

    density: Array
    step_per_km: float = STEP_PER_KM

    @staticmethod
    def tally(frequencies: Array, density: Array) -> Array:
        """The sums and the counts that one spectrum adds to the training."""
        cells = np.rint(np.abs(frequencies) / STEP_PER_KM).astype(int)
        inside = (cells < SHAPE).all(axis=1)
        flat = np.ravel_multi_index(tuple(cells[inside].T), SHAPE)
        sums = [np.bincount(flat, weights, SHAPE[0] * SHAPE[1]) for weights in (density[inside], None)]
        return np.array(sums).reshape(2, *SHAPE)

    @classmethod
    def of(cls, tally: Array) -> Self:
        """Frequencies that no spectrum fell on take the value of their nearest neighbour."""
        total, count = tally
        nearest = ndimage.distance_transform_edt(count == 0, return_distances=False, return_indices=True)
        logarithm = np.log(total[*nearest] / count[*nearest] + 1e-30)
        return cls(np.exp(ndimage.gaussian_filter(logarithm, (0.5, 1.0), mode="mirror")))

    def at(self, frequencies: Array) -> Array:
        cells = np.abs(frequencies).T / self.step_per_km
        return np.asarray(
            np.exp(ndimage.map_coordinates(np.log(self.density), cells, order=1, mode="nearest"))
        )

    def save(self, file: BinaryIO) -> None:
        np.savez(file, format_version=FORMAT_VERSION, density=self.density, step_per_km=self.step_per_km)

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            with path.open("rb") as file:
                stored = dict(np.load(file))
            version = int(stored["format_version"])
            if version == FORMAT_VERSION:
                density, step = stored["density"].astype(float), float(stored["step_per_km"])
        except OSError as error:
            raise InputError(f"detection.background: cannot read {path}: {error.strerror}") from error
        except (ValueError, TypeError, KeyError, EOFError, BadZipFile) as error:
            raise InputError(f"detection.background: {path} is not a background from a study") from error
        if version != FORMAT_VERSION:
            raise InputError(
                f"detection.background: {path} has format {version}; this reads {FORMAT_VERSION}"
            )
        if density.ndim != 2 or not (
            density.size and step > 0 and np.all(np.isfinite(density) & (density > 0))
        ):
            raise InputError(f"detection.background: {path} does not hold a positive spectrum")
        return cls(density, step)
