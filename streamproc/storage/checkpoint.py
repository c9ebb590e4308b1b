"""Where the daemon stands: a small JSON file, with its arrays beside it. The frames are in the recordings."""

import secrets
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.config.section import explain
from streamproc.errors import InputError
from streamproc.pipeline.admission.ledger import LedgerState
from streamproc.pipeline.pass_runner import PassRecord
from streamproc.storage.atomic import replacing
from streamproc.storage.state import from_json, read_arrays, to_json, write_arrays
from streamproc.wire.base import Count, Name

FORMAT_VERSION = 1


class Checkpoint(BaseModel):
    """The ledger, the open passes and the extent of their products at one instant.

    `first_recording` numbers the first file whose times of arrival belong with these. `attempts` counts
    restarts that died before they had caught up. `folders` names the passes that have products so far.
    `history_place` is that of the last final result.
    """

    model_config = ConfigDict(defer_build=True, populate_by_name=True)

    format_version: int = FORMAT_VERSION
    settings: dict[str, Any]
    first_recording: int
    attempts: int = 0
    ledger: LedgerState = Field(alias="books")
    passes: dict[int, PassRecord]
    folders: list[Name]
    detection_bytes: dict[Name, Count] = Field(default_factory=dict)
    history_place: Count | None = None


class CheckpointFile:
    """Writes `checkpoint.json` often, and each array of a model's state only once.

    New arrays go into a new archive before the checkpoint names them, and an archive is deleted only after
    the checkpoint has ceased to, so a crash at any moment leaves a whole checkpoint.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / "checkpoint.json"
        # By the array's id, which stays its own while it is held here.
        self._stored: dict[int, tuple[Array, str]] = {}

    def save(self, checkpoint: Checkpoint) -> None:
        archive, named = f"checkpoint-{secrets.token_hex(8)}.npz", dict[int, tuple[Array, str]]()

        def name_array(array: Array) -> str:
            entry = self._stored.get(id(array), (array, f"{archive}/{len(named)}"))
            return named.setdefault(id(array), entry)[1]

        text = to_json(checkpoint.model_dump(by_alias=True), name_array)
        new = {
            name.partition("/")[2]: array for key, (array, name) in named.items() if key not in self._stored
        }
        if new:
            with replacing(self.path.with_name(archive)) as scratch, scratch.open("wb") as file:
                write_arrays(file, new)
            self._stored |= named
        with replacing(self.path) as scratch:
            scratch.write_text(text, encoding="utf-8")
        self._stored = named
        self._delete_unused_archives()

    def load(self) -> Checkpoint:
        path, read = self.path, cache(read_arrays)

        def find_array(name: str) -> Array:
            archive, key = name.split("/")
            array = read(path.with_name(archive))[key]
            self._stored[id(array)] = array, name
            return array

        try:
            fields = from_json(path.read_bytes(), find_array)
            version = fields["format_version"]
            if version <= FORMAT_VERSION:
                return Checkpoint.model_validate(fields)
        except ValidationError as error:
            raise InputError(f"{path} is damaged: {explain(error)}") from None
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"cannot read {path}: {error}") from None
        raise InputError(f"{path} has format version {version}: upgrade streamproc")

    def set_aside(self) -> None:
        with suppress(OSError):
            self.path.replace(self.path.with_name("checkpoint-unused.json"))

    def delete(self) -> None:
        with suppress(OSError):
            self.path.unlink()
            self._stored = {}
            self._delete_unused_archives()

    def _delete_unused_archives(self) -> None:
        used = {name.partition("/")[0] for _, name in self._stored.values()}
        for path in self.path.parent.glob("*checkpoint-*.npz"):
            if path.name not in used:
                path.unlink(missing_ok=True)


def result_settings(config: Config) -> dict[str, Any]:
    """The settings that must not change within a pass. Defaults are left out, as a release may add keys."""
    tables = {"telemetry", "calibration", "volume", "solver", "window", "model"}
    return config.model_dump(mode="json", include=tables, exclude_defaults=True)
