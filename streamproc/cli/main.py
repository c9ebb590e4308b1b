"""The `streamproc` command. Commands import what they need when they run, so that `--help` is instant."""

import importlib
import io
import os
import pkgutil
import sys
from typing import Annotated

import typer

from streamproc.cli import commands
from streamproc.errors import InputError, RunError
from streamproc.version import __version__

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for _module in pkgutil.iter_modules(commands.__path__):
    _command = getattr(importlib.import_module(f"{commands.__name__}.{_module.name}"), _module.name)
    # Left to itself, the list of commands cuts each summary off at the end of its line.
    app.command(short_help=_command.__doc__)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _streamproc(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Real-time tomography beside a moving camera."""


def main() -> None:
    # BLAS gets only small products here, and its idle threads would spin against the kernels' own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has ° or a user's letters
    try:
        app(prog_name="streamproc")
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
