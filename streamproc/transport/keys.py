"""CurveZMQ keys, in ZeroMQ's certificate files.

The daemon is the Curve server on all its sockets, whether it binds or connects. So only the daemon keeps
allow-lists, and a sensor or subscriber needs just its own key and the daemon's public one.
"""

import os
from pathlib import Path
from typing import Any

import zmq
from zmq.auth.certs import create_certificates, load_certificate

from streamproc.errors import InputError, write_failure

_KEY_CHARACTERS = 40


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write `STEM.key` (public) and `STEM.key_secret` (for its owner only), and return their paths."""
    public, secret = (stem.with_name(stem.name + suffix) for suffix in (".key", ".key_secret"))
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        if taken := [path for path in (public, secret) if os.path.lexists(path)]:
            raise InputError(f"{taken[0]} exists, and keys are never overwritten")
        secret.touch(mode=0o600, exist_ok=False)
        create_certificates(stem.parent, stem.name)
    except OSError as error:
        raise InputError(f"cannot write {secret}: {write_failure(error)}") from error
    return public, secret


def public_key(path: Path) -> bytes:
    return _load(path)[0]


def key_pair(path: Path) -> tuple[bytes, bytes]:
    public, secret = _load(path)
    if secret is None:
        raise InputError(f"{path} holds no secret key: give the .key_secret file")
    return public, secret


def secure_client(socket: "zmq.Socket[Any]", key: str | Path | None, daemon_key: str | Path | None) -> None:
    """Make a sensor's or subscriber's socket talk to one daemon only. Call it before bind or connect."""
    if key is None and daemon_key is None:
        return
    if key is None or daemon_key is None:
        raise InputError("give both your own secret key and the daemon's public key, or neither")
    socket.curve_publickey, socket.curve_secretkey = key_pair(Path(key))
    socket.curve_serverkey = public_key(Path(daemon_key))


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = load_certificate(path)
        if any(key is not None and len(key) != _KEY_CHARACTERS for key in (public, secret)):
            raise ValueError("wrong length")
        if secret is not None and zmq.curve_public(secret) != public:
            raise ValueError("not a pair")
    except OSError as error:
        raise InputError(f"cannot read the key {path}: {error.strerror or 'no such file'}") from error
    except (ValueError, IndexError, zmq.ZMQError):
        raise InputError(f"{path} is not a key file; `streamproc keys` makes one") from None
    return public, secret
