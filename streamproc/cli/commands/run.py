"""`streamproc run`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import CONFIG_HELP, Inputs, Overrides, on_stop_signal, with_daemon_settings


def run(
    config: Annotated[str, typer.Argument(metavar="CONFIG", help=CONFIG_HELP)],
    inputs: Inputs = None,
    publish: Annotated[
        str | None, typer.Option(metavar="EP", help="Where to publish, in place of daemon.publish.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write, in place of daemon.out.")
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Exit after the first pass is written.")] = False,
    overrides: Overrides = None,
) -> None:
    """Run the daemon: frames in, rolling reconstructions out."""
    import asyncio
    import gc
    import sys

    from streamproc.config.load import load_config
    from streamproc.daemon.allocator import map_large_arrays_apart
    from streamproc.daemon.service import Daemon
    from streamproc.logs import configure_logging

    configure_logging()
    map_large_arrays_apart()
    settings = load_config(config, overrides or ())
    daemon = Daemon(
        with_daemon_settings(settings, inputs=tuple(inputs or ()), publish=publish, out=out), once
    )

    async def serve() -> None:
        on_stop_signal(daemon.stop)
        await daemon.run()

    # The event loop needs the interpreter several times for each message, however busy the solver is.
    sys.setswitchinterval(0.0005)
    # Later collections then skip the libraries' objects, which live as long as the process.
    gc.freeze()
    asyncio.run(serve())
