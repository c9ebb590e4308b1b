"""A map in a netCDF file, as rows for the wave search: a `swath.nc`, an AWE swath or any other."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.detection.packets import Blur
from streamproc.detection.rows import Rows
from streamproc.errors import InputError
from streamproc.geometry import earth
from streamproc.models.bands import in_order

_LAYER_KM = 87.0
_KM_PER_UNIT = {"km": 1.0, "kilometer": 1.0, "kilometre": 1.0, "m": 1e-3, "meter": 1e-3, "metre": 1e-3}
# AWE exposes for 1 s at 7.2 km/s, on pixels of 2 km.
_AWE_BLUR = Blur(smear_km=7.2, sigma_km=1.0)
_MAX_CELLS = 200_000_000


@dataclass(frozen=True, eq=False)
class MapFile:
    """`description` says what was read. With `transposed`, `along` is the file's x and `across` its y."""

    rows: Rows
    description: str
    blur: Blur | None
    transposed: bool


def read_map(
    path: Path, name: str | None = None, band: str | None = None, index: int = 0, cell_km: float | None = None
) -> MapFile:
    """`index` picks one of several maps in time, and `cell_km` stands in for missing coordinates."""
    if not (path := path / "swath.nc" if path.is_dir() else path).exists():
        raise InputError(f"{path} does not exist")
    try:
        with xarray.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False) as file:
            return _read(file, name, band, index, cell_km)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"cannot read {path} as netCDF: {getattr(error, 'strerror', None) or error}"
        ) from error


def _read(
    file: xarray.Dataset, name: str | None, band: str | None, index: int, cell_km: float | None
) -> MapFile:
    name = _main_name(file, name)
    file, label = _one_map(file, name, band, index)
    main = file[name]
    y, x = main.dims[::-1] if re.match(r"x$|lon|across", str(main.dims[0]).lower()) else main.dims
    # The search slides along the longer side. AWE's older files swap the names of the two.
    transposed = y != "along" and main.sizes[x] > main.sizes[y]
    dims = (x, y) if transposed else (y, x)
    for dim in dims:
        if (
            dim in file.coords
            and file[dim].dtype.kind in "fiu"
            and np.median(np.diff(file[dim].astype(float))) < 0
        ):
            file = file.isel({dim: slice(None, None, -1)})

    def on_map(key: str | None, otherwise: float = np.nan) -> Array:
        if key is None or key not in file.variables or not set(file[key].dims) <= set(dims):
            return np.full([file.sizes[dim] for dim in dims], otherwise)
        return np.array(file[key].broadcast_like(file[name]).transpose(*dims).values, float)

    values, lat, lon = on_map(name), on_map(_named(file, "lat")), on_map(_named(file, "lon"))
    values[~(np.abs(values) < 1e30)] = np.nan
    # Means mark what they lack with zeros.
    if (values[np.isfinite(values)] >= 0).all():
        values[values == 0] = np.nan
    if not np.isfinite(values).any():
        raise InputError(f"{name} has no values")
    unplaced = ~((np.abs(lat) <= 90) & (np.abs(lon) <= 360)) | ((lat == 0) & (lon == 0) & np.isnan(values))
    lat[unplaced] = lon[unplaced] = np.nan
    is_kelvin = _units(main) in ("k", "kelvin") or name.lower() == "temperature"
    temperature = (
        values if is_kelvin else on_map(next((k for k in ("temperature", "Temperature") if k in file), None))
    )
    is_anomaly = (
        np.nanmean(values) < np.nanstd(values) and (values < 0).sum() > 0.05 * np.isfinite(values).sum()
    )

    axes_km, radius_km = _axes_km(file, dims, lat, lon, cell_km)
    rows = Rows(
        band=label or name,
        cell_km=float(min(np.median(np.diff(each)) for each in axes_km)),
        first_across_km=float(axes_km[1][0]),
        along_km=axes_km[0],
        radiance=values,
        uncertainty=on_map(f"{name}_uncertainty"),
        temperature_k=temperature if is_kelvin else np.where(temperature > 0, temperature, np.nan),
        views=np.isfinite(values),
        quality=np.nan_to_num(on_map("quality" if _has_our_flags(file) else None, 0), nan=1).astype(np.int32),
        lat=lat,
        lon=lon,
        is_anomaly=bool(is_anomaly),
        radius_km=radius_km,
    )
    rows = _on_square_cells(rows, axes_km)
    description = f"{name}{f' in {label}' if label else ''}, {len(rows)} × {rows.radiance.shape[1]} cells"
    description += f" of {rows.cell_km:.3g} km"
    if is_anomaly:
        description += "; it varies about zero, so amplitudes are in its own units"
    is_awe = {"x_along_track", "y_cross_track"} == set(dims)
    return MapFile(rows, description, _AWE_BLUR if is_awe else None, transposed)


