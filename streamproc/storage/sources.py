"""Recognising what `replay` and `reconstruct` are given."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from streamproc.config.source import SourceConfig
from streamproc.errors import InputError
from streamproc.storage.middlebury import Middlebury
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.wire.inbound import End, Frame


class DataSet(Protocol):
    """Images on disk, as the messages that a sensor would have sent. Its length is the number of frames."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Frame | End]: ...


def open_data_set(path: Path, settings: SourceConfig) -> DataSet:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if files := recording_files(path):
        return Recording(files)
    for parameters in sorted(path.glob("*_par.txt")):
        return Middlebury(parameters, settings)
    raise InputError(f"{path} is not a Middlebury folder: it has no *_par.txt")
