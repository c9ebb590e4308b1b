"""A swath file that is whole at every instant, although appending to HDF5 is not crash-safe.

Rows are appended to a hidden twin, which then changes places with the file. The old file becomes the
twin, one block of rows behind, so the cost of an append does not grow with the pass.
"""

import shutil
from contextlib import suppress
from pathlib import Path

from streamproc.config.root import Config
from streamproc.storage.atomic import put_in_place
from streamproc.storage.netcdf import append_swath
from streamproc.wire.outbound import Swath


class SwathFile:
    def __init__(self, path: Path, config: Config) -> None:
        self._path = path
        self._config = config
        self._twin, self._spare = (path.with_name(f".{path.name}.{role}") for role in ("twin", "spare"))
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

    def tidy(self) -> None:
        """Remove the twin. One that a crash left behind cannot be trusted."""
        self._twin_lacks = None
        self._twin.unlink(missing_ok=True)
        self._spare.unlink(missing_ok=True)

    def _bring_twin_level(self) -> None:
        lacking, self._twin_lacks = self._twin_lacks, None
        if lacking is not None and self._twin.exists() and self._twin.stat().st_nlink == 1:
            # HDF5 refuses while a reader still has the old file open; that reader keeps it.
            with suppress(OSError):
                return append_swath(self._twin, lacking, self._config)
        self.tidy()
        if self._path.exists():
            shutil.copyfile(self._path, self._twin)
