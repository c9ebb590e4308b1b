"""Arguments and output that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rich.progress import Progress

    from streamproc.config.root import Config

SENSOR_ENDPOINT = "tcp://127.0.0.1:5555"

CONFIG_HELP = "A TOML file, or a preset: airglow, clouds, diffuse-surface, lightcurve, occlusion, turntable."
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a setting, as in solver.method=mlem. Repeatable."
    ),
]
VolumePath = Annotated[Path, typer.Argument(metavar="VOLUME", help="A volume.nc, or the folder of a pass.")]
VolumeName = Annotated[str | None, typer.Option(metavar="NAME", help="A variable other than the first.")]
State = Annotated[
    int, typer.Option(metavar="N", help="Which state of a volume that changes in time; -1 is the last.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, as in tcp://10.0.0.1:8786.")
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Local processes; by default one a core.")
]
Inputs = Annotated[
    list[str] | None,
    typer.Option("--input", metavar="EP", help="A sensor's endpoint, in place of daemon.inputs. Repeatable."),
]
Key = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Your secret key, if the daemon asks for one.")
]
DaemonKey = Annotated[Path | None, typer.Option(metavar="FILE", help="The daemon's public key.")]


def with_daemon_settings(config: "Config", **settings: Any) -> "Config":
    """The configuration with those flags that were given on top."""
    given = {key: value for key, value in settings.items() if value not in (None, ())}
    return config.model_copy(update={"daemon": config.daemon.model_copy(update=given)})


def on_stop_signal(stop: Callable[[], None]) -> None:
    """Have the running event loop call `stop` on Ctrl-C or SIGTERM."""
    import asyncio
    import signal

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop)


def progress_bar() -> "Progress":
    """On standard error. Descriptions are shown as plain text."""
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn())
    description = progress.TextColumn("{task.description}", markup=False)
    return progress.Progress(description, *columns, console=Console(stderr=True), refresh_per_second=4)
