"""Opening ZeroMQ sockets, with errors that name the endpoint."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import zmq

from streamproc.errors import InputError

Socket = TypeVar("Socket", bound="zmq.Socket[Any]")

_FLUSH_ON_CLOSE_MS = 2000
_CONNECT_WITHIN_MS = 10_000


def check_endpoint(endpoint: str) -> None:
    """Its form alone, without touching the network."""
    tcp = re.fullmatch(r"tcp://\S+:(\*|[0-9]{1,5})", endpoint)
    if not ((tcp and (tcp[1] == "*" or int(tcp[1]) <= 65535)) or re.fullmatch(r"ipc://.+", endpoint)):
        raise InputError(f"{endpoint!r} is no endpoint: one looks like tcp://127.0.0.1:5555 or ipc:///run/a")


def keep_alive(socket: Socket) -> Socket:
    """Have TCP give up a connection whose other end has lost power or its link, and try again soon."""
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 5
    socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 2, 5
    socket.connect_timeout = _CONNECT_WITHIN_MS
    return socket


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
        check_endpoint(endpoint)
        yield
    except InputError:
        socket.close(0)
        raise
    except zmq.ZMQError as error:
        socket.close(0)
        raise InputError(f"cannot {action} {endpoint!r}: {zmq.strerror(error.errno or 0)}") from None
