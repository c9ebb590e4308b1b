"""Results as JSON lines, and as files."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from streamproc.arrays import Array
from streamproc.errors import InputError, write_failure
from streamproc.storage.atomic import output_folder, replacing
from streamproc.wire.base import Result
from streamproc.wire.outbound import Slice, Swath, Volume
from streamproc.wire.quicklook import Quicklook


def json_line(result: Result, **extra: object) -> str:
    """Strict JSON in ASCII, so that no text can steer a terminal. NaN is null and an array is its outline."""
    strict = to_json(result.model_dump(exclude_none=True) | extra, inf_nan_mode="null", fallback=_outline)
    return json.dumps(json.loads(strict))


def _outline(array: Array) -> dict[str, Any]:
    finite = array[np.isfinite(array)]
    low, high = (finite.min().item(), finite.max().item()) if finite.size else (None, None)
    return {"dtype": array.dtype.str, "shape": array.shape, "min": low, "max": high}


class Archive:
    """Adds to `DIR/messages.jsonl` and `DIR/<pass_id>/<kind>-<number>.nc`, and never overwrites."""

    def __init__(self, out: Path) -> None:
        self._out = output_folder(out)
        self._numbers: Counter[tuple[str, str]] = Counter()

    def save(self, result: Result, **extra: object) -> str:
        """Returns the line that it wrote."""
        try:
            if isinstance(result, Slice | Volume | Swath | Quicklook):
                extra["file"] = self._save_array(result)
            line = json_line(result, **extra)
            with (self._out / "messages.jsonl").open("a", encoding="ascii") as file:
                print(line, file=file)
        except OSError as error:
            raise InputError(f"cannot write in {self._out}: {write_failure(error)}") from error
        return line

    def _save_array(self, result: Slice | Volume | Swath | Quicklook) -> str:
        series = result.pass_id, result.kind
        while (
            self._out / (name := f"{result.pass_id}/{result.kind}-{self._numbers[series]:05}.nc")
        ).exists():
            self._numbers[series] += 1
        (self._out / result.pass_id).mkdir(exist_ok=True)
        with replacing(self._out / name) as scratch:
            result.to_xarray().to_netcdf(scratch)
        return name
