"""Deleting the oldest recordings and products. Nothing is deleted unless `[retention]` asks for it."""

import json
import shutil
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

import structlog

from streamproc.config.recording import RetentionConfig
from streamproc.storage.recording.series import numbered_files

log = structlog.get_logger()

_DAY_S = 86_400


def prune_recordings(folder: Path, settings: RetentionConfig, needed_since_ns: int | None) -> None:
    """The newest file stays, and so do those that a restart would catch up from."""
    files = [path for _, path in numbered_files(folder)]
    spared = {
        path for path in files if needed_since_ns is not None and path.stat().st_mtime_ns >= needed_since_ns
    }
    _prune(files, {*spared, *files[-1:]}, settings.recordings_gb, settings.recordings_days)


def prune_products(out: Path, settings: RetentionConfig, open_passes: Collection[str]) -> None:
    """Only folders that hold a finished pass are touched, and the newest of them stays."""
    if settings.products_gb or settings.products_days:
        folders = sorted(filter(_is_finished_pass, out.iterdir()), key=lambda each: each.stat().st_mtime)
        spared = {*(out / pass_id for pass_id in open_passes), *folders[-1:]}
        _prune(folders, spared, settings.products_gb, settings.products_days)


def _is_finished_pass(folder: Path) -> bool:
    with suppress(OSError, ValueError, LookupError, TypeError):
        summary = json.loads((folder / "summary.json").read_bytes())
        ours = summary["kind"] == "summary" and summary["pass_id"] == folder.name.partition("~")[0]
        return bool(ours) and not folder.is_symlink()
    return False


def _prune(oldest_first: Iterable[Path], spared: set[Path], gb: float | None, days: float | None) -> None:
    sizes = {path: _size_bytes(path) for path in oldest_first} if gb or days else {}
    total = sum(sizes.values())
    for path, size in sizes.items():
        too_old = days and time.time() - path.stat().st_mtime > days * _DAY_S
        if path not in spared and (too_old or (gb and total > gb * 1e9)):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
            total -= size
            log.info("deleted by retention", path=str(path))


def _size_bytes(path: Path) -> int:
    return sum(each.lstat().st_size for each in path.rglob("*")) if path.is_dir() else path.stat().st_size
