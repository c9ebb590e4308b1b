"""The live page's routes. The page asks at its own pace, so a slow one holds nothing up."""

import asyncio
import math
import time
from pathlib import Path

from aiohttp import web

from streamproc.config.root import Config
from streamproc.daemon.web.archive import Archive
from streamproc.daemon.web.board import Board, LastRejected, LatestFrame
from streamproc.daemon.web.coasts import world_coasts
from streamproc.daemon.web.pictures import packed
from streamproc.daemon.web.server import as_json, as_picture

_PAGE = Path(__file__).parent / "page"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_WATCHED_S = 5.0
_CATCH_UP_S = 20.0
_POLL_S = 0.05


class Viewer:
    """`once` tells the page that the daemon is meant to exit after this pass."""

    def __init__(
        self,
        config: Config,
        latest_frame: LatestFrame,
        once: bool = False,
        rejected_frame: LastRejected = lambda: None,
    ) -> None:
        self.board = Board(config, latest_frame, rejected_frame=rejected_frame)
        # The page has no login, so it must not hand out unasked what the keys are there to guard.
        is_guarded = config.access.key is not None and "passes" not in config.viewer.model_fields_set
        self._archive = Archive(config.daemon.out, 0 if is_guarded else config.viewer.passes)
        self._about = {"once": once, "daemon_id": str(time.time_ns())}
        self._files = {path.name: path for path in _PAGE.iterdir() if path.suffix in _TYPES}
        self._asked_s = -math.inf
        self._drawn_revision = ""
        # However many pages are open, they take at most one thread from the solver.
        self._packing = asyncio.Lock()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._file),
            *self._archive.routes(),
            web.get("/page/{name}", self._file),
            web.get("/page/data/state", self._state),
            web.get("/page/data/report", self._report),
            web.get("/page/data/coasts", self._coasts),
            web.get("/page/data/{name:.+}", self._picture),
        ]

    @property
    def watched(self) -> bool:
        return time.monotonic() - self._asked_s < _WATCHED_S

    async def let_page_catch_up(self) -> None:
        """Before the server stops, give an open page a moment to fetch the last results."""
        # It must ask once more, for the last counts.
        self._drawn_revision = ""
        deadline_s = time.monotonic() + _CATCH_UP_S
        while self.watched and time.monotonic() < deadline_s:
            if self._drawn_revision == str(self.board.revision):
                return
            await asyncio.sleep(_POLL_S)

    async def _file(self, request: web.Request) -> web.Response:
        if (path := self._files.get(request.match_info.get("name", "index.html"))) is None:
            raise web.HTTPNotFound
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8")

    async def _state(self, request: web.Request) -> web.Response:
        self._asked_s, self._drawn_revision = time.monotonic(), request.query.get("drawn", "")
        return as_json(self.board.state() | self._about)

    async def _report(self, _: web.Request) -> web.Response:
        return as_json(self.board.report())

    async def _coasts(self, _: web.Request) -> web.Response:
        async with self._packing:
            return as_json(await asyncio.to_thread(world_coasts))

    async def _picture(self, request: web.Request) -> web.Response:
        self._asked_s = time.monotonic()
        async with self._packing:
            if (newest := self.board.pictures.get(request.match_info["name"])) is None:
                raise web.HTTPNotFound
            return as_picture(await asyncio.to_thread(packed, newest[1], request.query.get("layer", "")))
