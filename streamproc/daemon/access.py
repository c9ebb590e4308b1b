"""The daemon's side of CurveZMQ: its key, and the allow-lists for sensors and for subscribers."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import structlog
import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator

from streamproc.config.access import AccessConfig
from streamproc.transport.keys import key_pair, public_key

log = structlog.get_logger()

Role = Literal["sensors", "subscribers"]


class Access:
    """Creating one reads every key. Without a key of its own it lets everyone in."""

    def __init__(self, settings: AccessConfig) -> None:
        self._pair = key_pair(settings.key) if settings.key else None
        self._allowed = {"sensors": _keys(settings.sensors), "subscribers": _keys(settings.subscribers)}

    @contextmanager
    def enforced(self, context: zmq.asyncio.Context) -> Iterator[None]:
        if self._pair is None:
            yield
            return
        authenticator = AsyncioAuthenticator(context)
        for role in self._allowed:
            authenticator.configure_curve_callback(role, self)
        authenticator.start()
        try:
            yield
        finally:
            authenticator.stop()

    def guard(self, socket: "zmq.Socket[Any]", role: Role) -> None:
        """Call it before bind or connect."""
        if self._pair is not None:
            socket.curve_publickey, socket.curve_secretkey = self._pair
            socket.curve_server = True
            socket.zap_domain = role.encode()

    def callback(self, role: str, key: bytes) -> bool:
        """The authenticator's question."""
        if not (allowed := key in self._allowed[role]):
            log.warning("key refused", cause=f"it is not in access.{role}", key=key.decode())
        return allowed

    def exposes(self, endpoint: str) -> bool:
        """Whether anyone on the network can read what is published at this bound endpoint."""
        local = ("tcp://127.", "tcp://[::1]", "tcp://[::ffff:127.", "ipc://", "inproc://")
        return self._pair is None and not endpoint.startswith(local)


def _keys(paths: Iterable[Path]) -> set[bytes]:
    """A folder stands for the `.key` files in it."""
    return {public_key(file) for path in paths for file in (path.glob("*.key") if path.is_dir() else [path])}
