"""A table of a real platform's positions and attitudes in J2000, as smooth functions of time."""

from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, Slerp

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.textfile.tables import read_table

_POSITION = ("x_j2000", "y_j2000", "z_j2000")
_QUATERNION = ("qx", "qy", "qz", "qw")
_COLUMNS = ("time_utc", *_POSITION, *_QUATERNION)
_METRES_PER_UNIT = {"": 1.0, "m": 1.0, "km": 1e3}
_RADII_M = (6.55e6, 1.2e7)
# A pass starts this long after the first row, so that its first exposure lies within the table.
_LEAD_IN_NS = 2_500_000_000


class Telemetry:
    """The quaternion turns the body's axes (x ahead, z down) into J2000. `times_s` count from `start_ns`."""

    def __init__(self, path: Path, start_s: float) -> None:
        self._path, table = path, read_table(path, dict.fromkeys(_COLUMNS, ()))
        if missing := [name for name in _COLUMNS if not table.has(name)]:
            raise table.error(f"the telemetry needs the columns {', '.join(missing)}")
        if any(table.units[name] not in _METRES_PER_UNIT for name in _POSITION):
            raise table.error("the positions must be in m or km")
        scales = [_METRES_PER_UNIT[table.units[name]] for name in _POSITION] + [1.0] * 4
        values = (
            np.reshape([[row.number(name) for name in _COLUMNS[1:]] for row in table.rows], (-1, 7)) * scales
        )
        for row, numbers in zip(table.rows, values, strict=True):
            if not _RADII_M[0] < np.linalg.norm(numbers[:3]) < _RADII_M[1]:
                raise row.error("the position is not in a low orbit; name columns in kilometres x_j2000_km")
            if abs(np.linalg.norm(numbers[3:]) - 1) > 0.02:
                raise row.error("the quaternion's length is not 1")
        times_ns, kept = np.unique(np.array(table.times_ns("time_utc"), np.int64), return_index=True)
        if len(kept) < 2:
            raise table.error("the telemetry needs rows at two times or more")
        self.start_ns = int(times_ns[0]) + _LEAD_IN_NS + round(start_s * 1e9)
        self.times_s: Array = (times_ns - self.start_ns) / 1e9
        self._position_m = CubicSpline(self.times_s, values[kept, :3])
        self._attitude = Slerp(self.times_s, Rotation.from_quat(values[kept, 3:]))

    def at(self, time_s: float) -> tuple[Array, Array, Array]:
        """Position, velocity and the matrix from the body's axes, all in J2000."""
        first_s, last_s = self.times_s[[0, -1]]
        if not first_s <= time_s <= last_s:
            raise InputError(
                f"{self._path} covers {first_s:.1f} s to {last_s:.1f} s of the pass, not {time_s:.1f} s; "
                "ask for fewer frames or change simulator.orbit.start_s"
            )
        return self._position_m(time_s), self._position_m(time_s, 1), self._attitude(time_s).as_matrix()
