"""`streamproc calibrate`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import Overrides, progress_bar


def calibrate(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The calibration file to write.")],
    sources: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="SOURCE", help="Recordings, FITS files or folders whose labels say bias, dark or flat."
        ),
    ] = None,
    dark: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="Darks or bias frames, whatever their labels.")
    ] = None,
    flat: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="Flats, whatever their labels.")
    ] = None,
    sensor: Annotated[str, typer.Option(metavar="NAME", help="Which sensor of a recording.")] = "",
    config: Annotated[
        str | None, typer.Option(metavar="CONFIG", help="A TOML file or preset, for the saturation level.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Build a detector's master dark, dark rate, flat and bad-pixel map."""
    import numpy as np

    from streamproc.calibration.building import Exposure, build_masters
    from streamproc.config.load import load_config
    from streamproc.datasets.exposures import read_exposures
    from streamproc.errors import InputError
    from streamproc.storage.atomic import output_file

    if out.exists():
        raise InputError(f"{out} exists, and a calibration file is never overwritten")
    full_dn = load_config(config, overrides or ()).calibration.detector(sensor).saturation_dn or np.inf
    exposures: dict[str, list[Exposure]] = {"dark": [], "flat": []}
    sensors = set()
    with progress_bar() as progress:
        task = progress.add_task("exposures", total=None)
        for given, paths in ((None, sources), ("dark", dark), ("flat", flat)):
            for each in (each for path in paths or () for each in read_exposures(path, full_dn)):
                sensors.add(each.sensor)
                if not sensor or each.sensor in ("", sensor):
                    if (kind := given or each.kind) is None:
                        raise InputError(f"nothing says what {each.exposure.name} is: use --dark or --flat")
                    exposures[kind].append(each.exposure)
                progress.advance(task)
    names = sorted(sensors - {""})
    if names and not (sensor in names if sensor else len(names) == 1):
        raise InputError(f"the recordings hold {', '.join(names)}: choose one with --sensor")
    masters = build_masters(exposures["dark"], exposures["flat"], sensor or "".join(names))
    with output_file(out) as scratch:
        masters.save(scratch)
    print(f"{len(exposures['dark'])} darks and {len(exposures['flat'])} flats")
    for name, image in masters.images().items():
        print(f"bad: {image.sum()} pixels" if name == "bad" else f"{name}: median {np.median(image):.4g}")
    if masters.dark_rate_dn_s is None:
        print("no dark rate: the darks have only one exposure time, and the dark holds for that alone")
    if masters.flat is None:
        print("no flat: there were no flat frames")
    print(f"written to {out}; set calibration.file to it")
