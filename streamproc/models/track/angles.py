"""Rows of the map as they were seen from each viewing angle."""

from dataclasses import dataclass

from streamproc.arrays import Array


@dataclass(frozen=True, eq=False)
class AngleMaps:
    """Calibrated views on the swath's own cells, averaged in bins of the viewing angle along the track.

    `column`, `below` and `weight` are indexed [bin, along, across], and rows count from `first_row` of the
    swath. `column` is radiance times cos ζ, so without clouds it is the layer's column as that angle shows
    it. `below` is the part of it that the model puts down to clouds and ground, and `weight` is 1 / variance,
    or 0 where nothing was seen.

    `tan_along[bin]` and `tan_across[across]` are how far a ray runs along the track and to the right for each
    kilometre that it descends through the layer. `delay_s[bin]` is when that angle saw a row, after the
    row's own time. The clouds lie about `depth_km` below the layer.
    """

    first_row: int
    column: Array
    below: Array
    weight: Array
    tan_along: Array
    tan_across: Array
    delay_s: Array
    depth_km: float
