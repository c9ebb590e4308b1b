"""The `quicklook` message: rows of the swath, rounded to well within their uncertainty and compressed."""

import math
import zlib
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from pydantic import Field

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.wire.base import Count, PassMessage, Record, WireArray
from streamproc.wire.gridded import Gridded, Variable

if TYPE_CHECKING:
    import xarray

_MEASURED = ("temperature",)
_FLAGS = ("quality",)
# An uncertainty is sent as a level L: it lies from 2^(L/4 - 256) to 2^((L+1)/4 - 256).
_LEVELS_PER_OCTAVE, _LEVEL_OF_ONE = 4, 1024
_QUARTER_OCTAVES = np.array([1.0, 1.189207115002721, 1.4142135623730951, 1.681792830507429])
# Rounding to this share of the uncertainty errs by at most half of it, which is under a third.
_STEP_PER_SIGMA = 0.64
# No value is sent more finely than this share of itself, and one without an uncertainty is sent so.
_FINEST, _WITHOUT_SIGMA = 2.0**-22, 2.0**-10
_STEP_DEG = 0.001
_MAX_CELLS = 2**27


class Packed(Record):
    """A variable whose `data` are compressed bytes. `coding` says how to read them."""

    dims: tuple[str, ...]
    """The names of the dimensions."""
    shape: tuple[Count, ...]
    """Their lengths."""
    coding: Literal["exact", "degrees", "measured"]
    """What the packed integers stand for."""
    dtype: Literal["<f4", "<f8", "<i2", "<i4", "<i8"]
    """The type of the unpacked values."""
    data: WireArray
    """A zlib stream."""
    attrs: dict[str, Any] = Field(default_factory=dict)
    """CF attributes, such as `units`."""

    @classmethod
    def of(cls, variable: Variable, sigma: Array | None = None) -> Self:
        values = variable.data
        if sigma is not None:
            coding, integers = "measured", _rounded(values, sigma)
        elif variable.attrs.get("units", "").startswith("degrees") and np.isfinite(values).all():
            coding, integers = "degrees", _differenced(np.rint(values / _STEP_DEG).astype(np.int64))
        else:
            coding, integers = "exact", values.astype(np.float64).view(np.int64)
        floats = "<f4" if coding == "measured" else "<f8"
        return cls.model_validate(
            {
                "dims": variable.dims,
                "shape": values.shape,
                "coding": coding,
                "dtype": floats if values.dtype.kind == "f" else f"<i{max(values.dtype.itemsize, 2)}",
                "data": _compressed(integers),
                "attrs": variable.attrs,
            }
        )

    def unpacked(self, name: str) -> dict[str, Variable]:
        """The variable and, if it is `measured`, its uncertainty."""
        shape = (2, *self.shape) if self.coding == "measured" else self.shape
        integers, result = _decompressed(self.data, shape), {}
        if self.coding == "measured":
            values, sigma = _restored(*integers)
            attrs = self.attrs | {"long_name": f"standard deviation of {name}, rounded up"}
            result[f"{name}_uncertainty"] = Variable(dims=self.dims, data=sigma.astype("f4"), attrs=attrs)
        elif self.coding == "degrees":
            for axis in range(integers.ndim):
                integers = integers.cumsum(axis)
            values = integers * _STEP_DEG
        else:
            values = integers.view(np.float64)
        return {name: Variable(dims=self.dims, data=values.astype(self.dtype), attrs=self.attrs)} | result


