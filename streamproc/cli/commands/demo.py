"""`streamproc demo`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import CONFIG_HELP, Overrides


def demo(
    preset: Annotated[str, typer.Argument(metavar="PRESET", help=CONFIG_HELP)] = "airglow",
    frames: Annotated[int | None, typer.Option(metavar="N", min=1, help="Frames from each sensor.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")] = Path("out"),
    viewer: Annotated[bool, typer.Option(help="Serve the live page.")] = True,
    browser: Annotated[
        bool | None, typer.Option(help="Open the page in a browser.", show_default="on a desktop")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Picks the scene and the noise.")] = 0,
    overrides: Overrides = None,
) -> None:
    """Stream a simulated pass through the daemon, and score the result against the truth."""
    import asyncio
    import logging

    from streamproc.calibration.calibrator import NO_MASTERS
    from streamproc.cli.demo_run import has_desktop, stream_pass
    from streamproc.cli.report import describe_summary
    from streamproc.config.load import load_config
    from streamproc.daemon.allocator import map_large_arrays_apart
    from streamproc.logs import configure_logging
    from streamproc.storage.products import write_summary
    from streamproc_sim.scenario import open_scenario

    # A simulated detector comes without master frames, and there is nothing for the user to do about it.
    configure_logging(logging.WARNING, muted=[NO_MASTERS])
    map_large_arrays_apart()
    config = load_config(preset, [*(overrides or ()), *([] if viewer else ["viewer.enabled=false"])])
    scenario = open_scenario(config, seed)
    browser = has_desktop() if browser is None else browser
    summary = asyncio.run(stream_pass(config, scenario, frames or scenario.default_steps, out, browser))
    folder = out / summary.pass_id
    truth = scenario.score(folder)
    write_summary(folder, summary.model_copy(update={"truth": truth}))
    scenario.draw(folder, folder / "demo.png")
    print(describe_summary(summary))
    print("against the truth:")
    for name, value in truth.items():
        print(f"  {name}: {'not measurable' if value is None else format(value, '.4g')}")
    print(f"results: {folder}\npicture: {folder / 'demo.png'}")
