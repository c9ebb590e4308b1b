"""Files that appear whole or not at all, and folders that one process writes in."""

import errno
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from streamproc.errors import InputError, write_failure


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write, then put it in place of `path`."""
    scratch = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        yield scratch
        put_in_place(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def put_in_place(scratch: Path, path: Path) -> None:
    """After a power cut, `path` is the old file or the whole new one."""
    with scratch.open("rb+") as file:
        os.fsync(file.fileno())
    scratch.replace(path)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Make its new names survive a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def require_free_space(folder: Path, megabytes: float) -> None:
    if (free_mb := shutil.disk_usage(folder).free / 1e6) < megabytes:
        raise OSError(errno.ENOSPC, f"the disk is full: {free_mb:.0f} MB are free, {megabytes:.0f} MB needed")


def output_folder(folder: Path) -> Path:
    """Make a folder that a user named for results."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {folder} for results: {write_failure(error)}") from error
    return folder


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Keep other processes of streamproc from writing in a folder. The lock dies with its process."""
    if sys.platform == "win32":  # only a mirror runs there
        yield
        return
    import fcntl

    with ExitStack() as stack:
        # A network file system cannot lock a folder, only a file that is open for writing.
        for path, mode in (output_folder(folder), os.O_RDONLY), (folder / ".lock", os.O_WRONLY | os.O_CREAT):
            try:
                stack.callback(os.close, descriptor := os.open(path, mode, 0o666))
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                raise InputError(f"another streamproc is writing in {folder}") from None
            except OSError as error:
                if path != folder:
                    raise InputError(f"cannot lock {folder}: {error.strerror}") from error
        yield


@contextmanager
def output_file(path: Path) -> Iterator[Path]:
    """`replacing` for a path that a user named: its folder is made, and a failure is an `InputError`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch:
            yield scratch
    except OSError as error:
        raise InputError(f"cannot write {path}: {write_failure(error)}") from error
