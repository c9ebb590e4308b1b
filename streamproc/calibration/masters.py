"""Master calibration frames of one detector, and their file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.correction import Correction
from streamproc.errors import InputError

# Version 2 adds corrections. A file without any stays version 1, which earlier releases read.
FORMAT_VERSION = 2

_IMAGES = {
    "dark_dn": ("f4", "dark signal at zero exposure"),
    "dark_rate_dn_s": ("f4", "dark signal per second of exposure"),
    "flat": ("f4", "relative response"),
    "bad": ("u1", "1 for a pixel that is not to be used"),
}
_CORRECTION_IMAGES = {
    "response": ("f4", "response that is left in the calibrated active pixels"),
    "offset": ("f4", "radiance that is added to the calibrated active pixels"),
}


@dataclass(frozen=True, eq=False)
class Masters:
    """Each image covers the whole detector, and each may be missing.

    `with_reset` says whether the dark is a difference of two reads. `sensor` is empty when unknown.
    `corrections` are what self-calibration has added, by band.
    """

    dark_dn: Array | None = None
    dark_rate_dn_s: Array | None = None
    flat: Array | None = None
    bad: Array | None = None
    with_reset: bool = False
    sensor: str = ""
    corrections: Mapping[str, Correction] = field(default_factory=dict)

    def images(self) -> dict[str, Array]:
        return {name: image for name in _IMAGES if (image := getattr(self, name)) is not None}

    def missing(self) -> list[str]:
        return [name for name in _IMAGES if getattr(self, name) is None]

    def save(self, path: Path) -> None:
        import netCDF4

        with netCDF4.Dataset(path, "w") as file:
            version = FORMAT_VERSION if self.corrections else 1
            file.setncatts({"format": "streamproc calibration", "format_version": version})
            file.setncatts({"with_reset": int(self.with_reset), "sensor": self.sensor})
            _write_images(file, self, _IMAGES)
            for number, (band, correction) in enumerate(self.corrections.items()):
                group = file.createGroup(f"self_calibration_{number}")
                group.setncatts({"band": band, "boresight_deg": np.array(correction.boresight_deg, float)})
                _write_images(group, correction, _CORRECTION_IMAGES)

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
                corrections = _read_corrections(file, path) if file.format_version > 1 else {}
                return cls(
                    **images, with_reset=bool(file.with_reset), sensor=file.sensor, corrections=corrections
                )
        except OSError as error:
            raise InputError(f"cannot read the calibration file {path}: {error.strerror}") from error


def _write_images(group: Any, holder: Masters | Correction, kinds: Mapping[str, tuple[str, str]]) -> None:
    for name, (dtype, long_name) in kinds.items():
        if (image := getattr(holder, name)) is not None:
            if not group.dimensions:
                group.createDimension("row", image.shape[0])
                group.createDimension("col", image.shape[1])
            created = group.createVariable(name, dtype, ("row", "col"))
            created.long_name, created[:] = long_name, image


def _read_corrections(file: Any, path: Path) -> dict[str, Correction]:
    try:
        return {
            group.band: Correction(
                np.ma.filled(group["response"][:].astype(np.float32), np.nan),
                np.ma.filled(group["offset"][:].astype(np.float32), np.nan),
                tuple(np.asarray(group.boresight_deg, float).tolist()),
            )
            for name, group in file.groups.items()
            if name.startswith("self_calibration")
        }
    except (InputError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"the calibration file {path} is damaged: {error}") from None
