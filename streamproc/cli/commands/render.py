"""`streamproc render`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import State, VolumeName, VolumePath, progress_bar


class Mode(StrEnum):
    mip = "mip"
    xray = "xray"


def render(
    volume: VolumePath,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .png, an animated .gif, a .tif or .npy of values, or a folder."),
    ] = None,
    mode: Annotated[
        Mode, typer.Option(case_sensitive=False, help="Maximum or integral along rays.")
    ] = Mode.mip,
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
) -> None:
    """Draw maximum-intensity or X-ray views of a volume, from recorded or new cameras."""
    import logging

    import numpy as np

    from streamproc.cli.render_cameras import camera_from_file, recorded_cameras, up_vector
    from streamproc.errors import InputError
    from streamproc.geometry.viewpoint import cameras_around
    from streamproc.logs import configure_logging
    from streamproc.projection.rays.rendering import maximum_intensity, x_ray
    from streamproc.storage.renderings import check_destination, write_renderings
    from streamproc.storage.volumes import read_volume

    configure_logging(logging.WARNING)
    black = (threshold or 0.0) if mode == Mode.mip else 0.0
    if sum(each is not None for each in (source, camera, turntable)) > 1:
        raise InputError("give at most one of --source, --camera and --turntable")
    if view and not source:
        raise InputError("--view needs --source, the data set or recording that has the camera")
    if not np.isfinite([threshold or 0, white or 0, azimuth, elevation, fov, zoom]).all():
        raise InputError("the numbers given must be finite")
    if white is not None and white <= black:
        raise InputError(f"--white must be above {black:g}, which is black")
    stored = read_volume(volume, variable, state)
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

    data = np.where(
        np.isfinite(stored.data) & (threshold is None or stored.data >= threshold), stored.data, 0
    )
    with progress_bar() as progress:
        views = {
            number: maximum_intensity(data, stored.grid, each, black)
            if mode == Mode.mip
            else x_ray(data, stored.grid, each)
            for number, each in progress.track(cameras.items(), description="views")
        }
    first, *others = write_renderings(views, out, black, white)
    print(f"{first} to {others[-1].name}" if others else first)
    print(f"{stored.name} runs from {np.nanmin(stored.data):.4g} to {np.nanmax(stored.data):.4g}")
    if not any((each > black).any() for each in views.values()):
        print("the picture is black: no camera sees a voxel above the threshold")
