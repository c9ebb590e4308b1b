"""The files of each pass, under `DIR/<pass_id>/`."""

import json
import os
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

import structlog

from streamproc.config.root import Config
from streamproc.storage.atomic import output_folder, replacing, require_free_space
from streamproc.storage.netcdf import FORMAT_VERSION, write_volume
from streamproc.storage.state import save_state
from streamproc.storage.swath_file import SwathFile
from streamproc.wire.base import PassMessage
from streamproc.wire.catch_up import is_final
from streamproc.wire.gridded import Gridded
from streamproc.wire.outbound import Summary, Swath, Volume
from streamproc.wire.quicklook import Quicklook

log = structlog.get_logger()

# HDF5 does not recover from running out of room in mid-write, so it starts only with this much to spare.
_SPARE_MB = 8.0


_FILES = {
    "swath": "swath.nc",
    "quicklook": "quicklook.nc",
    "detection": "detections.jsonl",
    "volume": "volume.nc",
    "summary": "summary.json",
}
_SELF_CALIBRATION = "self_calibration.npz"
_OF_A_CLOSED_PASS = (
    "summary.json",
    "volume.nc",
    "quicklook.png",
    "packets.csv",
    "packets.png",
    _SELF_CALIBRATION,
)


def file_of(result: PassMessage) -> str:
    """The name of the file that a final result goes into."""
    return _FILES[result.kind]


def array_bytes(result: PassMessage) -> int:
    if not isinstance(result, Gridded):
        return 0
    return sum(each.data.nbytes for each in (result, *result.coords.values(), *result.variables.values()))


class ProductWriter:
    """Writes the final results among those that it is given. `config` is noted in the netCDF files."""

    def __init__(self, out: Path, config: Config | None) -> None:
        self.out = output_folder(out)
        self._config = config
        # The files that grow, by pass and by kind of result.
        self._open: dict[str, dict[str, SwathFile]] = {}

    @property
    def open_passes(self) -> tuple[str, ...]:
        """The passes whose folders are claimed and have no summary yet."""
        return tuple(self._open)

    def write(self, result: PassMessage) -> PassMessage:
        """Write a result if it is final, and return it. A summary is incomplete if its swath lacks rows."""
        if not is_final(result):
            return result
        path = self.claim(result.pass_id) / file_of(result)
        growing, kind = self._open[result.pass_id], result.kind
        if isinstance(result, Gridded | Quicklook):
            require_free_space(path.parent, 2 * array_bytes(result) / 1e6 + _SPARE_MB)
        if isinstance(result, Quicklook):
            place = {"pass_id": result.pass_id, "first_row": result.first_row}
            growing[kind].append(Swath(**place, **dict(result.unpacked())))
        elif isinstance(result, Swath):
            growing[kind].append(result)
        elif isinstance(result, Volume):
            write_volume(path, result, self._config)
        elif isinstance(result, Summary):
            result = result.lacking({_FILES[name] for name, file in growing.items() if file.lacks_rows()})
            if result.self_calibration is not None:
                save_state(path.with_name(_SELF_CALIBRATION), result.self_calibration)
            _try_pictures(path.parent)
            write_summary(path.parent, result)
            self.release(result.pass_id)
        else:
            _append_line(path, result.model_dump_json(exclude_none=True))
        return result

    def claim(self, pass_id: str) -> Path:
        """Make the folder of a pass, moving aside that of an earlier one with its id."""
        folder = self.out / pass_id
        if pass_id not in self._open:
            move_aside(folder)
        folder.mkdir(parents=True, exist_ok=True)
        if pass_id not in self._open:
            self.adopt(pass_id)
        return folder

    def release(self, pass_id: str) -> None:
        """Write no more in a pass's folder."""
        for file in self._open.pop(pass_id, {}).values():
            file.tidy()

    def detection_bytes(self) -> dict[str, int]:
        """How far the detections of each open pass go, for `adopt`."""
        paths = {pass_id: self.out / pass_id / _FILES["detection"] for pass_id in self._open}
        return {pass_id: path.stat().st_size if path.exists() else 0 for pass_id, path in paths.items()}

    def adopt(self, pass_id: str, detection_bytes: int | None = None) -> None:
        """Go on with the files in a pass's folder, without the detections after `detection_bytes`."""
        folder = self.out / pass_id
        self._open[pass_id] = {
            kind: SwathFile(folder / _FILES[kind], self._config) for kind in ("swath", "quicklook")
        }
        path = folder / _FILES["detection"]
        if detection_bytes is not None and path.exists() and path.stat().st_size > detection_bytes:
            with replacing(path) as scratch:
                scratch.write_bytes(path.read_bytes()[:detection_bytes])

    def suspend(self, pass_id: str) -> None:
        """Let the results that follow be taken back by `reopen`."""
        self.claim(pass_id)
        self._open[pass_id]["swath"].suspend()

    def reopen(self, pass_id: str, detection_bytes: int | None, keep_after_s: float) -> None:
        """`adopt` a pass that will be closed anew. If it was closed after this Unix time, keep a copy."""
        folder = self.out / pass_id
        with suppress(OSError):
            if (folder / _FILES["summary"]).stat().st_mtime > keep_after_s:
                shutil.copytree(folder, aside := _free_name(folder), ignore=shutil.ignore_patterns(".*"))
                log.warning("earlier results kept aside", pass_id=pass_id, to=str(aside))
        self.adopt(pass_id, detection_bytes)
        for name in _OF_A_CLOSED_PASS:
            (folder / name).unlink(missing_ok=True)
        self._open[pass_id]["swath"].reopen()


def move_aside(folder: Path) -> None:
    """Move the results of an earlier pass with the same id to a name that no pass can have."""
    if os.path.lexists(folder) and not (folder.is_dir() and not any(folder.iterdir())):
        folder.rename(aside := _free_name(folder))
        log.warning("earlier results moved aside", pass_id=folder.name, to=str(aside))


def write_summary(folder: Path, summary: Summary) -> None:
    fields = summary.model_dump(mode="json", exclude_none=True) | {"format_version": FORMAT_VERSION}
    with replacing(folder / "summary.json") as scratch:
        scratch.write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")


def _free_name(folder: Path) -> Path:
    return next(p for n in count(1) if not (p := folder.with_name(f"{folder.name}~{n}")).exists())


def _try_pictures(folder: Path) -> None:
    """Draw what can be drawn: the summary matters more."""
    from streamproc.storage.packets import write_pass_packets
    from streamproc.storage.quicklook import write_quicklook

    for what, write in ("quick-look picture", write_quicklook), ("table of packets", write_pass_packets):
        try:
            write(folder)
        except Exception as error:
            log.warning(f"no {what}", pass_id=folder.name, cause=str(error))


def _append_line(path: Path, line: str) -> None:
    """Add a line, after taking back one that a crash or a full disk cut short."""
    with path.open("ab+") as file:
        if file.tell():
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.truncate(path.read_bytes().rfind(b"\n") + 1)
        file.write(line.encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())