def _main_name(file: xarray.Dataset, wanted: str | None) -> str:
    places = (_named(file, "lat"), _named(file, "lon"))
    names = [
        str(name)
        for name, each in file.data_vars.items()
        if sum(size > 2 for size in each.shape) >= 2 and each.dtype.kind in "fiu" and name not in places
    ]
    if not names:
        raise InputError("it holds no map: no variable of numbers has two dimensions")
    if wanted is not None and wanted not in names:
        raise InputError(f"it has no map called {wanted!r}; choose from {', '.join(names)}")
    usual = [name for kind in ("radiance", "temperature") for name in names if name.lower() == kind]
    if wanted is None and not usual and len(names) > 1:
        raise InputError(f"choose one of its maps with --variable: {', '.join(names)}")
    return wanted or (usual or names)[0]


def _one_map(file: xarray.Dataset, name: str, band: str | None, index: int) -> tuple[xarray.Dataset, str]:
    """The file cut down to the two dimensions of the map, and which band or time that is."""
    labels = []
    if "band" in file[name].dims and "band" in file.variables:
        bands = [each.decode() if isinstance(each, bytes) else str(each) for each in file["band"].values]
        if (band := band or next(iter(in_order(dict.fromkeys(bands))))) not in bands:
            raise InputError(f"it has no band {band!r}; choose from {', '.join(bands)}")
        file, labels = file.isel(band=bands.index(band)), [band]
    elif band is not None:
        raise InputError(f"{name} has no bands, so --band does not apply")
    file = file.isel({dim: 0 for dim, size in file[name].sizes.items() if size == 1})
    dims = sorted(file[name].dims, key=lambda dim: not re.match(r"time|epoch|frame", str(dim).lower()))
    if len(dims) > 3:
        raise InputError(
            f"{name} has the dimensions {', '.join(map(str, dims))}, which is more than maps in time"
        )
    count = file.sizes[dims[0]] if len(dims) == 3 else 1
    if not -count <= index < count:
        raise InputError(f"--index {index} is beyond the {count} map(s) of {name}")
    if len(dims) == 3:
        file, labels = file.isel({dims[0]: index}), [*labels, f"{dims[0]} {index % count} of {count}"]
    return file, ", ".join(labels)


def _named(file: xarray.Dataset, short: str) -> str | None:
    """The variable that holds latitudes or longitudes."""
    long = {"lat": "latitude", "lon": "longitude"}[short]
    for name, each in file.variables.items():
        if each.ndim and (str(name).lower() in (short, long) or each.attrs.get("standard_name") == long):
            return str(name)
    return None


def _units(values: xarray.DataArray) -> str:
    return str(values.attrs.get("units", values.attrs.get("UNITS", ""))).strip().lower()


def _has_our_flags(file: xarray.Dataset) -> bool:
    """Other programs' flags mean other things."""
    return "quality" in file and (
        "along" in file.dims or "not_seen" in file["quality"].attrs.get("flag_meanings", "")
    )


