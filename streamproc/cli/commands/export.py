"""`streamproc export`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import State, VolumeName, VolumePath


def export(
    volume: VolumePath,
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", help="A .tif for napari and ParaView, a .vti, or a .ply or .obj mesh."),
    ],
    variable: VolumeName = None,
    state: State = -1,
    level: Annotated[
        float | None, typer.Option(metavar="VALUE", help="The value, or the opacity, on a mesh's surface.")
    ] = None,
) -> None:
    """Write a volume for ParaView, napari or Fiji, or its surface as a mesh."""
    from streamproc.errors import InputError
    from streamproc.storage.meshes import MESH_WRITERS, export_mesh
    from streamproc.storage.volumes import export_volume, read_volume

    stored = read_volume(volume, variable, state)
    if out.suffix.lower() in MESH_WRITERS:
        print(f"{out}: {export_mesh(stored, out, level)}")
        return
    if level is not None:
        raise InputError("--level is for a mesh, whose name ends in .ply or .obj")
    export_volume(stored, out)
    sides = ", ".join(f"{side:.6g}" for side in stored.grid.voxel[::-1])
    print(f"{out}: {stored.name}, voxel sides (z, y, x) = ({sides}) {stored.grid.length_unit}")
