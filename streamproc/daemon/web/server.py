"""The daemon's one HTTP server. It is read-only, and answers only requests that were meant for it."""

import ipaddress
import os
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic_core import to_json

from streamproc.config.viewer import ViewerConfig
from streamproc.daemon.web.pictures import plain
from streamproc.errors import InputError

log = structlog.get_logger()

_SHUTDOWN_S = 0.25
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


@asynccontextmanager
async def serving(config: ViewerConfig, routes: Iterable[web.AbstractRouteDef]) -> AsyncIterator[str]:
    """Serve `routes` and yield the address, as in `http://127.0.0.1:8750/`.

    If the default port is taken, a free one is used. A port that the configuration names must be free.
    """

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        _check(request, config)
        return await handler(request)

    app = web.Application(middlewares=[guard])
    app.add_routes(routes)
    app.on_response_prepare.append(_add_headers)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=_SHUTDOWN_S, handler_cancellation=True)
    await runner.setup()
    try:
        await _listen(runner, config)
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(config.host, config.host)
        yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host.lower() == "localhost"


def as_json(value: object) -> web.Response:
    body = to_json(value, inf_nan_mode="null", fallback=plain)
    return web.Response(body=body, content_type="application/json")


def as_picture(body: bytes) -> web.Response:
    return web.Response(body=body, content_type="application/octet-stream")


async def _listen(runner: web.AppRunner, config: ViewerConfig) -> None:
    ports = [config.port] if "port" in config.model_fields_set else [config.port, 0]
    for port in ports:
        try:
            await web.TCPSite(runner, config.host, port).start()
            return
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else "not a known host"
            if port == ports[-1]:
                raise InputError(f"viewer: cannot listen on {config.host!r}, port {port}: {cause}") from None
            log.warning("viewer moves to a free port", wanted=port, cause=cause)


def _check(request: web.Request, config: ViewerConfig) -> None:
    """Another site can point its own name at this address, or aim its scripts here. Both show in headers."""
    host, origin = request.headers.get("Host", "").lower(), request.headers.get("Origin")
    listed = {name.lower() for name in config.allowed_hosts}
    if (name := _host_name(f"//{host}")) not in listed and not _is_own(name, config.host.lower()):
        raise web.HTTPForbidden(text="This host name is not in viewer.allowed_hosts.\n")
    if origin is not None and origin.lower() != f"http://{host}" and _host_name(origin) not in listed:
        raise web.HTTPForbidden(text="Requests from other sites are refused.\n")
    if request.method not in ("GET", "HEAD"):
        raise web.HTTPMethodNotAllowed(request.method, ("GET", "HEAD"))


def _host_name(url: str) -> str | None:
    try:
        return None if "@" in url else urlsplit(url).hostname
    except ValueError:
        return None


def _is_own(name: str | None, bound: str) -> bool:
    """The port is left out, because a tunnel changes it."""
    if name in ("localhost", bound):
        return True
    address = _address(name or "")
    return address is not None and (address.is_loopback or bound in ("0.0.0.0", "::"))


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
