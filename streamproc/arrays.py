"""The type of arrays, and binning them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array, or a CuPy array in code that takes a back end."""


def binned(image: Array, factor: int) -> Array:
    """The mean of each block of `factor` pixels a side. Rows and columns that fill no block are dropped."""
    rows, cols = (size // factor for size in image.shape)
    strips = image[: rows * factor, : cols * factor].reshape(rows, factor, -1).mean(axis=1)
    return np.asarray(strips.reshape(rows, cols, factor).mean(axis=2))
