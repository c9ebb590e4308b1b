"""A simulated pass in the layout of the Atmospheric Waves Experiment's l1r files."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import erfa
import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.errors import InputError, write_failure
from streamproc.storage.atomic import replacing
from streamproc_sim.airglow.orbit import normal
from streamproc_sim.airglow.scenario import LEVEL_KR, Airglow

_WGS84 = 1
_NAMES = {"p12": "p12", "p14": "p14", "q": "q20", "background": "bkg"}
_SIDE_KM = 600.0
_CELLS_PER_PIXEL = 300 / 256
_RADIUS_KM = 6371.0
_GPS_EPOCH_S = 315964800
_TAI_MINUS_GPS_S = 19
_MAP = ("time", "y_cross_track", "x_along_track")
_VARIABLES = {
    "Radiance": ("f4", _MAP, "kRayleigh"),
    "Latitude": ("f4", _MAP, "degrees"),
    "Longitude": ("f4", _MAP, "degrees"),
    # AWE's own files say UTC here, although they count GPS seconds.
    "Epoch": ("f8", _MAP[:1], "seconds since 1980-01-06 00:00:00 UTC"),
    "ISS_Latitude": ("f4", _MAP[:1], "degrees"),
    "ISS_Longitude": ("f4", _MAP[:1], "degrees"),
    "ISS_Altitude": ("f4", _MAP[:1], "km"),
}


def write_awe_files(
    scenario: Airglow, steps: int, folder: Path, advance: Callable[[], None] = lambda: None
) -> list[Path]:
    """Write one file for each band, with the frames mapped onto the layer by their reported poses.

    The seed is the orbit's number. `advance` is called after each frame.
    """
    import netCDF4

    if scenario.settings.detector.raw:
        raise InputError("AWE's files hold radiance, not raw reads: set simulator.detector.raw=false")
    start = datetime.fromtimestamp(scenario.orbit.start_ns / 1e9, UTC)
    ending = f"{start:%Y%jT%H%M}_{scenario.seed % 10**5:05d}_v01.nc"
    paths = {band: folder / f"awe_l1r_{_NAMES[band]}_{ending}" for band in scenario.detectors}
    if taken := [path for path in paths.values() if path.exists()]:
        raise InputError(f"{taken[0]} exists, and is never overwritten")
    cells = round(_CELLS_PER_PIXEL * scenario.settings.detector.pixels)
    leap_s = erfa.dat(start.year, start.month, start.day, 0.0) - _TAI_MINUS_GPS_S
    start_gps_s = scenario.orbit.start_ns / 1e9 - _GPS_EPOCH_S + leap_s
    for band, path in paths.items():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(path) as scratch, netCDF4.Dataset(scratch, "w") as file:
                _lay_out(file, steps, cells, scenario.settings.layer_km)
                for step in range(steps):
                    epoch_s = start_gps_s + step * scenario.settings.detector.period_s
                    for name, values in zip(
                        _VARIABLES, _mapped(scenario, band, step, cells, epoch_s), strict=True
                    ):
                        file[name][step] = values
                    advance()
        except OSError as error:
            raise InputError(f"cannot write {path}: {write_failure(error)}") from error
    return list(paths.values())


def _lay_out(file: Any, steps: int, cells: int, layer_km: float) -> None:
    file.setncatts(
        {"OH_layer_altitude": f"{layer_km:g} km", "comment": "Simulated. These are not AWE's data."}
    )
    for name, size in zip(_MAP, (steps, cells, cells), strict=True):
        file.createDimension(name, size)
    for name, (dtype, dimensions, units) in _VARIABLES.items():
        packing = (
            {"zlib": True, "complevel": 1, "chunksizes": (1, cells, cells)} if dimensions == _MAP else {}
        )
        file.createVariable(name, dtype, dimensions, **packing).UNITS = units


def _mapped(scenario: Airglow, band: str, step: int, cells: int, epoch_s: float) -> tuple[Array | float, ...]:
    """One frame's value of each variable. Its grid is centred on the nadir and follows the ground track."""
    time_s, layer_km = step * scenario.settings.detector.period_s, scenario.settings.layer_km
    R, position_m = scenario.telescopes.reported(band, step, time_s)
    up = normal(position_m)
    right = np.cross(normal(scenario.orbit.state(time_s + 0.1)[0]), up)
    right /= np.linalg.norm(right)
    offsets = ((np.arange(cells) + 0.5) / cells - 0.5)[:, None] * _SIDE_KM / (_RADIUS_KM + layer_km)
    lon, lat = erfa.c2s(up + offsets * np.cross(up, right) + offsets[:, None] * right)
    pixel = scenario.telescopes.lens.pixel((erfa.gd2gc(_WGS84, lon, lat, layer_km * 1e3) - position_m) @ R.T)
    image_kr = scenario.frame(band, step).image * (LEVEL_KR / scenario.level_e_s)
    radiance = ndimage.map_coordinates(image_kr, np.nan_to_num(pixel), order=1, mode="nearest")
    iss_lon, iss_lat, iss_m = erfa.gc2gd(_WGS84, position_m)
    places = (
        np.degrees(lat),
        np.degrees(lon),
        epoch_s,
        np.degrees(iss_lat),
        np.degrees(iss_lon),
        iss_m / 1e3,
    )
    return np.where(np.isnan(pixel[0]), np.nan, radiance), *places
