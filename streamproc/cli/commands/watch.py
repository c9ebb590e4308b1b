"""`streamproc watch`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import DaemonKey, Key


def watch(
    endpoint: Annotated[str, typer.Argument(metavar="EP", help="The endpoint that the daemon publishes on.")],
    topics: Annotated[
        list[str] | None, typer.Option("--topic", metavar="KIND", help="Only this kind. Repeatable.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON lines on a terminal too.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also save the lines, and arrays as netCDF.")
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Exit after the first summary.")] = False,
    count: Annotated[int | None, typer.Option(min=1, help="Exit after this many messages.")] = None,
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
    wanted = [*topics, "summary"] if topics and once else topics or None
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.suppress(KeyboardInterrupt))
        results = stack.enter_context(
            Subscriber(endpoint, topics=wanted, timeout_s=timeout, key=key, daemon_key=daemon_key)
        )
        archive = Archive(out) if out else None
        live = sys.stdout.isatty() and not as_json
        dashboard = stack.enter_context(live_dashboard(endpoint)) if live else None
        shown = 0
        try:
            for result in results:
                if not topics or result.kind in topics:
                    line = archive.save(result) if archive else None
                    if dashboard:
                        dashboard.observe(result)
                    else:
                        print(line or json_line(result), flush=True)
                    shown += 1
                if shown == count or (once and result.kind == "summary"):
                    return
        except TimeoutError as error:
            stack.close()
            sys.exit(f"error: {error}")
