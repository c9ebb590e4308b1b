"""Intrinsics as files give them, and lens models that the wire's cameras do not cover."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.geometry.camera import Pinhole

Bend: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""From where a pinhole would put a point to where the lens does, on the plane z = 1."""

COLMAP_MODELS = {
    "SIMPLE_PINHOLE": "f cx cy",
    "PINHOLE": "fx fy cx cy",
    "SIMPLE_RADIAL": "f cx cy k1",
    "RADIAL": "f cx cy k1 k2",
    "OPENCV": "fx fy cx cy k1 k2 p1 p2",
    "OPENCV_FISHEYE": "fx fy cx cy k1 k2 k3 k4",
    "FULL_OPENCV": "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6",
    "FOV": "fx fy cx cy omega",
    "SIMPLE_RADIAL_FISHEYE": "f cx cy k1",
    "RADIAL_FISHEYE": "f cx cy k1 k2",
    "THIN_PRISM_FISHEYE": "fx fy cx cy k1 k2 p1 p2 k3 k4 sx1 sy1",
    "RAD_TAN_THIN_PRISM_FISHEYE": "fx fy cx cy k1 k2 k3 k4 k5 k6 p2 p1 sx1 sx2 sy1 sy2",
    "SIMPLE_DIVISION": "f cx cy k1",
    "DIVISION": "fx fy cx cy k1",
    "SIMPLE_FISHEYE": "f cx cy",
    "FISHEYE": "fx fy cx cy",
    "EUCM": "fx fy cx cy alpha beta",
}
"""The parameters of each model, in the order of the models' numbers."""

Terms: TypeAlias = dict[str, float]


@dataclass(frozen=True, eq=False)
class Lens:
    """Pixel centres are whole numbers. What is None follows from the image.

    A `focal` length of None follows from the other, or from `field_rad` across and down. `shape` is the
    size of image that the rest is for.
    """

    focal: tuple[float | None, float | None]
    centre: tuple[float | None, float | None] = (None, None)
    shape: tuple[int, int] | None = None
    field_rad: tuple[float | None, float | None] = (None, None)
    skew: float = 0.0
    distortion: tuple[float, float, float, float, float] | None = None
    bend: Bend | None = None
    parallel: bool = False
    fisheye: tuple[float, float, float, float] | None = None

    def matrix(self, shape: tuple[int, int]) -> Array:
        """K for an image of this shape, which may be a resized copy."""
        rows, cols = self.shape or shape
        down, across = shape[0] / rows, shape[1] / cols
        if abs(down - across) > 1 / rows + 1 / cols:
            turned = "; it was turned after calibration" if (rows > cols) != (shape[0] > shape[1]) else ""
            raise InputError(f"the image is {shape[1]} × {shape[0]}, its camera {cols} × {rows}{turned}")
        fx, fy = (
            size / 2 / (field / 2 if self.fisheye else np.tan(field / 2))
            if focal is None and field
            else focal
            for focal, field, size in zip(self.focal, self.field_rad, (cols, rows), strict=True)
        )
        if not (fx or fy) or 0 in (fx, fy):
            raise InputError("the focal length is missing or 0")
        cx, cy = ((n - 1) / 2 if at is None else at for at, n in zip(self.centre, (cols, rows), strict=True))
        resize = np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])
        return np.asarray(resize @ [[fx or fy, self.skew, cx], [0, fy or fx, cy], [0, 0, 1]])

    def distorted(self, model: str, terms: Terms) -> "Lens":
        """With the distortion of one of `COLMAP_MODELS`. Terms that are left out are 0."""
        if model not in COLMAP_MODELS:
            raise InputError(f"the camera model {model!r} is not one of {', '.join(COLMAP_MODELS)}")
        if "FISHEYE" in model and not any(_terms(terms, "k5 k6 p1 p2 sx1 sx2 sy1 sy2")):
            k1, k2, k3, k4 = _terms(terms, "k1 k2 k3 k4")
            return replace(self, fisheye=(k1, k2, k3, k4))
        special = next((bend for word, bend in _BENDS.items() if word in model), None)
        if special or any(_terms(terms, "k4 k5 k6")):
            return replace(self, bend=partial(special or _rational, terms))
        k1, k2, p1, p2, k3 = distortion = _terms(terms, "k1 k2 p1 p2 k3")
        return replace(self, distortion=(k1, k2, p1, p2, k3) if any(distortion) else None)

    def with_four_radial_terms(self, terms: Terms) -> "Lens":
        """Brown's model as Metashape and Nerfstudio have it: k4 multiplies r⁸, where OpenCV's divides."""
        return replace(self, bend=partial(_polynomial, terms))


