"""A swath file that is whole at every instant, although appending to HDF5 is not crash-safe.

Rows are appended to a hidden twin, which then changes places with the file. The old file becomes the
twin, one block of rows behind, so the cost of an append does not grow with the pass. If anyone may still be
reading the old file, it is left to them unchanged, and the twin is a fresh copy.
"""

import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

from streamproc.config.root import Config
from streamproc.storage.atomic import put_in_place, replacing
from streamproc.storage.netcdf import append_swath, has_hole
from streamproc.wire.outbound import Swath


class SwathFile:
    def __init__(self, path: Path, config: Config | None) -> None:
        self._path = path
        self._config = config
        self._twin, self._spare = (path.with_name(f".{path.name}.{role}") for role in ("twin", "spare"))
        self._suspended = path.with_name(f".{path.name}.suspended")
        self._twin_lacks: Swath | None = None
        self.tidy()

    def append(self, rows: Swath) -> None:
        try:
            self._bring_twin_level()
            append_swath(self._twin, rows, self._config)
            # Without hard links, or before the first rows, the next twin is a copy.
            with suppress(OSError):
                self._spare.hardlink_to(self._path)
            put_in_place(self._twin, self._path)
            if self._spare.exists():
                self._spare.replace(self._twin)
                self._twin_lacks = rows
        except BaseException:
            self.tidy()
            raise

    def suspend(self) -> None:
        """Keep the file as it is now for `reopen`. An empty copy stands for no file."""
        with replacing(self._suspended) as scratch:
            if not self._path.exists():
                return scratch.touch()
            try:
                scratch.hardlink_to(self._path)
            except OSError:
                shutil.copyfile(self._path, scratch)

    def reopen(self) -> None:
        """Take back the rows that were added after `suspend`."""
        if self._suspended.exists():
            self._suspended.replace(self._path) if self._suspended.stat().st_size else self._path.unlink(True)
            self._suspended.unlink(missing_ok=True)

    def lacks_rows(self) -> bool:
        return self._path.exists() and has_hole(self._path)

    def tidy(self) -> None:
        """Remove the twin. One that a crash left behind cannot be trusted."""
        self._twin_lacks = None
        self._twin.unlink(missing_ok=True)
        self._spare.unlink(missing_ok=True)

    def _bring_twin_level(self) -> None:
        lacking, self._twin_lacks = self._twin_lacks, None
        if lacking is not None and _has_no_reader(self._twin):
            with suppress(OSError):
                return append_swath(self._twin, lacking, self._config)
        self.tidy()
        if self._path.exists():
            shutil.copyfile(self._path, self._twin)


def _has_no_reader(path: Path) -> bool:
    """Whether a file surely has no other name and is open nowhere, which a write lease shows on Linux."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError), path.open("rb") as file:
            # The lease's usual signal would end the process if someone opened the file just now.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
            return os.fstat(file.fileno()).st_nlink == 1
    return False
