"""`streamproc record`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import CONFIG_HELP, Inputs, Overrides, on_stop_signal, with_daemon_settings


def record(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the recordings.")],
    inputs: Inputs = None,
    once: Annotated[bool, typer.Option("--once", help="Exit after the first pass.")] = False,
    config: Annotated[str | None, typer.Option(metavar="CONFIG", help=CONFIG_HELP)] = None,
    overrides: Overrides = None,
) -> None:
    """Record what sensors send, one MCAP file a pass, without solving."""
    import asyncio

    from streamproc.config.load import load_config
    from streamproc.daemon.listener import record_inputs
    from streamproc.daemon.recorder import Recorder
    from streamproc.logs import configure_logging
    from streamproc.storage.recording.context import config_attachments

    configure_logging()
    settings = with_daemon_settings(load_config(config, overrides or ()), inputs=tuple(inputs or ()))
    # Without --config nothing is known of the instrument, and the recording must not claim otherwise.
    attachments = config_attachments(settings) if config else {}

    async def listen() -> Recorder:
        stop = asyncio.Event()
        on_stop_signal(stop.set)
        return await record_inputs(settings, out, once, stop, attachments)

    recorder = asyncio.run(listen())
    print(f"{recorder.recorded} messages recorded in {out}")
    if recorder.unrecorded:
        print(f"{recorder.unrecorded} messages could not be recorded")
        raise typer.Exit(1)
