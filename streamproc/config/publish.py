"""`[publish]`: how often and how large the rolling results are."""

from fnmatch import fnmatchcase

from pydantic import NonNegativeInt, PositiveInt

from streamproc.config.section import Section


class PublishConfig(Section):
    slice_every: NonNegativeInt = 4
    """Steps between slices, or one more if that step gave rows of the swath. With 0 there is none until the
    pass closes."""
    slice_variables: tuple[str, ...] = ("*",)
    """Which further variables of a slice are sent with its main one. `*` stands for any text, as in
    `radiance_*`. The live page shows them all in any case."""
    volume_every: NonNegativeInt = 16
    """Steps between volumes, counted as for slices."""
    volume_max_voxels: PositiveInt = 1_000_000
    """Rolling volumes are thinned to this size."""

    def sends(self, slice_variable: str) -> bool:
        return any(fnmatchcase(slice_variable, pattern) for pattern in self.slice_variables)
