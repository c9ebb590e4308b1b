"""`[detection]`: the search for waves."""

from pydantic import NonNegativeInt

from streamproc.config.section import Section


class DetectionConfig(Section):
    every: NonNegativeInt = 16
