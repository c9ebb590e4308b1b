"""The files of each pass, under `DIR/<pass_id>/`."""

import json
import os
from itertools import count
from pathlib import Path

import structlog

from streamproc.config.root import Config
from streamproc.storage.atomic import output_folder, replacing, require_free_space
from streamproc.storage.netcdf import FORMAT_VERSION, write_volume
from streamproc.storage.swath_file import SwathFile
from streamproc.wire.base import PassMessage
from streamproc.wire.detection import Detection
from streamproc.wire.gridded import Gridded
from streamproc.wire.outbound import Summary, Swath, Volume

log = structlog.get_logger()

# HDF5 does not recover from running out of room in mid-write, so it starts only with this much to spare.
_SPARE_MB = 8.0


def is_product(result: PassMessage) -> bool:
    return isinstance(result, Swath | Detection | Summary) or (isinstance(result, Volume) and result.final)


def array_bytes(result: PassMessage) -> int:
    if not isinstance(result, Gridded):
        return 0
    return sum(each.data.nbytes for each in (result, *result.coords.values(), *result.variables.values()))


class ProductWriter:
    """Give it every result; it keeps those that are products. `writing` holds the passes whose folders
    it has claimed."""

    def __init__(self, out: Path, config: Config) -> None:
        self.out = output_folder(out)
        self.writing: dict[str, SwathFile] = {}
        self._config = config

    def write(self, result: PassMessage) -> None:
        if not is_product(result):
            return
        folder = self.claim(result.pass_id)
        if isinstance(result, Gridded):
            require_free_space(folder, 2 * array_bytes(result) / 1e6 + _SPARE_MB)
        if isinstance(result, Swath):
            self.writing[result.pass_id].append(result)
        elif isinstance(result, Volume):
            write_volume(folder / "volume.nc", result, self._config)
        elif isinstance(result, Summary):
            self.writing[result.pass_id].tidy()
            _try_quicklook(folder)
            write_summary(folder, result)
            del self.writing[result.pass_id]
        else:
            _append_line(folder / "detections.jsonl", result.model_dump_json(exclude_none=True))

    def claim(self, pass_id: str) -> Path:
        folder = self.out / pass_id
        if pass_id not in self.writing:
            move_aside(folder)
        folder.mkdir(parents=True, exist_ok=True)
        if pass_id not in self.writing:
            self.adopt(pass_id)
        return folder

    def adopt(self, pass_id: str) -> None:
        """Go on with the files that are in a pass's folder."""
        self.writing[pass_id] = SwathFile(self.out / pass_id / "swath.nc", self._config)


def move_aside(folder: Path) -> None:
    """Results of an earlier pass with the same id move aside, to a name that no pass can have."""
    if os.path.lexists(folder) and not (folder.is_dir() and not any(folder.iterdir())):
        aside = next(p for n in count(1) if not (p := folder.with_name(f"{folder.name}~{n}")).exists())
        folder.rename(aside)
        log.warning("earlier results moved aside", pass_id=folder.name, to=str(aside))


def write_summary(folder: Path, summary: Summary) -> None:
    fields = summary.model_dump(mode="json", exclude_none=True) | {"format_version": FORMAT_VERSION}
    with replacing(folder / "summary.json") as scratch:
        scratch.write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")


def _try_quicklook(folder: Path) -> None:
    """The summary matters more than the picture."""
    from streamproc.storage.quicklook import write_quicklook

    try:
        write_quicklook(folder)
    except Exception as error:
        log.warning("no quick-look picture", pass_id=folder.name, cause=str(error))


def _append_line(path: Path, line: str) -> None:
    """First takes back a line that a crash or a full disk cut short."""
    with path.open("ab+") as file:
        if file.tell():
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.truncate(path.read_bytes().rfind(b"\n") + 1)
        file.write(line.encode() + b"\n")
