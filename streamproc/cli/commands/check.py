"""`streamproc check`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamproc.cli.options import CONFIG_HELP, Overrides

if TYPE_CHECKING:
    from streamproc.config.root import Config
    from streamproc.config.solver import SolverConfig

_USUAL_IMAGE = (256, 256)


def check(
    config: Annotated[str, typer.Argument(metavar="CONFIG", help=CONFIG_HELP)] = "airglow",
    image: Annotated[
        tuple[int, int] | None,
        typer.Option(metavar="ROWS COLS", help="A frame's active pixels, if not those of [calibration]."),
    ] = None,
    bands: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Bands: 4 on a track, else 1.")
    ] = None,
    source: Annotated[
        Path | None,
        typer.Option(
            "--source", metavar="SOURCE", help="Also check the cameras of a recording or a data set."
        ),
    ] = None,
    gpu: Annotated[
        bool, typer.Option("--gpu", help="Also compare the GPU's results and speed with the CPU's.")
    ] = False,
    period: Annotated[
        float, typer.Option(metavar="SECONDS", min=1e-6, max=1e9, help="The time between frames of one band.")
    ] = 1.0,
    overrides: Overrides = None,
) -> None:
    """Validate a configuration, compile its kernels and estimate the daemon's memory, data rates and disk."""
    import logging

    from streamproc.config.load import load_config
    from streamproc.config.solver import SolverConfig
    from streamproc.daemon.access import Access
    from streamproc.daemon.rates import describe_rates, detector_pixels
    from streamproc.errors import InputError
    from streamproc.logs import configure_logging
    from streamproc.pipeline.backends import select_backend
    from streamproc.pipeline.engine import Engine
    from streamproc.pipeline.memory import estimate_mb
    from streamproc.transport.sockets import check_endpoint
    from streamproc_sim.scenario import open_scenario

    configure_logging(logging.WARNING)
    settings = load_config(config, overrides or ())
    if source:
        settings = _check_source(source, settings)
    rows, cols = image or detector_pixels(settings) or _USUAL_IMAGE
    if not (rows > 0 and cols > 0 and rows * cols <= settings.limits.image_pixels):
        raise InputError(f"an image of {rows} × {cols} is not within limits.image_pixels")
    for endpoint in (*settings.daemon.inputs, settings.daemon.publish):
        check_endpoint(endpoint)
    Access(settings.access)
    if gpu:
        # A missing GPU is named before the CPU's kernels are compiled.
        select_backend(SolverConfig(backend="gpu"))
    backend = Engine(settings).backend
    if settings.simulator:
        open_scenario(settings, 0)

    bands = bands or (4 if settings.volume.kind == "track" else 1)
    parts = estimate_mb(settings, (rows, cols), bands)
    print(f"{config} is valid: {settings.solver.method} in a {settings.volume.kind}, on the {backend.name}")
    print(f"memory for {bands} band(s) of {rows} × {cols} pixels: about {sum(parts.values()):.0f} MB")
    for name, megabytes in parts.items():
        print(f"  {name}: {megabytes:.0f} MB")
    print(f"under overload, up to {settings.daemon.queue_mb:.0f} MB more for the queue")
    print(*describe_rates(settings, (rows, cols), bands, period), sep="\n")
    if gpu:
        _check_gpu(settings.solver)


def _check_source(source: Path, settings: "Config") -> "Config":
    from streamproc.cli.check_source import describe_source
    from streamproc.datasets.autoconfig import fit_to
    from streamproc.datasets.sources import open_data_set

    data_set = open_data_set(source, settings.source, settings)
    settings = fit_to(data_set, settings)[0]
    print(*describe_source(data_set, settings), sep="\n")
    return settings


def _check_gpu(settings: "SolverConfig") -> None:
    from streamproc.cli.compare_backends import compare_with_cpu, time_both

    passed = True
    for comparison in compare_with_cpu():
        print(comparison, flush=True)
        passed &= comparison.passed
    print(time_both(settings))
    if not passed:
        raise typer.Exit(1)
