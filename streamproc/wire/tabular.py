"""Nested fields as an xarray data set."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray


def dataset_of(fields: Mapping[str, Any]) -> "xarray.Dataset":
    """`counts.used` becomes `counts_used`, and the `snr` of each of `waves` becomes `waves_snr(waves)`."""
    import xarray

    dataset = xarray.Dataset()
    for name, value in _flattened(fields):
        if isinstance(value, int | float):
            dataset[name] = value
        elif isinstance(value, list | tuple) and value and all(isinstance(row, Mapping) for row in value):
            for key in dict.fromkeys(key for row in value for key in row):
                dataset[f"{name}_{key}"] = name, [row.get(key, math.nan) for row in value]
        elif value is not None:
            dataset.attrs[name] = value
    return dataset


def _flattened(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}_")
        else:
            yield f"{prefix}{name}", value
