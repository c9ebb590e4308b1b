"""`streamproc render`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import Overrides, State, VolumeName, VolumePath, progress_bar


class Mode(StrEnum):
    mip = "mip"
    xray = "xray"
    opaque = "opaque"
    sunlit = "sunlit"


def render(
    volume: VolumePath,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .png, an animated .gif, a .tif or .npy of values, or a folder."),
    ] = None,
    mode: Annotated[
        Mode | None,
        typer.Option(
            case_sensitive=False,
            help="Maximum or integral along rays, an opaque object, or a cloud in sunlight. "
            "By default opaque if the volume has a transmission, and otherwise mip.",
        ),
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(metavar="VALUE", help="Voxels below this are left out.")
    ] = None,
    white: Annotated[
        float | None, typer.Option(metavar="VALUE", help="The value that is shown as white.")
    ] = None,
    source: Annotated[
        Path | None, typer.Option(metavar="SOURCE", help="Use the cameras of this data set or recording.")
    ] = None,
    view: Annotated[
        list[int] | None, typer.Option(metavar="N", help="Only this camera of --source. Repeatable.")
    ] = None,
    camera: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use the camera in this JSON file.")
    ] = None,
    turntable: Annotated[
        int | None, typer.Option(min=2, max=720, metavar="N", help="N views in a circle.")
    ] = None,
    up: Annotated[str, typer.Option(metavar="AXIS", help="The axis or vector that points up.")] = "z",
    azimuth: Annotated[float, typer.Option(metavar="DEGREES", help="Degrees about the up axis.")] = 30.0,
    elevation: Annotated[
        float, typer.Option(metavar="DEGREES", min=-90, max=90, help="Degrees above the horizon.")
    ] = 15.0,
    fov: Annotated[
        float,
        typer.Option(metavar="DEGREES", min=0, max=120, help="Field of view in degrees; 0 is parallel."),
    ] = 20.0,
    zoom: Annotated[float, typer.Option(metavar="FACTOR", min=0.01, help="At 1 the whole box fits.")] = 1.0,
    size: Annotated[int, typer.Option(metavar="N", min=1, max=4096, help="Pixels a side.")] = 512,
    variable: VolumeName = None,
    state: State = -1,
    config: Annotated[
        str | None,
        typer.Option(
            metavar="CONFIG", help="For sunlit: the box, sun and air, in place of the volume's own."
        ),
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Draw views of a volume, from recorded or new cameras."""
    import logging

    import numpy as np

    from streamproc.cli.render_cameras import camera_from_file, recorded_cameras, up_vector
    from streamproc.cli.render_modes import painter, placed_cloud
    from streamproc.errors import InputError
    from streamproc.geometry.viewpoint import cameras_around
    from streamproc.logs import configure_logging
    from streamproc.storage.opaque import is_opaque
    from streamproc.storage.renderings import check_destination, write_renderings
    from streamproc.storage.volumes import read_volume

    configure_logging(logging.WARNING)
    if sum(each is not None for each in (source, camera, turntable)) > 1:
        raise InputError("give at most one of --source, --camera and --turntable")
    if view and not source:
        raise InputError("--view needs --source, the data set or recording that has the camera")
    if not np.isfinite([threshold or 0, white or 0, azimuth, elevation, fov, zoom]).all():
        raise InputError("the numbers given must be finite")
    stored = read_volume(volume, variable, state)
    mode = mode or (Mode.opaque if is_opaque(stored) and threshold is None else Mode.mip)
    if mode == Mode.sunlit:
        stored = placed_cloud(stored, config, overrides or ())
    elif config or overrides:
        raise InputError("--config and --set are for --mode sunlit")
    black = (threshold or 0.0) if mode == Mode.mip else 0.0
    if white is not None and white <= black:
        raise InputError(f"--white must be above {black:g}, which is black")
    out = out or stored.path.with_name("turntable.gif" if turntable else f"{mode}.png")
    check_destination(out)
    if source and not stored.in_world:
        raise InputError("a track is drawn laid flat, where its recorded cameras do not apply")
    if source:
        cameras = recorded_cameras(source, stored, view or ())
    elif camera:
        cameras = {0: camera_from_file(camera, size)}
    else:
        azimuths = (azimuth + np.linspace(0, 360, turntable or 1, endpoint=False)).tolist()
        cameras = dict(
            enumerate(cameras_around(stored.grid, up_vector(up), azimuths, elevation, size, fov, zoom))
        )

    with progress_bar() as progress:
        task = progress.add_task("views", total=len(cameras))
        # New cameras stand outside a scene, where its surroundings would hide it.
        paint, views = painter(mode, stored, threshold, surroundings=bool(source or camera)), {}
        for number, each in cameras.items():
            views[number] = paint(each)
            progress.advance(task)
    first, *others = write_renderings(views, out, black, white)
    print(f"{first} to {others[-1].name}" if others else first)
    print(f"{stored.name} runs from {np.nanmin(stored.data):.4g} to {np.nanmax(stored.data):.4g}")
    if not any((each > black).any() for each in views.values()):
        print("the picture is black: no camera sees a voxel above the threshold")
