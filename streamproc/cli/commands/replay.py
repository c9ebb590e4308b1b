"""`streamproc replay`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import CONFIG_HELP, SENSOR_ENDPOINT, Overrides


def replay(
    source: Annotated[Path, typer.Argument(help="A data set.")],
    publish: Annotated[str, typer.Option(metavar="EP", help="The endpoint to send on.")] = SENSOR_ENDPOINT,
    speed: Annotated[float, typer.Option(min=0, help="Times the recorded pace; 0 for no waiting.")] = 1.0,
    config: Annotated[str | None, typer.Option(help=CONFIG_HELP)] = None,
    overrides: Overrides = None,
) -> None:
    """Send a data set as a sensor would, once a subscriber is there."""
    from streamproc.cli.sending import send_paced
    from streamproc.config.load import load_config
    from streamproc.storage.sources import open_data_set

    data_set = open_data_set(source, load_config(config, overrides or ()).source)
    send_paced(data_set, len(data_set), publish, speed)
