"""A subscriber's copy of the daemon's products, which goes on from where it was stopped."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ValidationError

from streamproc.errors import InputError, write_failure
from streamproc.storage.atomic import locked_folder, replacing
from streamproc.storage.products import ProductWriter
from streamproc.wire.base import Count, Name, PassMessage
from streamproc.wire.catch_up import FINAL_TOPICS
from streamproc.wire.outbound import Swath
from streamproc.wire.quicklook import Quicklook


class _Progress(BaseModel):
    """The place of the last result written, and the open passes. `begun` has the kinds of result so far."""

    topics: list[str]
    place: Count
    detection_bytes: dict[Name, Count] = {}
    begun: set[tuple[Name, str]] = set()


class Mirror(ExitStack):
    """Writes final results as the daemon does. A result that comes again after a crash leaves no trace.

    A new mirror begins after the place `since`. Entering it locks the folder.
    """

    def __init__(self, out: Path, topics: Iterable[str], since: int = 0) -> None:
        super().__init__()
        self._writer = ProductWriter(out, None)
        self._path = out / ".mirror.json"
        self._progress = _Progress(topics=sorted(set(topics) & set(FINAL_TOPICS)), place=since)

    @property
    def place(self) -> int:
        return self._progress.place

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(locked_folder(self._writer.out))
            if self._path.exists():
                self._take_up()
            self.push(stack.pop_all())
        return self

    def write(self, result: PassMessage, place: int) -> None:
        progress, pass_id = self._progress, result.pass_id
        try:
            is_first = isinstance(result, Swath | Quicklook) and result.first_row == 0
            if is_first and (pass_id, result.kind) in progress.begun:
                # The daemon has begun this pass again without closing it.
                self._writer.release(pass_id)
                self._save()
            if pass_id not in self._writer.open_passes:
                self._writer.claim(pass_id)
                self._save()
            self._writer.write(result)
            progress.begun.add((pass_id, result.kind))
            progress.place = place
            self._save()
        except OSError as error:
            raise InputError(f"cannot write in {self._writer.out}: {write_failure(error)}") from error

    def _take_up(self) -> None:
        try:
            earlier = _Progress.model_validate_json(self._path.read_bytes())
        except (OSError, ValidationError):
            raise InputError(f"{self._path} is damaged; delete it to fetch everything again") from None
        if earlier.topics != self._progress.topics:
            raise InputError(
                f"{self._writer.out} mirrors {', '.join(earlier.topics)}; give these topics or another folder"
            )
        self._progress = earlier
        for pass_id, size_bytes in earlier.detection_bytes.items():
            self._writer.adopt(pass_id, size_bytes)

    def _save(self) -> None:
        progress = self._progress
        progress.detection_bytes = self._writer.detection_bytes()
        progress.begun = {each for each in progress.begun if each[0] in progress.detection_bytes}
        with replacing(self._path) as scratch:
            scratch.write_text(progress.model_dump_json(), encoding="utf-8")