def straightened(image: Array, K: Array, bend: Bend) -> Array:
    """The image that a pinhole with the same K would have taken. NaN where the lens saw nothing."""
    from scipy.ndimage import map_coordinates

    pinhole = Pinhole(K, np.eye(3), np.zeros(3), (image.shape[0], image.shape[1]))
    rays = pinhole.pixel_rays()[1]
    with np.errstate(all="ignore"):
        x, y = bend(rays[..., 0] / rays[..., 2], rays[..., 1] / rays[..., 2])
        rows, cols = pinhole.project(np.stack([x, y, np.ones_like(x)], axis=-1))
        # A polynomial that turns back would show the middle of the picture again at its edge.
        onward = (np.gradient(rows, axis=0) > 0) & (np.gradient(cols, axis=1) > 0)
    places = [np.where(onward, each, -1) for each in (rows, cols)]
    return np.asarray(map_coordinates(image, places, order=1, cval=np.nan))


def _terms(terms: Terms, names: str) -> list[float]:
    return [terms.get(name, 0.0) for name in names.split()]


def _series(r2: Array, coefficients: Sequence[float]) -> Array:
    return np.asarray(np.polynomial.polynomial.polyval(r2, [1, *coefficients]))


def _skewed(terms: Terms, x: Array, y: Array, radial: Array | float) -> tuple[Array, Array]:
    """Scaled by `radial`, plus the tangential and thin-prism terms."""
    (p1, p2, sx1, sx2, sy1, sy2), r2 = _terms(terms, "p1 p2 sx1 sx2 sy1 sy2"), x * x + y * y
    return (
        x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x) + r2 * (sx1 + sx2 * r2),
        y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y) + r2 * (sy1 + sy2 * r2),
    )


def _polynomial(terms: Terms, x: Array, y: Array) -> tuple[Array, Array]:
    return _skewed(terms, x, y, _series(x * x + y * y, _terms(terms, "k1 k2 k3 k4")))


def _rational(terms: Terms, x: Array, y: Array) -> tuple[Array, Array]:
    r2 = x * x + y * y
    return _skewed(
        terms, x, y, _series(r2, _terms(terms, "k1 k2 k3")) / _series(r2, _terms(terms, "k4 k5 k6"))
    )


def _fisheye(terms: Terms, x: Array, y: Array, radial_first: bool = False) -> tuple[Array, Array]:
    radius = np.maximum(np.hypot(x, y), 1e-12)
    angle = np.arctan(radius)
    x, y, radial = (
        x * angle / radius,
        y * angle / radius,
        _series(angle**2, _terms(terms, "k1 k2 k3 k4 k5 k6")),
    )
    return _skewed(terms, x * radial, y * radial, 1.0) if radial_first else _skewed(terms, x, y, radial)


def _field_of_view(terms: Terms, x: Array, y: Array) -> tuple[Array, Array]:
    radius, omega = np.maximum(np.hypot(x, y), 1e-12), terms.get("omega") or 1e-9
    factor = np.arctan(2 * radius * np.tan(omega / 2)) / (omega * radius)
    return x * factor, y * factor


def _division(terms: Terms, x: Array, y: Array) -> tuple[Array, Array]:
    factor = 2 / (1 + np.sqrt(1 - 4 * terms.get("k1", 0.0) * (x * x + y * y)))
    return x * factor, y * factor


def _unified(terms: Terms, x: Array, y: Array) -> tuple[Array, Array]:
    alpha, beta = _terms(terms, "alpha beta")
    depth = alpha * np.sqrt(beta * (x * x + y * y) + 1) + 1 - alpha
    return x / depth, y / depth


_BENDS: dict[str, Callable[[Terms, Array, Array], tuple[Array, Array]]] = {
    "RAD_TAN": partial(_fisheye, radial_first=True),
    "FISHEYE": _fisheye,
    "FOV": _field_of_view,
    "DIVISION": _division,
    "EUCM": _unified,
}
