"""`streamproc simulate`"""

from typing import Annotated

import typer

from streamproc.cli.options import CONFIG_HELP, SENSOR_ENDPOINT, Overrides


def simulate(
    preset: Annotated[str, typer.Argument(help=CONFIG_HELP)],
    publish: Annotated[str, typer.Option(metavar="EP", help="The endpoint to send on.")] = SENSOR_ENDPOINT,
    frames: Annotated[
        int | None, typer.Option(min=1, help="Frames from each sensor. An orbit is endless.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Picks the scene and the noise.")] = 0,
    speed: Annotated[float, typer.Option(min=0, help="Times the sensor's pace; 0 for no waiting.")] = 1.0,
    overrides: Overrides = None,
) -> None:
    """Run a simulated sensor."""
    from streamproc.cli.sending import send_paced
    from streamproc.config.load import load_config
    from streamproc_sim.scenario import open_scenario

    scenario = open_scenario(load_config(preset, overrides or ()), seed)
    steps = frames or (None if scenario.endless else scenario.default_steps)
    send_paced(scenario.messages(steps), steps and steps * scenario.frames_per_step, publish, speed)
