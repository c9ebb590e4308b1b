"""`streamproc watch`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import DaemonKey, Key


def watch(
    endpoint: Annotated[str, typer.Argument(metavar="EP", help="The endpoint that the daemon publishes on.")],
    topics: Annotated[
        list[str] | None,
        typer.Option(
            "--topic",
            metavar="KIND",
            help="Only status, metrics, slice, volume, swath, detection or summary. Repeatable.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON lines on a terminal too.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also save the lines, and arrays as netCDF.")
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Exit after the first summary.")] = False,
    count: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Exit after this many messages.")
    ] = None,
    timeout: Annotated[
        float | None, typer.Option(min=0, metavar="SECONDS", help="Fail after so long without a message.")
    ] = None,
    key: Key = None,
    daemon_key: DaemonKey = None,
) -> None:
    """Show what a daemon publishes: a live view on a terminal, JSON lines in a pipe."""
    import contextlib
    import signal
    import sys

    from streamproc.cli.watching.dashboard import live_dashboard
    from streamproc.cli.watching.lines import Archive, json_line
    from streamproc.client.subscriber import Subscriber

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    live = sys.stdout.isatty() and not as_json
    # The live view needs the heartbeat to tell a quiet topic from a dead daemon.
    wanted = [*topics, *["summary"] * once, *["status"] * live] if topics else None
    try:
        with (
            contextlib.suppress(KeyboardInterrupt),
            Subscriber(endpoint, topics=wanted, timeout_s=timeout, key=key, daemon_key=daemon_key) as results,
            live_dashboard(endpoint) if live else contextlib.nullcontext() as dashboard,
        ):
            archive, shown = Archive(out) if out else None, 0
            for result in results:
                if dashboard:
                    dashboard.observe(result)
                if not topics or result.kind in topics:
                    line = archive.save(result) if archive else json_line(result)
                    if not live:
                        print(line, flush=True)
                    shown += 1
                if shown == count or (once and result.kind == "summary"):
                    return
    except TimeoutError as error:
        sys.exit(f"error: {error}")
