"""Master calibration frames of one detector, and their file."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Masters:
    """Each covers the whole detector, and each may be missing."""

    dark_dn: Array | None = None
    dark_rate_dn_s: Array | None = None
    flat: Array | None = None
    bad: Array | None = None

    def present(self) -> dict[str, Array]:
        arrays = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: array for name, array in arrays.items() if array is not None}

    def save(self, path: Path) -> None:
        import netCDF4

        with netCDF4.Dataset(path, "w") as file:
            file.setncatts({"format": "streamproc calibration", "format_version": FORMAT_VERSION})
            for name, array in self.present().items():
                if not file.dimensions:
                    file.createDimension("row", array.shape[0])
                    file.createDimension("col", array.shape[1])
                file.createVariable(name, "u1" if name == "bad" else "f4", ("row", "col"))[:] = array

    @classmethod
    def load(cls, path: Path) -> Self:
        import netCDF4

        try:
            with netCDF4.Dataset(path) as file:
                if getattr(file, "format", None) != "streamproc calibration":
                    raise InputError(f"{path} is not a streamproc calibration file")
                if file.format_version > FORMAT_VERSION:
                    raise InputError(f"{path} has format version {file.format_version}: upgrade streamproc")
                names = {each.name for each in fields(cls)} & file.variables.keys()
                return cls(**{name: np.asarray(file[name][:]) for name in names})
        except OSError as error:
            raise InputError(f"cannot read the calibration file {path}: {error.strerror}") from error
