"""Single frames of the Atmospheric Waves Experiment (level l1r), which come mapped onto the OH layer."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.config.source import SourceConfig
from streamproc.datasets.listing import entries
from streamproc.errors import InputError
from streamproc.geometry import earth
from streamproc.textfile.time_scales import GPS_EPOCH_NS, unix_ns
from streamproc.wire.base import wire_name
from streamproc.wire.camera import MappedCamera
from streamproc.wire.inbound import End, Frame

log = structlog.get_logger()

KILORAYLEIGH = "1e13 m-2 s-1"
"""In photons. UDUNITS has no rayleigh, and reads kR as kiloroentgen."""

_IMAGES = ("Radiance", "Latitude", "Longitude")
_PER_FRAME = ("Epoch", "ISS_Latitude", "ISS_Longitude", "ISS_Altitude")
_BANDS = {"p12": "p12", "p14": "p14", "q20": "q", "bkg": "background"}
# An l1c file is an l1r with marks for clouds.
_FRAME_LEVELS = ("l1r", "l1c")
_NOT_FRAMES = {
    "l1a": "running means of 19 frames, which mix the angles of view that tell the layer from clouds",
    "l3a": "a finished swath",
    "l3c": "a finished swath",
    "tmp": "temperatures, which are not radiances",
}
_LEVEL = re.compile(r"l\d[a-z]")
_EXPOSURE_S = 1.0
_USUAL_LAYER_KM = 87.0
_NODES_A_SIDE = 20
_ENOUGH_NODES = 100
_BLOCK_BYTES = 16 << 20


@dataclass(frozen=True, eq=False)
class AweFile:
    """One band of one orbit. `times_ns` and `positions` belong to the usable frames, numbered `indices`."""

    path: Path
    orbit: str
    band: str | None
    layer_km: float
    units: str
    indices: Sequence[int]
    times_ns: Sequence[int]
    positions: Array


class AwePass:
    """The files of one orbit, merged in order of time. Only a few frames are in memory at once."""

    # `replay` does not sit out a gap.
    longest_wait_s = 10.0

    def __init__(self, files: Sequence[AweFile]) -> None:
        self.files, self.pass_id = files, wire_name(files[0].orbit, "awe")
        listed = sorted(
            (time_ns, number, at)
            for number, file in enumerate(files)
            for at, time_ns in enumerate(file.times_ns)
        )
        # A frame that has the last one's time but its own place is a new view under a stuck clock.
        distinct: dict[tuple[object, ...], tuple[int, int]] = {}
        for time_ns, number, at in listed:
            distinct.setdefault((files[number].band, time_ns, *files[number].positions[at]), (number, at))
        self._order = list(distinct.values())
        if repeats := len(listed) - len(distinct):
            log.warning("frames that repeat an epoch skipped", pass_id=self.pass_id, count=repeats)
        if len({file.units for file in files}) > 1:
            raise InputError(f"the files of {self.pass_id} differ in the UNITS of Radiance")

    def __len__(self) -> int:
        return len(self._order)

    def __iter__(self) -> Iterator[Frame | End]:
        sent = Counter[str]()
        with ExitStack() as stack:
            readers = [stack.enter_context(closing(_FrameReader(file.path))) for file in self.files]
            for number, at in self._order:
                file = self.files[number]
                image, places = readers[number].read(file.indices[at])
                sensor = file.band or "camera"
                yield Frame(
                    pass_id=self.pass_id,
                    sensor=sensor,
                    seq=sent[sensor],
                    time_ns=file.times_ns[at],
                    exposure_s=_EXPOSURE_S,
                    band=file.band,
                    camera=MappedCamera(
                        position=file.positions[at].tolist(), altitude_km=file.layer_km, **places
                    ),
                    image=image,
                    calibrated=True,
                )
                sent[sensor] += 1
        yield End(pass_id=self.pass_id, frames=dict(sent))


def is_awe_file(path: Path) -> bool:
    """By its name or, if it was renamed, by its variables."""
    if path.suffix.lower() not in (".nc", ".nc4") or not path.is_file():
        return False
    if path.name.lower().startswith("awe_"):
        return True
    try:
        with _reading(path), _open(path) as data:
            return {"Radiance", "ISS_Latitude"} <= set(data.variables)
    except InputError:
        return False


def awe_files(path: Path) -> list[Path]:
    """The file itself, or those in the folder."""
    return [each for each in (entries(path) if path.is_dir() else [path]) if is_awe_file(each)]


def awe_passes(paths: Sequence[Path]) -> list[AwePass]:
    """One for each orbit and version. Other products are skipped if there are single frames among them."""
    orbits: dict[str, list[AweFile]] = {}
    others = {
        path: _NOT_FRAMES.get(word, f"the level {word}, which is not known to be single frames")
        for path in paths
        for word in _words(path)
        if word in _NOT_FRAMES or (_LEVEL.fullmatch(word) and word not in _FRAME_LEVELS)
    }
    for path in dict.fromkeys(paths):
        if path not in others:
            file = _describe(path)
            orbits.setdefault(file.orbit, []).append(file)
    for path, holds in others.items():
        if not orbits:
            raise InputError(f"{path} holds {holds}. Give the awe_l1r files of p12, p14, q20 or bkg")
        log.warning("file skipped", file=str(path), holds=holds)
    return [AwePass(files) for files in orbits.values()]


def open_awe(path: Path, settings: SourceConfig) -> AwePass | None:
    passes = awe_passes(awe_files(path))
    if len(passes) > 1:
        names = ", ".join(each.pass_id for each in passes[:5])
        raise InputError(f"{path} holds {len(passes)} orbits ({names}); give a folder with the files of one")
    return passes[0] if passes else None


def _words(path: Path) -> list[str]:
    return re.split(r"[_ ]", path.stem.lower())


def _open(path: Path) -> Any:
    import netCDF4

    return netCDF4.Dataset(path)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read as netCDF: {cause}. Was it copied whole?") from None


def _describe(path: Path) -> AweFile:
    words = _words(path)
    with _reading(path), _open(path) as data:
        if missing := [name for name in (*_IMAGES, *_PER_FRAME) if name not in data.variables]:
            raise InputError(f"{path} lacks the variable {', '.join(missing)} of an awe_l1r file")
        shape = data["Radiance"].shape
        if len(shape) != 3 or any(data[name].shape != shape for name in _IMAGES):
            raise InputError(f"{path}: {', '.join(_IMAGES)} must all have the dimensions (time, y, x)")
        if wrong := [name for name in _PER_FRAME if data[name].size != shape[0]]:
            raise InputError(f"{path}: {wrong[0]} does not have one value for each of {shape[0]} frames")
        epoch_s, lat, lon, altitude = (_filled(data[name][:], np.float64).ravel() for name in _PER_FRAME)
        altitude_m = altitude * (1.0 if _units(data["ISS_Altitude"]) in ("m", "meters", "metres") else 1e3)
        layer_km, units = _layer_km(path, data), _radiance_units(path, _units(data["Radiance"]))
    timed = (epoch_s > 0) & (epoch_s < 4e9)
    placed = (np.abs(lat) <= 90) & (np.abs(lon) <= 360) & (altitude_m > layer_km * 1e3) & (altitude_m < 1e7)
    if not (usable := np.flatnonzero(timed & placed)).size:
        lacks = "an ISS position above the layer, in degrees and km" if timed.any() else "an Epoch in seconds"
        raise InputError(f"{path}: none of its {shape[0]} frames has {lacks}")
    if len(usable) < shape[0]:
        log.warning("frames without a time or a place skipped", file=str(path), count=shape[0] - len(usable))
    band = next((_BANDS[word] for word in words if word in _BANDS), None)
    if band is None or not any(map(_LEVEL.fullmatch, words)):
        assumed = f"single frames, not running means, of {f'the band {band}' if band else 'an unnamed band'}"
        log.warning("the name does not give both level and band", file=str(path), assumed=assumed)
    # The bands of one orbit may start in different minutes, so the date counts only if no number is there.
    orbit = [word for word in words if re.fullmatch(r"\d{1,5}|orbit\d+", word)]
    version = [word for word in words if re.fullmatch(r"v\d+", word)]
    name = ["awe", *orbit, *version] if orbit and "awe" in words else [w for w in words if w not in _BANDS]
    # Epoch is GPS time, whatever its UNITS say.
    times_ns = [unix_ns(GPS_EPOCH_NS + round(each * 1e6) * 1000, "gps") for each in epoch_s[usable].tolist()]
    positions = earth.position_m(earth.up_from_degrees(lat[usable], lon[usable]), altitude_m[usable, None])
    return AweFile(path, "-".join(name), band, layer_km, units, usable.tolist(), times_ns, positions)


def _filled(values: Any, dtype: type[np.floating[Any]]) -> Array:
    return np.asarray(np.ma.filled(values.astype(dtype, copy=False), np.nan))


def _units(variable: Any) -> str:
    return next((str(variable.getncattr(n)).strip() for n in variable.ncattrs() if n.lower() == "units"), "")


def _radiance_units(path: Path, text: str) -> str:
    if re.fullmatch(r"(?i)k(ilo)?[- ]?r(ayleighs?)?", text):
        return KILORAYLEIGH
    if re.fullmatch(r"(?i)r(ayleighs?)?", text):
        return "1e10 m-2 s-1"
    log.warning("Radiance has no known UNITS", file=str(path), units=text[:40], assumed="a pure number")
    return "1"


def _layer_km(path: Path, data: Any) -> float:
    name = "OH_layer_altitude"
    text = data[name][...] if name in data.variables else getattr(data, name, None)
    if text is None:
        log.warning(f"no {name}", file=str(path), assumed=f"{_USUAL_LAYER_KM:g} km")
        return _USUAL_LAYER_KM
    number = re.search(r"\d+(\.\d*)?", str(text))
    if not number or float(number[0]) > 200:
        raise InputError(f"{path}: {name} is {str(text)[:40]!r}, not an altitude such as '87 km'")
    return float(number[0])


class _FrameReader:
    """Reads several frames at once if they are compressed together, as each read unpacks all of them."""

    def __init__(self, path: Path) -> None:
        with _reading(path):
            self._path, self._data = path, _open(path)
        self._frames: dict[int, tuple[Array, dict[str, Any]]] = {}
        self._block = 1
        for variable in (self._data[name] for name in _IMAGES):
            if isinstance(chunks := variable.chunking(), list):
                variable.set_var_chunk_cache(size=1 << 20)
                fitting = _BLOCK_BYTES // max(4 * variable.shape[1] * variable.shape[2], 1)
                self._block = max(self._block, min(chunks[0], fitting))

    def read(self, index: int) -> tuple[Array, dict[str, Any]]:
        """The image, and the fields of its camera that place it."""
        if index not in self._frames:
            start, self._frames = index - index % self._block, {}
            with _reading(self._path):
                blocks = [_filled(self._data[n][start : start + self._block], np.float32) for n in _IMAGES]
            for number, (image, lat, lon) in enumerate(zip(*blocks, strict=True), start):
                placed = (np.abs(lat) <= 90) & (np.abs(lon) <= 360) & ((lat != 0) | (lon != 0))
                radiance = np.where(image != 0, image, np.nan)
                self._frames[number] = radiance, _thinned(np.where(placed, lat, np.nan), lon)
        return self._frames[index]

    def close(self) -> None:
        self._data.close()


def _thinned(latitude: Array, longitude: Array) -> dict[str, Any]:
    step = max(min(latitude.shape) // _NODES_A_SIDE, 1)
    while step > 1 and np.isfinite(latitude[::step, ::step]).sum() < _ENOUGH_NODES:
        step //= 2
    nodes = np.s_[::step, ::step]
    return {"latitude": latitude[nodes].copy(), "longitude": longitude[nodes].copy(), "step": step}
