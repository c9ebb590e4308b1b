"""The files of each pass, under `DIR/<pass_id>/`."""

import json
from itertools import count
from pathlib import Path

import structlog

from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.storage.atomic import replacing
from streamproc.storage.netcdf import FORMAT_VERSION, append_swath, write_volume
from streamproc.wire.base import PassMessage
from streamproc.wire.detection import Detection
from streamproc.wire.outbound import Summary, Swath, Volume

log = structlog.get_logger()


class ProductWriter:
    """Give it every result; it keeps those that are products."""

    def __init__(self, out: Path, config: Config) -> None:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {out} for results: {error.strerror}") from error
        self.out = out
        self._config = config
        self._writing: set[str] = set()

    def write(self, result: PassMessage) -> None:
        if isinstance(result, Swath):
            append_swath(self._folder(result.pass_id) / "swath.nc", result, self._config)
        elif isinstance(result, Volume) and result.final:
            write_volume(self._folder(result.pass_id) / "volume.nc", result, self._config)
        elif isinstance(result, Detection):
            with (self._folder(result.pass_id) / "detections.jsonl").open("a", encoding="utf-8") as file:
                file.write(result.model_dump_json(exclude_none=True) + "\n")
        elif isinstance(result, Summary):
            write_summary(self._folder(result.pass_id), result)
            self._writing.remove(result.pass_id)

    def _folder(self, pass_id: str) -> Path:
        folder = self.out / pass_id
        if pass_id not in self._writing:
            move_aside(folder)
            folder.mkdir(parents=True)
            self._writing.add(pass_id)
        return folder


def move_aside(folder: Path) -> None:
    """Results of an earlier pass with the same id move aside, to a name that no pass can have."""
    if folder.exists():
        aside = next(p for n in count(1) if not (p := folder.with_name(f"{folder.name}~{n}")).exists())
        folder.rename(aside)
        log.warning("earlier results moved aside", pass_id=folder.name, to=str(aside))


def write_summary(folder: Path, summary: Summary) -> None:
    fields = summary.model_dump(mode="json", exclude_none=True) | {"format_version": FORMAT_VERSION}
    with replacing(folder / "summary.json") as scratch:
        scratch.write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")
