"""Arrays with named dimensions and the coordinates that place them."""

from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from streamproc.arrays import Array
from streamproc.wire.base import Record, WireArray

if TYPE_CHECKING:
    import xarray


class Variable(Record):
    """An array, the names of its dimensions and its CF attributes, such as `units`."""

    dims: tuple[str, ...]
    """The names of the dimensions."""
    data: WireArray
    """The values."""
    attrs: dict[str, Any] = Field(default_factory=dict)
    """CF attributes, such as `units`."""

    @model_validator(mode="after")
    def _dims_match(self) -> Self:
        if len(self.dims) != self.data.ndim:
            raise ValueError(f"dims {self.dims} do not match an array of shape {self.data.shape}")
        return self


def variable(dims: str, data: Array, units: str | None, long_name: str, **attrs: Any) -> Variable:
    """A `Variable` from dimension names separated by spaces."""
    described = {"long_name": long_name} | ({} if units is None else {"units": units})
    return Variable(dims=tuple(dims.split()), data=data, attrs=described | attrs)


class Gridded(Variable):
    """A main variable called `name`, its coordinates, and further variables on the same grid.

    `labels` holds coordinates that are text, such as the names of bands.
    """

    name: str
    """The name of the main variable."""
    coords: dict[str, Variable] = Field(default_factory=dict)
    """The coordinates, by name."""
    labels: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """The coordinates that are text."""
    variables: dict[str, Variable] = Field(default_factory=dict)
    """Further variables, by name."""

    @classmethod
    def of(cls, name: str, main: Variable, **rest: Any) -> Self:
        return cls(name=name, dims=main.dims, data=main.data, attrs=main.attrs, **rest)

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        def unpacked(variables: dict[str, Variable]) -> dict[str, Any]:
            return {name: (each.dims, each.data, each.attrs) for name, each in variables.items()}

        labels = {name: list(texts) for name, texts in self.labels.items()}
        return xarray.Dataset(unpacked({self.name: self} | self.variables), unpacked(self.coords) | labels)
