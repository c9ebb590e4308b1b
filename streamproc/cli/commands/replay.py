"""`streamproc replay`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import CONFIG_HELP, SENSOR_ENDPOINT, DaemonKey, Key, Overrides

_DAY_NS = 86_400 * 10**9


def replay(
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A recording, a folder of recordings, or a data set.")
    ],
    publish: Annotated[str, typer.Option(metavar="EP", help="The endpoint to send on.")] = SENSOR_ENDPOINT,
    speed: Annotated[
        float, typer.Option(metavar="FACTOR", min=0, help="Times the recorded pace; 0 for no waiting.")
    ] = 1.0,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help="Seconds after the first message, or an ISO 8601 time."),
    ] = None,
    config: Annotated[str | None, typer.Option(metavar="CONFIG", help=CONFIG_HELP)] = None,
    key: Key = None,
    daemon_key: DaemonKey = None,
    overrides: Overrides = None,
) -> None:
    """Send a recording or a data set as a sensor would, once a subscriber is there."""
    import logging
    from itertools import chain, dropwhile

    from streamproc.cli.sending import as_recorded, send_paced, with_progress
    from streamproc.config.load import load_config
    from streamproc.datasets.sources import open_data_set
    from streamproc.errors import InputError
    from streamproc.logs import configure_logging
    from streamproc.storage.recording.reader import Recording
    from streamproc.transport.publisher import Publisher

    configure_logging(logging.WARNING)
    settings = load_config(config, overrides or ())
    data_set = open_data_set(source, settings.source, settings)
    messages = data_set.raw() if isinstance(data_set, Recording) else as_recorded(data_set)
    first = next(messages, None)
    if first and start:
        since_ns = _moment_ns(start, first.arrived_ns)
        first = next(dropwhile(lambda each: each.arrived_ns < since_ns, chain([first], messages)), None)
    if first is None:
        raise InputError(f"{source} holds no messages{f' from {start} on' if start else ''}")
    with Publisher(publish, key, daemon_key) as publisher:
        # Counting a recording's frames takes reading it, and a folder may hold months.
        many_files = isinstance(data_set, Recording) and len(data_set.files) > 1
        total = None if start or many_files else len(data_set)
        longest_wait_s = getattr(data_set, "longest_wait_s", float("inf"))
        send_paced(with_progress(chain([first], messages), total), publisher, speed, longest_wait_s)


def _moment_ns(text: str, first_ns: int) -> int:
    from streamproc.errors import InputError
    from streamproc.textfile import is_number, parse_time_ns

    try:
        if is_number(text):
            return first_ns + parse_time_ns(text, "s")
        # A time of day alone is read as one on the first day of 1970.
        if abs(moment_ns := parse_time_ns(text)) < 2 * _DAY_NS and "1970" not in text:
            raise InputError(f"{text!r} has no date; write it as 2024-03-14T12:00:00Z")
        return moment_ns
    except InputError as error:
        raise InputError(f"--from takes seconds or a time: {error}") from None
