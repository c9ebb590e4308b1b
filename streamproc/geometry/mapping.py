"""Fitting smooth rays to an image that comes with a latitude and longitude for its pixels."""

from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.geometry import earth

_DEGREES = (1, 2, 3, 5, 7, 9)
_MAX_NODES = 800
_MIN_NODES = 4
_NODES_PER_TERM = 2
_EXACT_PX = 0.01
_WORST_PX = 0.5
# A higher degree must fit this much better, or it only follows the rounding of the places.
_GAIN = 0.7


@dataclass(frozen=True, eq=False)
class VectorPolynomial:
    """The sum of coefficients[i, j] · xⁱ · yʲ, where each coefficient is a vector of three."""

    coefficients: Array

    def __call__(self, x: Array, y: Array) -> Array:
        size = len(self.coefficients)
        across, down = (np.vander(each.ravel(), size, increasing=True) for each in (x, y))
        inner = (across @ self.coefficients.reshape(size, -1)).reshape(-1, size, 3)
        return np.asarray(np.einsum("nj,njk->nk", down, inner).reshape(*x.shape, 3))

    def derivative(self, axis: int) -> "VectorPolynomial":
        powers = np.indices(self.coefficients.shape)[axis]
        return VectorPolynomial(np.roll(self.coefficients * powers, -1, axis))


def fit_rays(
    rows: Array, cols: Array, sights: Array, shape: tuple[int, int]
) -> tuple[Array, Array, VectorPolynomial]:
    """K, R and the rays in the camera's axes, from the vectors `sights` to what some pixels show.

    The rays are a polynomial in K⁻¹·(column, row, 1). A mirrored image gets a negative fy.
    """
    if len(sights) < _MIN_NODES:
        raise InputError(f"fewer than {_MIN_NODES} pixels have a latitude and a longitude")
    if len(sights) > _MAX_NODES:
        # Not every nth, which may all lie in one column.
        chosen = np.random.default_rng(0).choice(len(sights), _MAX_NODES, replace=False)
        rows, cols, sights = rows[chosen], cols[chosen], sights[chosen]
    middle_row, middle_col, half = (shape[0] - 1) / 2, (shape[1] - 1) / 2, max(shape) / 2
    coefficients = _lowest_degree_fit((cols - middle_col) / half, (rows - middle_row) / half, sights, half)
    ahead, right, down = coefficients[0, 0], coefficients[1, 0], coefficients[0, 1]
    z = earth.unit(ahead)
    y = earth.unit(np.cross(z, right))
    R = np.array([np.cross(y, z), y, z])
    fx, fy = (half * np.linalg.norm(ahead) / (step @ axis) for step, axis in ((right, R[0]), (down, y)))
    i, j = np.indices(coefficients.shape[:2])
    scale = (fx / half) ** i * (fy / half) ** j / np.linalg.norm(ahead)
    K = np.array([[fx, 0, middle_col], [0, fy, middle_row], [0, 0, 1]])
    return K, R, VectorPolynomial(coefficients @ R.T * scale[..., None])


def _lowest_degree_fit(x: Array, y: Array, sights: Array, half_px: float) -> Array:
    """The lowest degree is the safest to carry on into corners that have no places."""
    directions = earth.unit(sights)
    depths = np.maximum(directions @ earth.unit(directions.mean(axis=0)), 1e-3)
    # A ray may have any length. These three are nearly linear in a map, a pinhole and a fisheye.
    targets = np.concatenate([sights, directions / depths[:, None], directions], axis=1)
    best, best_px, pixel_rad = None, np.inf, 0.0
    for degree in _DEGREES:
        i, j = np.nonzero(np.add.outer(range(degree + 1), range(degree + 1)) <= degree)
        if best_px < _EXACT_PX or (degree > 1 and len(x) < _NODES_PER_TERM * len(i)):
            break
        across, down = (np.vander(each, degree + 1, increasing=True) for each in (x, y))
        terms = across[:, i] * down[:, j]
        solution, _, rank, _ = np.linalg.lstsq(terms, targets, rcond=1e-9)
        if degree == 1:
            pixel_rad = np.linalg.svd(solution[1:, 6:], compute_uv=False)[1] / half_px
        if rank < len(i) or not pixel_rad > 1e-9:
            break
        misses = earth.unit((terms @ solution).reshape(-1, 3, 3)) - directions[:, None]
        misses_px = np.sqrt(earth.dot(misses, misses).sum(axis=0) / (len(x) - len(i))) / pixel_rad
        if misses_px[form := int(np.argmin(misses_px))] < _GAIN * best_px:
            best, best_px = np.zeros((degree + 1, degree + 1, 3)), misses_px[form]
            best[i, j] = solution[:, 3 * form : 3 * form + 3]
    if best is None:
        raise InputError("the pixels that have a latitude and a longitude lie on one line")
    if best_px > _WORST_PX:
        raise InputError(
            f"the latitudes and longitudes are {best_px:.1f} pixels from any smooth map; "
            "those that are missing must be NaN"
        )
    return best
