"""Which paths through a cylinder one light and one camera can observe: the paper's equations 6 to 12."""

import math
from dataclasses import dataclass

from streamproc.errors import InputError


@dataclass(frozen=True)
class Rig:
    """`field_of_view_deg` is the angle that the object fills, which may be less than the lens covers.

    `light_angle_deg` is 0 when the beam points at the camera. Offsets are in units of the object's radius.
    """

    field_of_view_deg: float
    light_angle_deg: float

    def __post_init__(self) -> None:
        if not 0 <= self.field_of_view_deg < 180:
            raise InputError(f"the field of view must be from 0° to below 180°, not {self.field_of_view_deg}")
        if not abs(self.light_angle_deg) <= 180:
            raise InputError(f"the light angle must be from -180° to 180°, not {self.light_angle_deg}")

    @property
    def best_light_angle_deg(self) -> float:
        """Also half the arc of the surface that the camera sees."""
        return (180 - self.field_of_view_deg) / 2

    @property
    def nearest_offset(self) -> float:
        """How close to the centre an observed path comes."""
        return math.sin(math.radians(max(abs(self.light_angle_deg) - self.best_light_angle_deg, 0)) / 2)

    @property
    def farthest_offset(self) -> float:
        return math.sin(math.radians(min(abs(self.light_angle_deg) + self.best_light_angle_deg, 180)) / 2)

    @property
    def coverage(self) -> float:
        """The share of all lines through the object that a full turn observes."""
        return self.farthest_offset - self.nearest_offset


def blind_centre_warning(rig: Rig, nearest_offset: float) -> str:
    return (
        f"the centre goes unobserved: the nearest path passes {nearest_offset:.2g} radii from it; "
        f"the light angle is {abs(rig.light_angle_deg):.3g}° and should stay at least 5° below "
        f"{rig.best_light_angle_deg:.3g}°"
    )
