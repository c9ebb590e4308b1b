"""`streamproc export`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import State, VolumeName, VolumePath


def export(
    volume: VolumePath,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .tif for napari and ParaView, or a .vti.")],
    variable: VolumeName = None,
    state: State = -1,
) -> None:
    """Write a volume for ParaView, napari or Fiji."""
    from streamproc.storage.volumes import export_volume, read_volume

    stored = read_volume(volume, variable, state)
    export_volume(stored, out)
    sides = ", ".join(f"{side:.6g}" for side in stored.grid.voxel[::-1])
    print(f"{out}: {stored.name}, voxel sides (z, y, x) = ({sides}) {stored.grid.length_unit}")
