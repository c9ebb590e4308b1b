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
            help="Only status, metrics, slice, volume, swath, quicklook, detection or summary. Repeatable.",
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
    since: Annotated[
        int | None,
        typer.Option(
            metavar="PLACE", min=0, help="Catch up on the final results after this place; 0 for all."
        ),
    ] = None,
    mirror: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep a copy of the products, going on from where it stopped."),
    ] = None,
) -> None:
    """Show what a daemon publishes: a live view on a terminal, JSON lines in a pipe."""
    import contextlib
    import signal
    import sys

    from streamproc.cli.watching.dashboard import live_dashboard
    from streamproc.cli.watching.lines import Archive, json_line
    from streamproc.client.subscriber import USUAL_TOPICS, Subscriber
    from streamproc.wire.base import PassMessage
    from streamproc.wire.catch_up import is_final

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    live = sys.stdout.isatty() and not as_json
    # The live view needs the heartbeat to tell a quiet topic from a dead daemon.
    wanted = [*topics, *["summary"] * (once or bool(mirror)), *["status"] * live] if topics else USUAL_TOPICS
    try:
        with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
            copy = None
            if mirror:
                from streamproc.storage.mirror import Mirror

                copy = stack.enter_context(Mirror(mirror, wanted, since or 0))
                since = copy.place
            results = stack.enter_context(
                Subscriber(
                    endpoint, topics=wanted, timeout_s=timeout, key=key, daemon_key=daemon_key, since=since
                )
            )
            dashboard = stack.enter_context(live_dashboard(endpoint)) if live else None
            archive, shown = Archive(out) if out else None, 0
            for result in results:
                place = {"place": results.place} if results.place and is_final(result) else {}
                if copy and place and isinstance(result, PassMessage):
                    copy.write(result, **place)
                if dashboard:
                    dashboard.observe(result)
                if not topics or result.kind in topics:
                    line = archive.save(result, **place) if archive else json_line(result, **place)
                    if not live:
                        print(line, flush=True)
                    shown += 1
                if shown == count or (once and result.kind == "summary"):
                    return
    except TimeoutError as error:
        sys.exit(f"error: {error}")
