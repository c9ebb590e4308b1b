"""`streamproc keys`"""

from pathlib import Path
from typing import Annotated

import typer


def keys(
    names: Annotated[list[Path], typer.Argument(metavar="NAME", help="A path without its suffix.")],
) -> None:
    """Make a CurveZMQ key pair for each name: NAME.key to hand out and NAME.key_secret to keep."""
    from streamproc.errors import InputError
    from streamproc.transport.keys import make_keys

    for name in names:
        if name.name in ("", ".."):
            raise InputError(f"{name} is a folder: give a name such as keys/daemon")
        public, secret = make_keys(name)
        print(f"public: {public}\nsecret: {secret}")
