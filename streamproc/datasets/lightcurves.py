"""Lightcurves of an asteroid, as the inversion codes ADAM and DAMIT keep them.

The file gives the number of curves; then, for each, its number of points and a flag; then a row a point:
Julian date, intensity, and the Sun and the Earth as seen from the asteroid, in ecliptic axes.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc.config.source import SourceConfig, Spin
from streamproc.datasets.listing import HEAD_BYTES, candidates
from streamproc.datasets.spin import JULIAN_DATES, read_spin, rotation_deg, sun_and_earth
from streamproc.errors import InputError
from streamproc.textfile import Line, is_number, read_lines
from streamproc.wire.base import wire_name
from streamproc.wire.camera import ParallelCamera
from streamproc.wire.inbound import End, Frame

_COLUMNS = 8
_UNIX_EPOCH_JD, _DAY_NS = 2440587.5, 86_400e9
_TITLE_LINES = 20
_SENSOR = "photometer"


class Lightcurves:
    """One frame of one pixel a point, in axes that turn with the asteroid: z is its pole.

    A frame's `meta` holds its curve, whether that is calibrated, and the spin that turned its axes.
    """

    # The points span decades, so `replay` cannot keep their pace.
    longest_wait_s = 0.002

    def __init__(self, path: Path, spin: Spin | None) -> None:
        self.pass_id = wire_name(path.stem, "pass")
        curves, self._calibrated = _read_curves(path)
        self._curve = np.repeat(np.arange(len(curves)), [len(each) for each in curves])
        self._rows = np.vstack(curves)
        self._spin = spin if spin and spin.period_h else read_spin(path, curves)

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Frame | End]:
        spin = self._spin
        suns, earths = sun_and_earth(spin, self._rows)
        turns_deg = rotation_deg(spin, self._rows[:, 0])
        pole = {"pole_longitude_deg": spin.longitude_deg, "pole_latitude_deg": spin.latitude_deg}
        # The image is a single pixel, so any right angle to the line of sight serves as its x.
        rights = np.cross(earths, np.eye(3)[np.abs(earths).argmin(axis=1)])
        rights /= np.linalg.norm(rights, axis=1, keepdims=True)
        attitudes = np.stack([rights, np.cross(-earths, rights), -earths], axis=1)
        for seq, (date, intensity) in enumerate(self._rows[:, :2]):
            curve = int(self._curve[seq])
            meta = {"curve": curve, **pole, "period_h": spin.period_h, "rotation_deg": turns_deg[seq]}
            meta |= {"calibrated": 1} if self._calibrated[curve] else {}
            yield Frame(
                pass_id=self.pass_id,
                sensor=_SENSOR,
                seq=seq,
                time_ns=round((date - _UNIX_EPOCH_JD) * _DAY_NS),
                exposure_s=0.0,
                camera=ParallelCamera(K=np.eye(3).tolist(), R=attitudes[seq].tolist(), position=(0, 0, 0)),
                image=np.full((1, 1), intensity, np.float32),
                calibrated=True,
                sun=suns[seq].tolist(),
                meta={name: float(value or 0) for name, value in meta.items()},
            )
        yield End(pass_id=self.pass_id, frames={_SENSOR: len(self)})


def open_lightcurves(path: Path, settings: SourceConfig) -> Lightcurves | None:
    files = [each for each in candidates(path) if _holds_lightcurves(each)]
    if len(files) > 1:
        names = ", ".join(each.name for each in files)
        raise InputError(f"{path} has several files of lightcurves ({names}); give one as the source")
    return Lightcurves(files[0], settings.spin) if files else None


def _holds_lightcurves(path: Path) -> bool:
    if path.suffix.lower() == ".lc":
        return True
    lines = read_lines(path, HEAD_BYTES)[:_TITLE_LINES]
    widths = [len(line.words) if all(map(is_number, line.words)) else 0 for line in lines]
    return any(widths[i : i + 3] == [1, 2, _COLUMNS] for i in range(len(widths)))


def _read_curves(path: Path) -> tuple[list[Array], list[bool]]:
    """The rows of each curve, and whether it is calibrated."""
    lines = read_lines(path)
    start = next((i for i, line in enumerate(lines) if all(map(is_number, line.words))), None)
    if start is None:
        raise InputError(f"{path} holds no lightcurves")
    total, at, curves, calibrated = lines[start], start + 1, list[Array](), list[bool]()
    if len(total.words) != 1:
        raise total.error("expected the number of lightcurves, alone on its line")
    while at < len(lines):
        if len((head := lines[at]).words) != 2:
            raise head.error(f"expected the number of points of lightcurve {len(curves) + 1} and its flag")
        count, flag = head.integers()
        if flag not in (0, 1):
            raise head.error(f"the flag is {flag}; it is 0 for a relative curve and 1 for a calibrated one")
        calibrated.append(flag == 1)
        end = next((i for i in range(at + 1, len(lines)) if _opens_a_curve(lines[i])), len(lines))
        rows = [_point(line) for line in lines[at + 1 : end]]
        if len(rows) != count:
            raise head.error(f"lightcurve {len(curves) + 1} should have {count} points but has {len(rows)}")
        curves.append(np.reshape(rows, (count, _COLUMNS)))
        at = end
    if len(curves) != total.integers()[0]:
        raise total.error(f"there should be {total.words[0]} lightcurves but there are {len(curves)}")
    if not any(len(each) for each in curves):
        raise InputError(f"{path} holds no lightcurves")
    return curves, calibrated


def _opens_a_curve(line: Line) -> bool:
    return len(line.words) == 2 and line.numbers(0, 1)[0] < JULIAN_DATES[0]


def _point(line: Line) -> list[float]:
    if len(line.words) != _COLUMNS:
        raise line.error(f"expected date, intensity, Sun xyz and Earth xyz, found {len(line.words)} values")
    values = line.numbers()
    if not JULIAN_DATES[0] < values[0] < JULIAN_DATES[1]:
        raise line.error(f"{line.words[0]} is not a full Julian date, such as 2460000.5")
    if not 0 <= values[1] < 1e18:
        raise line.error(f"{line.words[1]} is not an intensity; magnitudes m must become 10^(−0.4·m)")
    if not all(1e-100 < max(map(abs, vector)) < 1e100 for vector in (values[2:5], values[5:])):
        raise line.error("the vector to the Sun or to the Earth has no direction")
    return values
