"""An asteroid's pole and period, from the file that an inversion code wrote beside its lightcurves.

ADAM writes one line: latitude, longitude, period. DAMIT writes longitude, latitude, period, and under them
an epoch and a phase.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.config.source import Spin
from streamproc.datasets.listing import entries
from streamproc.errors import InputError
from streamproc.textfile import Line, is_number, read_lines, read_text

log = structlog.get_logger()

JULIAN_DATES = (2_350_000, 2_540_000)

_SETTING = "source.spin = {latitude_deg = …, longitude_deg = …, period_h = …}"
_LATITUDE, _LONGITUDE = (
    re.compile(rf"(?i)(?<![a-z])({words})(?![a-z])")
    for words in ("lat|latitude|beta|β", "lon|long|longitude|lambda|λ")
)
_EQUATORIAL = re.compile(r"(?i)(?<![a-z])(ra|dec|declination|δ)(?![a-z])")
_FACETS, _MOST_POINTS = 120, 1500
_CLEARLY_BETTER = 0.5


def read_spin(lightcurves: Path, curves: Sequence[Array]) -> Spin:
    """The spin that goes with a file of lightcurves, whose rows are in `curves`."""
    path = _spin_file(lightcurves)
    lines = [each for each in read_lines(path) if all(map(is_number, each.words))]
    if not lines or len(lines[0].words) != 3:
        raise InputError(f"{path}: expected latitude, longitude and period in hours on one line")
    title = " ".join(read_text(path).split("\n")[: lines[0].number])
    latitude, longitude = _LATITUDE.search(title), _LONGITUDE.search(title)
    if latitude and longitude:
        return _spin(lines[0], latitude.start() < longitude.start())
    if _EQUATORIAL.search(title):
        raise InputError(f"{path} gives an equatorial pole; the ecliptic one is needed")
    if len(lines) == 1:
        return _spin_of_unknown_order(lines[0], curves)
    if not JULIAN_DATES[0] < lines[1].numbers()[0] < JULIAN_DATES[1]:
        raise lines[1].error(
            f"ADAM's spin file has one line, and DAMIT's goes on with a Julian date; set {_SETTING}"
        )
    return _spin(lines[0], latitude_first=False)


def rotation_deg(spin: Spin, dates: Array) -> Array:
    """How far the body has turned at each Julian date since the earliest."""
    return np.asarray(360 * (24 * (dates - dates.min()) / np.array(spin.period_h) % 1))


def sun_and_earth(spin: Spin, rows: Array) -> Array:
    """Unit vectors [Sun or Earth, point, axis] in axes that turn with the body: z is its pole."""
    from scipy.spatial.transform import Rotation

    angles = np.tile(np.array([spin.longitude_deg, spin.latitude_deg, 0], float), (len(rows), 1))
    angles[:, 1], angles[:, 2] = 90 - angles[:, 1], rotation_deg(spin, rows[:, 0])
    to_body = Rotation.from_euler("ZYZ", angles, degrees=True).inv().as_matrix()
    vectors = np.einsum("nij,nkj->kni", to_body, rows[:, 2:].reshape(-1, 2, 3))
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _spin_file(lightcurves: Path) -> Path:
    """NAME_param* as ADAM names it, or else DAMIT's spin.txt. Its IAUspin holds other angles."""
    stem = re.escape(lightcurves.name.split(".lc")[0].removesuffix(lightcurves.suffix))
    beside = [each for each in entries(lightcurves.parent) if each != lightcurves and each.is_file()]
    for pattern in (f"{stem}_param.*", rf"{stem}[._-](.*[._-])?spin(\.txt)?", r"spin(\.txt)?"):
        files = [each for each in beside if re.fullmatch(pattern, each.name, re.IGNORECASE)]
        if len(files) > 1:
            names = ", ".join(each.name for each in files)
            raise InputError(f"{lightcurves} has several spin files ({names}); keep one, or set {_SETTING}")
        if files:
            return files[0]
    raise InputError(
        f"{lightcurves} needs its spin from a file {lightcurves.stem}_param* or spin.txt beside it; "
        f"or set {_SETTING}"
    )


def _spin(line: Line, latitude_first: bool) -> Spin:
    order = ("latitude", "longitude") if latitude_first else ("longitude", "latitude")
    try:
        names = (*(f"{each}_deg" for each in order), "period_h")
        return Spin.parse(dict(zip(names, line.numbers(), strict=True)))
    except InputError as error:
        raise line.error(f"{error}; the order is {', '.join(order)}, period") from None


def _spin_of_unknown_order(line: Line, curves: Sequence[Array]) -> Spin:
    """People cut DAMIT's file down to its first line, so the numbers or the lightcurves must tell."""
    first, second, _ = line.numbers()
    usual = "_param" in line.path.name.lower()
    if max(abs(first), abs(second)) > 90:
        latitude_first, reason = abs(second) > 90, "no latitude is over 90"
    else:
        misfit, swapped = (_misfit(_spin(line, each), curves) for each in (usual, not usual))
        if misfit < _CLEARLY_BETTER * swapped:
            return _spin(line, usual)
        if swapped < _CLEARLY_BETTER * misfit:
            latitude_first, reason = not usual, "the lightcurves fit that order far better"
        else:
            latitude_first, reason = usual, f"assumed, as {'ADAM' if usual else 'DAMIT'} writes it"
    spin = _spin(line, latitude_first)
    if latitude_first != usual or max(abs(first), abs(second)) <= 90:
        log.warning(
            "the spin file does not say which angle comes first",
            file=str(line.path),
            latitude_deg=spin.latitude_deg,
            longitude_deg=spin.longitude_deg,
            reason=reason,
            fix="write 'latitude longitude period' or 'longitude latitude period' above the numbers",
        )
    return spin


def _misfit(spin: Spin, curves: Sequence[Array]) -> float:
    """The RMS misfit of a coarse convex body to relative curves. NaN if they are too few to tell by."""
    from scipy.optimize import nnls

    step = sum(map(len, curves)) // _MOST_POINTS + 1
    kept = [each[::step] for each in curves if len(each) > step and each[::step, 1].any()]
    if sum(map(len, kept)) < _FACETS + len(kept):
        return np.nan
    height, turn = np.linspace(-1, 1, 2 * _FACETS + 1)[1::2], np.pi * (3 - 5**0.5) * np.arange(_FACETS)
    normals = np.array([np.cos(turn), np.sin(turn), height / np.sqrt(1 - height**2)])
    lit, seen = np.maximum(sun_and_earth(spin, np.vstack(kept)) @ normals * np.sqrt(1 - height**2), 0)
    # Lommel-Seeliger with a tenth of Lambert, as both codes have it.
    responses = np.split(lit * seen * (1 / (lit + seen + 1e-12) + 0.1), np.cumsum([*map(len, kept)])[:-1])
    measured = np.concatenate([each[:, 1] / each[:, 1].mean() for each in kept])
    # Each curve's scale is free, so its own shape is taken out of the response, and its mean held loosely.
    ratios = [each / max(each.mean(axis=0).sum(), 1e-12) for each in responses]
    means = np.vstack([np.tile(each.mean(axis=0), (len(each), 1)) for each in ratios])
    shapes = np.vstack(ratios) - measured[:, None] * means
    areas = nnls(np.vstack([shapes, 0.01 * means]), np.repeat([0, 0.01], len(means)), maxiter=100 * _FACETS)[
        0
    ]
    return float(np.sqrt(np.mean((shapes @ areas / np.maximum(means @ areas, 1e-12)) ** 2)))
