"""Opening ZeroMQ sockets, with errors that name the endpoint."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import zmq

from streamproc.errors import InputError

Socket = TypeVar("Socket", bound="zmq.Socket[Any]")

_FLUSH_ON_CLOSE_MS = 2000


def bind(socket: Socket, endpoint: str) -> Socket:
    socket.linger = _FLUSH_ON_CLOSE_MS
    with _naming(socket, "bind", endpoint):
        socket.bind(endpoint)
    return socket


def subscribe(socket: Socket, endpoint: str, topics: tuple[str, ...] = ("",)) -> Socket:
    socket.linger = 0
    for topic in topics:
        socket.subscribe(topic)
    with _naming(socket, "connect to", endpoint):
        socket.connect(endpoint)
    return socket


@contextmanager
def _naming(socket: "zmq.Socket[Any]", action: str, endpoint: str) -> Iterator[None]:
    socket.ipv6 = "[" in endpoint
    try:
        yield
    except zmq.ZMQError as error:
        socket.close(0)
        example = " (an endpoint looks like tcp://127.0.0.1:5555)" if error.errno != zmq.EADDRINUSE else ""
        raise InputError(f"cannot {action} {endpoint!r}: {zmq.strerror(error.errno or 0)}{example}") from None
