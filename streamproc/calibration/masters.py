"""Master calibration frames of one detector, and their file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError

FORMAT_VERSION = 1


_IMAGES = {
    "dark_dn": ("f4", "dark signal at zero exposure"),
    "dark_rate_dn_s": ("f4", "dark signal per second of exposure"),
    "flat": ("f4", "relative response"),
    "bad": ("u1", "1 for a pixel that is not to be used"),
}


@dataclass(frozen=True, eq=False)
class Masters:
    """Each image covers the whole detector, and each may be missing.

    `with_reset` says whether the dark is a difference of two reads. `sensor` is empty when unknown.
    """

    dark_dn: Array | None = None
    dark_rate_dn_s: Array | None = None
    flat: Array | None = None
    bad: Array | None = None
    with_reset: bool = False
    sensor: str = ""

    def images(self) -> dict[str, Array]:
        return {name: image for name in _IMAGES if (image := getattr(self, name)) is not None}

    def missing(self) -> list[str]:
        return [name for name in _IMAGES if getattr(self, name) is None]

    def save(self, path: Path) -> None:
        import netCDF4

        with netCDF4.Dataset(path, "w") as file:
            file.setncatts({"format": "streamproc calibration", "format_version": FORMAT_VERSION})
            file.setncatts({"with_reset": int(self.with_reset), "sensor": self.sensor})
            for name, array in self.images().items():
                if not file.dimensions:
                    file.createDimension("row", array.shape[0])
                    file.createDimension("col", array.shape[1])
                created = file.createVariable(name, _IMAGES[name][0], ("row", "col"))
                created.long_name, created[:] = _IMAGES[name][1], array

    @classmethod
    def load(cls, path: Path) -> Self:
        import netCDF4

        try:
            with netCDF4.Dataset(path) as file:
                if getattr(file, "format", None) != "streamproc calibration":
                    raise InputError(f"{path} is not a streamproc calibration file")
                if file.format_version > FORMAT_VERSION:
                    raise InputError(f"{path} has format version {file.format_version}: upgrade streamproc")
                images = {name: np.asarray(file[name][:]) for name in _IMAGES if name in file.variables}
                return cls(**images, with_reset=bool(file.with_reset), sensor=file.sensor)
        except OSError as error:
            raise InputError(f"cannot read the calibration file {path}: {error.strerror}") from error
