"""A grid that follows the ground track: layers of altitude, rows along the track, columns across it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamproc.arrays import Array
from streamproc.config.volume import VolumeConfig
from streamproc.geometry import earth
from streamproc.geometry.camera import Camera
from streamproc.geometry.centre_line import CentreLine
from streamproc.geometry.lattice import lattice_rays
from streamproc.geometry.rays import Rays
from streamproc.wire.gridded import Variable, variable

# A straight ray curves in these coordinates. Three chords follow it to 0.05 km at 45° from the zenith.
_CHORDS = 3


@dataclass(frozen=True, eq=False)
class Crossing:
    """Where rays pass an altitude. NaN for rays that miss it or that are too oblique."""

    rows: Array
    cols: Array
    cos_zenith: Array
    distance_km: Array


@dataclass(frozen=True, eq=False)
class TrackGrid:
    """Volumes are indexed [altitude, along, across], and lengths are in kilometres.

    Rows are numbered from the start of the pass. A volume holds `rows` of them from `first_row`, and a camera
    that moves on gets a new grid on the same centre line. Column 0 lies `first_col` cells to the right of the
    centre line.
    """

    centre_line: CentreLine
    settings: VolumeConfig
    first_col: int
    cols: int
    first_row: int = 0
    rows: int = 0

    dims = "altitude along across"
    length_unit = "km"

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.settings.layers, self.rows, self.cols

    @property
    def cell_km(self) -> float:
        """The side of a cell at the reference altitude, on a sphere of the Earth's mean radius."""
        return self.centre_line.step_rad * (earth.MEAN_RADIUS_M / 1e3 + self.settings.reference_km)

    @property
    def layer_km(self) -> float:
        return self.settings.top_km / self.settings.layers

    @property
    def altitudes_km(self) -> Array:
        return (np.arange(self.settings.layers) + 0.5) * self.layer_km

    @property
    def length_scale_squared(self) -> float:
        """Depth times cell side: the size of the entries of A·Aᵀ."""
        return self.settings.top_km * self.cell_km

    def locate(self, up: Array) -> tuple[Array, Array]:
        """Row and column of normals. Cell i spans i to i + 1."""
        rows, cols = self.centre_line.locate(up)
        return rows, cols - self.first_col

    def up_at(self, rows: Array, cols: Array) -> Array:
        return self.centre_line.up_at(rows, cols + self.first_col)

    def locate_camera(self, camera: Camera) -> tuple[float, float, float]:
        """Row, column and altitude in kilometres."""
        up, altitude_m = earth.up_and_altitude_m(camera.position)
        row, col = self.locate(up)
        return float(row), float(col), altitude_m / 1e3

    def crossing(self, origins: Array, directions: Array, altitude_km: float) -> Crossing:
        up, cos_zenith, distance_km = _descent(origins, directions, altitude_km, self.settings.max_zenith_deg)
        return Crossing(*self.locate(up), cos_zenith, distance_km)

    def lattice_crossing(self, camera: Camera, altitude_km: float) -> Crossing:
        """Its arrays are read-only: several steps ask for it with each new view, so it is kept."""
        line = self.centre_line
        laid = line.first_row, line.last_row, self.first_col
        return _lattice_crossing(line, laid, camera, altitude_km, self.settings.max_zenith_deg)

    def trace(self, camera: Camera) -> Rays:
        """Every pixel's ray from the top of the grid to the ground."""
        origins, directions = (each.reshape(-1, 3) for each in camera.pixel_rays())
        knots, distances_km = [], []
        for layer in np.linspace(self.settings.layers, 0, _CHORDS + 1):
            at = self.crossing(origins, directions, layer * self.layer_km)
            knots.append(np.stack([np.full_like(at.rows, layer), at.rows, at.cols], axis=-1))
            distances_km.append(at.distance_km)
        stacked = np.stack(knots, axis=1)
        pixels = np.flatnonzero(np.isfinite(stacked).all(axis=(1, 2)))
        lengths_km = np.diff(np.stack(distances_km, axis=1)[pixels])
        return Rays.of(camera.shape, pixels, stacked[pixels], lengths_km, self.first_row)

    def degrees(self, rows: Array, cols: Array) -> Array:
        """Latitude and longitude of the centres of these cells."""
        return np.array(earth.degrees_from_up(self.up_at(rows[:, None] + 0.5, cols[None, :] + 0.5)))

    def map_coords(self, rows: Array, cols: Array, degrees: Array | None = None) -> dict[str, Variable]:
        """Coordinates of the centres of these cells."""
        lat, lon = self.degrees(rows, cols) if degrees is None else degrees
        rows, across_km = rows + 0.5, (cols + 0.5 + self.first_col) * self.cell_km
        return {
            "along": variable("along", rows * self.cell_km, "km", "distance along the track", **_axis("y")),
            "across": variable("across", across_km, "km", "distance right of the track", **_axis("x")),
            "lat": variable("along across", lat, "degrees_north", "latitude", standard_name="latitude"),
            "lon": variable("along across", lon, "degrees_east", "longitude", standard_name="longitude"),
        }

    def coords(self, stride: int = 1) -> dict[str, Variable]:
        long_name, heights_km = "altitude above the WGS-84 ellipsoid", self.altitudes_km[::stride]
        altitude = variable("altitude", heights_km, "km", long_name, standard_name="altitude", positive="up")
        rows = np.arange(self.first_row, self.first_row + self.rows, stride)
        return {"altitude": altitude} | self.map_coords(rows, np.arange(0, self.cols, stride))


def _descent(
    origins: Array, directions: Array, altitude_km: float, max_zenith_deg: float
) -> tuple[Array, Array, Array]:
    distance_m, up = earth.descend(origins, directions, altitude_km * 1e3)
    cos_zenith = -earth.dot(up, directions)
    up[~(cos_zenith >= np.cos(np.radians(max_zenith_deg)))] = np.nan
    return up, cos_zenith, distance_m / 1e3


@lru_cache(8)
def lattice_descent(camera: Camera, altitude_km: float, max_zenith_deg: float) -> tuple[Array, Array, Array]:
    """Where the lattice's rays pass an altitude: the normal, the zenith angle's cosine and the distance.

    The normal is NaN for a ray that misses or is too oblique. The arrays are kept, and so are read-only.
    """
    found = _descent(*lattice_rays(camera), altitude_km, max_zenith_deg)
    for each in found:
        each.flags.writeable = False
    return found


@lru_cache(4)
def _lattice_crossing(
    line: CentreLine, laid: tuple[int, int, int], camera: Camera, altitude_km: float, max_zenith_deg: float
) -> Crossing:
    """`laid` is the line's first and last row, which change as it grows, and the grid's first column."""
    up, cos_zenith, distance_km = lattice_descent(camera, altitude_km, max_zenith_deg)
    rows, cols = line.locate(up)
    cols -= laid[2]
    rows.flags.writeable = cols.flags.writeable = False
    return Crossing(rows, cols, cos_zenith, distance_km)


def _axis(name: str) -> dict[str, str]:
    return {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"}
