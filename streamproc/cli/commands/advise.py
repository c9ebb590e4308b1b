"""`streamproc advise`"""

from typing import Annotated

import typer


def advise(
    fov: Annotated[
        float, typer.Option(metavar="DEGREES", help="The angle that the object fills, seen from the camera.")
    ],
    light_angle: Annotated[
        float | None,
        typer.Option(metavar="DEGREES", help="An angle to assess. At 0 the beam faces the camera."),
    ] = None,
) -> None:
    """Say where to put the light of a diffuse-surface rig, and how much of the object it will observe."""
    from streamproc.models.diffuse_surface.adviser import Rig, blind_centre_warning

    best = Rig(fov, Rig(fov, 0).best_light_angle_deg)
    chosen = None if light_angle is None else Rig(fov, light_angle)
    print(f"best light angle: {best.light_angle_deg:g}°, with coverage {best.coverage:.3f}")
    print("stay at least 5° below it: the paths through the centre leave at the very edge of the view")
    if chosen:
        offsets = f"{chosen.nearest_offset:.3f} to {chosen.farthest_offset:.3f}"
        print(f"at {chosen.light_angle_deg:g}°: coverage {chosen.coverage:.3f}, from {offsets} of the radius")
        if chosen.nearest_offset > 0:
            print(f"warning: {blind_centre_warning(chosen, chosen.nearest_offset)}")
