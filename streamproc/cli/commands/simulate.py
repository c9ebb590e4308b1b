"""`streamproc simulate`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamproc.cli.options import CONFIG_HELP, SENSOR_ENDPOINT, DaemonKey, Key, Overrides, progress_bar

if TYPE_CHECKING:
    from streamproc_sim.scenario import Scenario


def simulate(
    preset: Annotated[str, typer.Argument(metavar="PRESET", help=CONFIG_HELP)],
    publish: Annotated[
        str | None,
        typer.Option(
            metavar="EP", help=f"The endpoint to send on: {SENSOR_ENDPOINT}, or none with --record."
        ),
    ] = None,
    record: Annotated[Path | None, typer.Option(metavar="FILE", help="A new MCAP file to write.")] = None,
    awe: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the pass there as AWE's l1r files, and send nothing."),
    ] = None,
    frames: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="Frames from each sensor. Without it, an orbit is sent for ever."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Picks the scene and the noise.")] = 0,
    speed: Annotated[
        float, typer.Option(metavar="FACTOR", min=0, help="Times the sensor's pace; 0 for no waiting.")
    ] = 1.0,
    key: Key = None,
    daemon_key: DaemonKey = None,
    overrides: Overrides = None,
) -> None:
    """Run a simulated sensor."""
    from streamproc.cli.sending import as_recorded, recorded_to, send_paced, with_progress
    from streamproc.config.load import load_config
    from streamproc.errors import InputError
    from streamproc.transport.publisher import Publisher
    from streamproc_sim.scenario import open_scenario

    if awe:
        if publish or record:
            raise InputError("--awe only writes files, so it takes no --publish or --record")
        _write_awe(open_scenario(load_config(preset, overrides or ()), seed), frames, awe)
        return
    if record and record.exists():
        raise InputError(f"{record} exists, and a recording is never overwritten")
    scenario = open_scenario(load_config(preset, overrides or ()), seed)
    endpoint = publish or (None if record else SENSOR_ENDPOINT)
    steps = frames or (None if scenario.endless and endpoint else scenario.default_steps)
    messages = with_progress(
        as_recorded(scenario.messages(steps), scenario.pose_latency_s),
        steps and steps * scenario.frames_per_step,
    )
    if record:
        messages = recorded_to(record, messages, scenario.config)
    if endpoint:
        with Publisher(endpoint, key, daemon_key) as publisher:
            send_paced(messages, publisher, speed)
    else:
        print(f"{sum(1 for _ in messages)} messages recorded in {record}")


def _write_awe(scenario: "Scenario", frames: int | None, folder: Path) -> None:
    from streamproc.errors import InputError
    from streamproc_sim.airglow.awe_files import write_awe_files
    from streamproc_sim.airglow.scenario import Airglow

    if not isinstance(scenario, Airglow):
        raise InputError("--awe needs the airglow scene")
    steps = frames or scenario.default_steps
    with progress_bar() as progress:
        task = progress.add_task("frames", total=steps * scenario.frames_per_step)
        paths = write_awe_files(scenario, steps, folder, lambda: progress.advance(task))
    print(*paths, sep="\n")
