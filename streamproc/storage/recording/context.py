"""What a recording carries beside its messages, so that `reconstruct` can repeat the live run.

That is the configuration, the files that it names, and the self-calibration that each pass started from.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from io import BytesIO
from pathlib import Path, PurePath
from typing import Any

import structlog

from streamproc.config.load import config_from
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.models.model import Progress, State
from streamproc.pipeline.admission.pass_state import PassKey
from streamproc.pipeline.processor import Processor
from streamproc.storage.atomic import output_file
from streamproc.storage.recording.reader import Recording
from streamproc.storage.recording.scanner import attachments
from streamproc.storage.state import load_state, write_state

log = structlog.get_logger()

_CONFIG, _FILE, _SELF_CALIBRATION = "config.json", "file/", "self_calibration/"
_LEFT_OUT = {"access", "recording", "retention", "simulator", "source", "viewer"}
_OF_THE_RESULT = ("telemetry", "calibration", "volume", "solver", "window", "model", "detection")


def config_attachments(config: Config) -> dict[str, bytes]:
    """The settings that were given and the files that they name, for the head of a recording."""
    settings = config.model_dump(mode="json", exclude=_LEFT_OUT, exclude_unset=True)
    files = {_FILE + table[key]: _read(Path(table[key])) for table, key in _file_settings(settings)}
    return {_CONFIG: json.dumps(settings).encode()} | files


def calibration_digest(config: Config) -> str:
    """Names the calibration by its contents. A self-calibration holds only on top of the same one."""
    settings = config.model_dump(mode="json", include={"calibration"}, exclude_defaults=True)
    for table, key in _file_settings(settings):
        table[key] = _digest(_read(Path(table[key])))
    return _digest(json.dumps(settings, sort_keys=True).encode())


def self_calibration_attachment(key: PassKey, state: State | None, digest: str) -> tuple[str, bytes]:
    """The name and the bytes of what a pass started from."""
    file = BytesIO()
    if state is not None:
        write_state(file, state)
    return f"{_SELF_CALIBRATION}{digest}/{key.pass_id}/{key.opened_ns}", file.getvalue()


def recorded_config(recording: Recording, overrides: Iterable[str], out: Path) -> Config | None:
    """The configuration that a recording was made under, with `overrides` on top. None if it has none.

    A file that it names is unpacked under `out`, unless the original is there unchanged.
    """
    found: dict[str, tuple[Path, dict[str, Any]]] = {}
    for path in recording.files:
        carried = dict(attachments(path, (_CONFIG, _FILE), head_only=True))
        if _CONFIG in carried:
            settings = _settings(path, carried, out)
            found.setdefault(json.dumps([settings.get(name) for name in _OF_THE_RESULT]), (path, settings))
    if not found:
        cause = "it is taken to need no calibration or other settings; if it does, give --config"
        log.warning("the recording carries no configuration", file=str(recording.files[0]), cause=cause)
        return None
    (path, settings), *others = found.values()
    if others:
        raise InputError(
            f"{path} and {others[0][0]} were recorded under different configurations; "
            "reconstruct them apart, or give --config"
        )
    overrides = list(overrides)
    for key, name in settings.get("solver", {}).items():
        # A file of data does not get to choose what code is imported.
        if isinstance(name, str) and ":" in name and not any(f"solver.{key}" in each for each in overrides):
            raise InputError(
                f"{path} was made with the plug-in {name!r}; to load it, --set solver.{key} to it"
            )
    try:
        return config_from(settings, overrides)
    except InputError as error:
        raise InputError(f"the configuration in {path}: {error}") from None


class RecordingProcessor(Processor):
    """A `Processor` whose passes start from the self-calibration that they had in the daemon."""

    def __init__(self, config: Config, recording: Recording, progress: Progress = lambda _: None) -> None:
        super().__init__(config, False, progress)
        self._prefix = f"{_SELF_CALIBRATION}{calibration_digest(config)}/"
        self._files: dict[str, Path] = {}
        for path in recording.files:
            self._files |= {name: path for name, _ in attachments(path, (self._prefix,), names_only=True)}
        self._engine.start_from = self._start_from

    def _start_from(self, key: PassKey, state: State | None) -> State | None:
        name = f"{self._prefix}{key.pass_id}/{key.opened_ns}"
        if (
            name not in self._files
            or (data := dict(attachments(self._files[name], (name,))).get(name)) is None
        ):
            return state
        return load_state(BytesIO(data)) if data else None


def _settings(path: Path, carried: dict[str, bytes], out: Path) -> dict[str, Any]:
    try:
        settings = {name: dict(table) for name, table in json.loads(carried[_CONFIG]).items()}
        for table, key in _file_settings(settings):
            data, original = carried[_FILE + table[key]], Path(table[key])
            if not _holds(original, data):
                table[key] = str(
                    out.absolute() / "_calibration" / (_digest(data) + PurePath(original).suffix)
                )
                with output_file(Path(table[key])) as scratch:
                    scratch.write_bytes(data)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"the configuration in {path} is damaged; give --config") from None
    return settings


def _file_settings(settings: dict[str, Any], tables: Sequence[str] = _OF_THE_RESULT) -> Iterator[Any]:
    """The table and the key of each setting that names a file."""
    for table in (settings[name] for name in tables if isinstance(settings.get(name), dict)):
        for key, value in table.items():
            if key.rpartition("_")[2] in ("file", "background") and isinstance(value, str):
                yield table, key
        yield from _file_settings(table, list(table))


def _holds(path: Path, data: bytes) -> bool:
    try:
        return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
    except OSError:
        return False


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
