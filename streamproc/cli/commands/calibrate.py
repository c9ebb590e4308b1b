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
            metavar="SOURCE",
            help="Recordings, FITS files or folders whose labels say bias, dark or flat. "
            "Or one pass's folder, or its self_calibration.npz.",
        ),
    ] = None,
    dark: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="Darks or bias frames, whatever their labels.")
    ] = None,
    flat: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="Flats, whatever their labels.")
    ] = None,
    sensor: Annotated[str, typer.Option(metavar="NAME", help="Which sensor of a recording or a pass.")] = "",
    config: Annotated[
        str | None,
        typer.Option(
            metavar="CONFIG", help="A TOML file or preset, for the saturation level or a pass's masters."
        ),
    ] = None,
    overrides: Overrides = None,
    select: Annotated[
        list[str] | None,
        typer.Option(metavar="SETTING=VALUE", help="Only exposures with this setting, such as filter=R."),
    ] = None,
) -> None:
    """Build a detector's master dark, dark rate, flat and bad-pixel map, or export a self-calibration."""
    import numpy as np

    from streamproc.calibration.building import build_masters
    from streamproc.config.load import load_config
    from streamproc.datasets.exposures import SETTINGS, list_exposures, sort_night
    from streamproc.errors import InputError
    from streamproc.logs import configure_logging
    from streamproc.storage.atomic import output_file

    configure_logging()
    selection = {
        name.strip().lower(): value for name, _, value in (each.partition("=") for each in select or ())
    }
    if not selection.keys() <= SETTINGS.keys() or not all(selection.values()):
        raise InputError(f"--select takes SETTING=VALUE, with one of {', '.join(SETTINGS)}")
    if out.exists():
        raise InputError(f"{out} exists, and a calibration file is never overwritten")
    if any(map(_is_of_a_pass, sources or ())):
        from streamproc.cli.self_calibration import export_self_calibration

        if not sources or len(sources) > 1 or dark or flat or select:
            raise InputError(
                "a self-calibration is exported from one pass, without --dark, --flat or --select"
            )
        export_self_calibration(sources[0], sensor, config, overrides or (), out)
        return
    full_dn = load_config(config, overrides or ()).calibration.detector(sensor).saturation_dn or np.inf
    given = [
        (path, kind)
        for kind, paths in (("", sources), ("dark", dark), ("flat", flat))
        for path in paths or ()
    ]
    with progress_bar() as progress:
        found = (each for path, kind in given for each in list_exposures(path, kind))
        listed = list(progress.track(found, description="labels"))
        names = sorted({each.sensor for each in listed} - {""})
        if names and not (sensor in names if sensor else len(names) == 1):
            raise InputError(f"the recordings hold {', '.join(names)}: choose one with --sensor")
        night = sort_night((each for each in listed if not sensor or each.sensor in ("", sensor)), selection)
        darks, flats = (
            [each.read(full_dn) for each in progress.track(chosen, description=kind)]
            for kind, chosen in (("darks", night.darks), ("flats", night.flats))
        )
    for what, files in night.skipped.items():
        print(f"skipped {len(files)} {what} frame{'s' * (len(files) > 1)}, such as {files[0]}")
    faults: list[str] = []
    masters = build_masters(darks, flats, sensor or "".join(names), faults.append)
    with output_file(out) as scratch:
        masters.save(scratch)
    for fault in faults:
        print(f"skipped: {fault}")
    print(f"{len(darks)} darks and {len(flats) - len(faults)} flats")
    for name, image in masters.images().items():
        print(f"bad: {image.sum()} pixels" if name == "bad" else f"{name}: median {np.median(image):.4g}")
    if masters.dark_rate_dn_s is None:
        print("no dark rate: the darks have only one exposure time, and the dark holds for that alone")
    if masters.flat is None:
        print("no flat: there were no flat frames")
    print(f"written to {out}; set calibration.file to it")


def _is_of_a_pass(path: Path) -> bool:
    return path.suffix == ".npz" or any(
        (path / name).exists() for name in ("self_calibration.npz", "swath.nc")
    )
