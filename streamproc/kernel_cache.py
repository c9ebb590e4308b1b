"""Compiled kernels on disk.

Numba's own cache looks only at a kernel's own file, although the machine code holds helpers and constants
from others, and it fails on a damaged file or where nothing can be written. Here each file begins with a
digest of its content and of all the source that the kernel can reach. One that does not match is replaced.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import structlog
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

log = structlog.get_logger()

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^ *(?:from|import) (streamproc[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_TOOLS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__, numba.config.BOUNDSCHECK)
_DIGEST_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):  # type: ignore[misc]
    """One file for each kernel, signature and processor. There is no index for processes to race on."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source = Path(function.__code__.co_filename)
        self._name = function.__qualname__
        self.kernel_name = f"{function.__module__}:{self._name}"
        # Taken on import, as an upgrade may replace the files under a running process.
        self._stamp = _stamp(self._source)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        payload = self._payload(signature, context)
        return CompileResult._rebuild(context, *pickle.loads(payload)) if payload else None

    def holds(self, signature: Any, context: Any) -> bool:
        return self._payload(signature, context) is not None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        content = self._sealed(dumps(compiled._reduce()))
        if not any(_written(path, content) for path in self._paths(signature, compiled.codegen)):
            _warn_once()

    def _payload(self, signature: Any, context: Any) -> bytes | None:
        for path in self._paths(signature, context.codegen()):
            with suppress(OSError):
                content = path.read_bytes()
                if content == self._sealed(payload := content[_DIGEST_BYTES:]):
                    return payload
        return None

    def _sealed(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + payload).digest() + payload

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        variant = _short(repr((signature, codegen.magic_tuple(), sys.version_info[:2])))
        name, installation = (
            f"{self._source.stem}.{self._name}-{variant}.nbc",
            _short(str(self._source.parent)),
        )
        if chosen := os.environ.get("NUMBA_CACHE_DIR"):
            return [Path(chosen, installation, name)]
        folders = [self._source.parent / "__pycache__"]
        with suppress(RuntimeError):  # a user with no home
            users = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            folders.append(Path(users, "streamproc", installation))
        return [folder / name for folder in folders]


@cache
def _stamp(source: Path) -> bytes:
    """A digest of the compiler's versions, this file, and every module of ours that its imports lead to."""
    reached, waiting = {source}, [source]
    while waiting:
        new = _read(waiting.pop())[1] - reached
        reached |= new
        waiting += new
    return hashlib.sha256(
        repr(_TOOLS).encode() + b"".join(_read(each)[0] for each in sorted(reached))
    ).digest()


@cache
def _read(source: Path) -> tuple[bytes, set[Path]]:
    """A file's digest, and the files that it imports."""
    text, candidates = source.read_bytes(), []
    for module, names in _IMPORT.findall(text):
        path = _ROOT.joinpath(*module.decode().split("."))
        for each in (path, *(path / name.decode() for name in re.findall(rb"\w+", names))):
            candidates += [each.with_suffix(".py"), each / "__init__.py"]
    return hashlib.sha256(text).digest(), {each for each in candidates if each.is_file()}


def _short(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


def _written(path: Path, content: bytes) -> bool:
    partial = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError:
        with suppress(OSError):
            partial.unlink()
        return False
    return True


@cache
def _warn_once() -> None:
    log.warning(
        "compiled kernels cannot be saved, so every start will be slow",
        remedy="set NUMBA_CACHE_DIR to a folder that can be written",
    )