def _axes_km(
    file: xarray.Dataset, dims: tuple[object, object], lat: Array, lon: Array, cell_km: float | None
) -> tuple[list[Array], float | None]:
    """Where the rows and the columns lie; and the layer's radius, if only the latitudes tell."""
    if cell_km is not None:
        return [np.arange(size) * cell_km for size in lat.shape], None
    scales = [
        _KM_PER_UNIT.get(_units(file[dim]).removesuffix("s")) if dim in file.coords else None for dim in dims
    ]
    if all(scales):
        axes_km = [file[dim].values.astype(float) * scale for dim, scale in zip(dims, scales, strict=True)]
        if not all((np.diff(each) > 0).all() for each in axes_km):
            raise InputError(f"the coordinates {dims[0]} and {dims[1]} must each rise or fall steadily")
        return axes_km, None
    stated = re.search(r"\d+(\.\d+)?", str(file.attrs.get("OH_layer_altitude", "")))
    radius_km = earth.MEAN_RADIUS_M / 1e3 + (float(stated[0]) if stated else _LAYER_KM)
    up = earth.up_from_degrees(lat, lon)
    steps = [np.linalg.norm(np.diff(up, axis=axis), axis=-1) for axis in (0, 1)]
    if not all((each > 0).any() for each in steps):
        raise InputError("it has no coordinates in km or m and no latitudes and longitudes: give --cell-km")
    sides_km = np.array([radius_km * np.median(each[each > 0]) for each in steps])
    # Cells that are nearly square need not be resampled, as true lengths come from the latitudes anyway.
    sides_km[:] = sides_km.mean() if np.ptp(sides_km) < 0.2 * sides_km.min() else sides_km
    return [np.arange(size) * side for size, side in zip(lat.shape, sides_km, strict=True)], radius_km


def _on_square_cells(rows: Rows, axes_km: list[Array]) -> Rows:
    """Resampled to the finer of the two spacings, if they differ or vary. Gaps stay gaps."""
    cell_km = rows.cell_km
    if all(np.allclose(np.diff(each), cell_km, rtol=0.01) for each in axes_km):
        return rows
    if np.prod([np.ptp(each) / cell_km for each in axes_km]) > _MAX_CELLS:
        raise InputError(f"its cells are too uneven to resample to {cell_km:.3g} km")
    even_km = [np.arange(each[0], each[-1], cell_km) for each in axes_km]
    indices, gaps = [], []
    for even, own in zip(even_km, axes_km, strict=True):
        indices.append(np.interp(even, own, np.arange(len(own))))
        steps = np.diff(own)
        gaps.append(steps[np.minimum(indices[-1].astype(int), len(steps) - 1)] > 2.5 * np.median(steps))
    at, missing = np.array(np.meshgrid(*indices, indexing="ij")), gaps[0][:, None] | gaps[1]

    def sampled(image: Array, order: int) -> Array:
        return np.asarray(ndimage.map_coordinates(image, at, order=order, mode="nearest"))

    def smooth(image: Array) -> Array:
        if (unknown := np.isnan(image)).all():
            return np.full(missing.shape, np.nan)
        nearest = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
        return np.where(missing | (sampled(unknown * 1.0, 1) > 0), np.nan, sampled(image[*nearest], 3))

    up = np.stack(
        [sampled(each, 1) for each in np.moveaxis(earth.up_from_degrees(rows.lat, rows.lon), -1, 0)], -1
    )
    (lat, lon), radiance = earth.degrees_from_up(up), smooth(rows.radiance)
    return replace(
        rows,
        along_km=even_km[0],
        radiance=radiance,
        uncertainty=sampled(rows.uncertainty, 0),
        temperature_k=smooth(rows.temperature_k),
        views=np.isfinite(radiance),
        quality=sampled(rows.quality, 0),
        lat=lat,
        lon=lon,
    )
