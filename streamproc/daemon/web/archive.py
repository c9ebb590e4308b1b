"""The passes in the daemon's folder: their list, their pictures and their files."""

import asyncio
import json
import math
import mimetypes
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from aiohttp import web
from pydantic import ValidationError

from streamproc.daemon.web.maps import Map
from streamproc.daemon.web.pictures import packed
from streamproc.daemon.web.server import as_json, as_picture
from streamproc.daemon.web.stored import read_packed_volume, read_section
from streamproc.errors import InputError
from streamproc.wire.detection import SIGNIFICANT, Detection

# A pass's id, and the number of one that was moved aside.
_FOLDER = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.\-]{0,63}(~\d+)?", re.ASCII)
_FILES = (
    "swath.nc",
    "volume.nc",
    "packets.csv",
    "packets.png",
    "quicklook.png",
    "quicklook.nc",
    "detections.jsonl",
    "self_calibration.npz",
    "summary.json",
)
_CHUNK_BYTES = 2**18


class Archive:
    """Only the products of the newest `most_passes` are served, and no symbolic link is followed."""

    def __init__(self, out: Path, most_passes: int) -> None:
        self._out, self._most_passes = out, most_passes
        # However many pages are open, one file is read at a time.
        self._reading = asyncio.Lock()
        self._listed: dict[tuple[str, int], dict[str, Any]] = {}
        self._section: tuple[object, tuple[Map, dict[str, Any]]] | None = None

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/page/passes", self._list),
            web.get("/page/passes/{folder}/report", self._report),
            web.get("/page/passes/{folder}/slice", self._map),
            web.get("/page/passes/{folder}/volume", self._volume),
            web.get("/page/passes/{folder}/files/{file}", self._download),
        ]

    async def _list(self, _: web.Request) -> web.Response:
        async with self._reading:
            return as_json(await asyncio.to_thread(self._described))

    async def _report(self, request: web.Request) -> web.Response:
        async with self._reading:
            return as_json(await asyncio.to_thread(_report, await self._folder(request)))

    async def _map(self, request: web.Request) -> web.Response:
        try:
            along_km = float(request.query.get("along_km", 0))
        except ValueError:
            along_km = math.nan
        if not math.isfinite(along_km):
            raise web.HTTPBadRequest(text="along_km must be a number")
        async with self._reading:
            path = await self._file(request, "swath.nc")
            try:
                key = path, path.stat().st_mtime_ns, along_km
                if self._section is None or self._section[0] != key:
                    self._section = key, await read_section(path, along_km)
            except (InputError, OSError) as error:
                raise web.HTTPUnprocessableEntity(text=str(error)) from None
            section, about = self._section[1]
            return as_picture(
                await asyncio.to_thread(packed, section, request.query.get("layer", ""), **about)
            )

    async def _volume(self, request: web.Request) -> web.Response:
        async with self._reading:
            try:
                return as_picture(await read_packed_volume(await self._file(request, "volume.nc")))
            except (InputError, OSError) as error:
                raise web.HTTPUnprocessableEntity(text=str(error)) from None

    async def _download(self, request: web.Request) -> web.StreamResponse:
        """The file is opened once, because a growing swath is replaced under its name."""
        path = await self._file(request, request.match_info["file"])
        try:
            file = path.open("rb")
        except OSError:
            raise web.HTTPNotFound from None
        with file:
            saved_as = f'attachment; filename="{path.parent.name}-{path.name}"'
            response = web.StreamResponse(headers={"Content-Disposition": saved_as})
            response.content_type = mimetypes.guess_type(path.name)[0] or "application/octet-stream"
            response.content_length = left = os.fstat(file.fileno()).st_size
            await response.prepare(request)
            with suppress(ConnectionError):
                while request.method == "GET" and (
                    chunk := await asyncio.to_thread(file.read, min(left, _CHUNK_BYTES))
                ):
                    left -= len(chunk)
                    await response.write(chunk)
        return response

    async def _folder(self, request: web.Request) -> Path:
        name = request.match_info["folder"]
        if name not in await asyncio.to_thread(self._newest):
            raise web.HTTPNotFound(text="the pass is no longer there")
        return self._out / name

    async def _file(self, request: web.Request, name: str) -> Path:
        if name not in _sizes(folder := await self._folder(request)):
            raise web.HTTPNotFound(text="the pass has no such file")
        return folder / name

    def _newest(self) -> dict[str, int]:
        """The folders of passes, newest first, and when each last changed."""
        changed_ns = {}
        with suppress(OSError), os.scandir(self._out) as entries:
            for entry in entries:
                with suppress(OSError):
                    if _FOLDER.fullmatch(entry.name) and entry.is_dir(follow_symlinks=False):
                        changed_ns[entry.name] = entry.stat().st_mtime_ns
        return dict(sorted(changed_ns.items(), key=lambda each: -each[1])[: self._most_passes])

    def _described(self) -> list[dict[str, Any]]:
        self._listed = {
            key: self._listed.get(key) or _description(self._out / key[0], key[1] / 1e9)
            for key in self._newest().items()
        }
        return [each for each in self._listed.values() if each["files"]]


def _sizes(folder: Path) -> dict[str, int]:
    sizes = {}
    for name in _FILES:
        with suppress(OSError):
            if (folder / name).is_file() and not (folder / name).is_symlink():
                sizes[name] = (folder / name).stat().st_size
    return sizes


def _description(folder: Path, changed_s: float) -> dict[str, Any]:
    report = _report(folder)
    summary, packets = report["summary"], report["packets"]
    return {
        "name": folder.name,
        "changed_s": changed_s,
        "files": _sizes(folder),
        "complete": summary and bool(summary.get("complete")),
        "packets": len(packets) if report["detection"] else None,
    }


def _report(folder: Path) -> dict[str, Any]:
    """What `Board.report` gives of the current pass. The waves are those of all final searches."""
    summary, searches, files = None, [], _sizes(folder)
    with suppress(OSError, ValueError):
        summary = json.loads((folder / "summary.json").read_bytes()) if "summary.json" in files else None
    with suppress(OSError):
        lines = (folder / "detections.jsonl").read_bytes() if "detections.jsonl" in files else b""
        for line in lines.splitlines():
            # A crash may have cut the last line short.
            with suppress(ValidationError):
                searches.append(Detection.model_validate_json(line))
    summary = summary if isinstance(summary, dict) else None
    waves = [wave for each in searches if each.final for wave in each.waves if wave.p_value < SIGNIFICANT]
    rings = next((search.rings for search in searches[::-1] if search.rings), ())
    return {
        "summary": summary,
        "findings": (summary or {}).get("findings", {}),
        "detection": {"waves": sorted(waves, key=lambda each: -each.snr), "rings": rings}
        if searches
        else None,
        "packets": list({each.number: each for search in searches for each in search.packets}.values()),
    }
