"""Sharing a solve's work with the threads that the frames leave idle."""

from collections.abc import Callable

from streamproc.jit import map_threads


def in_pieces(work: Callable[[slice], None], count: int, size: int) -> None:
    """Call `work` on slices of this size that cover `count`, each on whichever thread is free.

    The slices do not depend on the number of threads, so neither does the result.
    """
    map_threads(work, [slice(start, min(start + size, count)) for start in range(0, count, size)])
