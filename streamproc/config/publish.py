"""`[publish]`: how often and how large the rolling results are."""

from pydantic import NonNegativeInt, PositiveInt

from streamproc.config.section import Section


class PublishConfig(Section):
    slice_every: NonNegativeInt = 4
    """Steps between slices, or one more if that step gave rows of the swath. With 0 there is none until the
    pass closes."""
    volume_every: NonNegativeInt = 16
    """The same for volumes."""
    volume_max_voxels: PositiveInt = 1_000_000
    """Rolling volumes are thinned to this size."""