class Quicklook(PassMessage):
    """The rows of a `swath` message, compact enough for a slow link: radiance, temperature and flags."""

    kind: Literal["quicklook"] = "quicklook"
    first_row: int
    """The place of the rows in `swath.nc`."""
    name: str
    """The name of the main variable."""
    coords: dict[str, Packed]
    """The coordinates, by name."""
    labels: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """The coordinates that are text."""
    variables: dict[str, Packed]
    """All variables, by name."""

    @classmethod
    def of(cls, rows: Gridded, pass_id: str, first_row: int) -> Self:
        given, packed = {rows.name: rows} | rows.variables, {}
        for name in (each for each in (rows.name, *_MEASURED) if each in given):
            sigma = given.get(f"{name}_uncertainty")
            packed[name] = Packed.of(given[name], sigma.data if sigma else given[name].data * np.nan)
        packed |= {name: Packed.of(given[name]) for name in _FLAGS if name in given}
        coords = {name: Packed.of(each) for name, each in rows.coords.items()}
        place = {"pass_id": pass_id, "first_row": first_row}
        return cls(name=rows.name, coords=coords, labels=rows.labels, variables=packed, **place)

    def unpacked(self) -> Gridded:
        """The rows as arrays."""
        coords, variables = (
            {key: value for name, each in group.items() for key, value in each.unpacked(name).items()}
            for group in (self.coords, self.variables)
        )
        main = variables.pop(self.name)
        return Gridded.of(self.name, main, coords=coords, labels=self.labels, variables=variables)

    def to_xarray(self) -> "xarray.Dataset":
        """The rows with their coordinates, as a `Swath` gives them."""
        return self.unpacked().to_xarray()


def _rounded(values: Array, sigma: Array) -> Array:
    """Each cell's level, and its change from the row before in steps. Level 0 is NaN.

    A level is negative where the swath states no uncertainty.
    """
    seen, stated = np.isfinite(values), np.isfinite(sigma) & (sigma > 0)
    values = np.where(seen, values, 0).astype(np.float64)
    sigma = np.where(stated, np.maximum(sigma, _FINEST * np.abs(values)), _WITHOUT_SIGMA * np.abs(values))
    # Beside a far larger value, a change must still fit 64 bits.
    sigma = np.maximum(sigma, max(2.0**-56 * np.abs(values).max(initial=0), 2.0**-200))
    levels = np.floor(_LEVELS_PER_OCTAVE * np.log2(sigma)).astype(np.int64) + _LEVEL_OF_ONE
    levels *= np.where(stated, 1, -1) * seen
    steps, changes = _STEP_PER_SIGMA * _sigma_of(np.abs(levels)), np.zeros_like(levels)
    before = np.zeros_like(values[..., 0, :])
    for row in range(values.shape[-2]):
        here = np.s_[..., row, :]
        changes[here] = np.rint((values[here] - before) * seen[here] / steps[here])
        before = before + changes[here] * steps[here]
    return np.stack([np.diff(levels, axis=-2, prepend=0), changes])


def _restored(level_changes: Array, changes: Array) -> tuple[Array, Array]:
    levels = level_changes.cumsum(axis=-2)
    values = (changes * (_STEP_PER_SIGMA * _sigma_of(np.abs(levels)))).cumsum(axis=-2)
    return np.where(levels != 0, values, np.nan), np.where(levels > 0, _sigma_of(levels + 1), np.nan)


def _sigma_of(levels: Array) -> Array:
    octaves, quarters = np.divmod(levels - _LEVEL_OF_ONE, _LEVELS_PER_OCTAVE)
    return np.asarray(np.ldexp(_QUARTER_OCTAVES[quarters], octaves.astype(np.int32)))


def _differenced(integers: Array) -> Array:
    for axis in range(integers.ndim):
        integers = np.diff(integers, axis=axis, prepend=0)
    return integers


def _compressed(integers: Array) -> Array:
    """Signs go into the lowest bit and bytes are sorted by rank, so that small numbers leave runs of zero."""
    flat = integers.reshape(-1)
    planes = (flat << 1 ^ flat >> 63).astype("<i8").view(np.uint8).reshape(-1, 8).T
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    return np.frombuffer(packer.compress(planes.tobytes()) + packer.flush(), np.uint8)


def _decompressed(data: Array, shape: tuple[int, ...]) -> Array:
    try:
        if (cells := math.prod(shape)) > _MAX_CELLS:
            raise ValueError("too many cells")
        planes = np.frombuffer(zlib.decompressobj().decompress(data.tobytes(), 8 * cells + 1), np.uint8)
        folded = planes.reshape(8, cells).T.copy().view("<u8").reshape(shape)
    except (ValueError, zlib.error) as error:
        raise InputError(f"quicklook: the data do not fit the shape {shape}: {error}") from None
    return np.asarray((folded >> 1).astype(np.int64) ^ -(folded & 1).astype(np.int64))
