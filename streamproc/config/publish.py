"""`[publish]`: how often and how large the rolling results are."""

from pydantic import NonNegativeInt, PositiveInt

from streamproc.config.section import Section


class PublishConfig(Section):
    slice_every: NonNegativeInt = 4
    volume_every: NonNegativeInt = 16
    volume_max_voxels: PositiveInt = 1_000_000
