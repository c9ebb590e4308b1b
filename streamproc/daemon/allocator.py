"""Giving freed memory back to the system. It does nothing where the C library is not glibc.

Left to itself, glibc soon serves arrays of up to 32 MB from its heaps. What a solve frees then stays
resident, in holes between the frames that arrived meanwhile.
"""

import asyncio
import ctypes
import mmap
import os
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
# From this size NumPy asks for huge pages, which makes a fresh mapping cheap to fill.
_OWN_MAPPING_BYTES = 2**22
# Room for a step's temporary arrays, so that the next step need not fault them in again.
_SPARE_BYTES = 2**25
# About what one band of a solve takes. The next band's large arrays would come on top of its holes.
_RELEASE_PERIOD_S = 0.25
# A look seldom falls on the very peak, so a little more than any look has found in use may be needed.
_TOLERATED_BYTES = 2**24


def map_large_arrays_apart() -> None:
    """Make each large array go back to the system as it is freed. This holds for the whole process."""
    is_chosen = "MALLOC_MMAP_THRESHOLD_" in os.environ or "mmap_threshold" in os.getenv("GLIBC_TUNABLES", "")
    if (glibc := _glibc()) and not is_chosen:
        glibc.mallopt(_M_MMAP_THRESHOLD, _OWN_MAPPING_BYTES)
        glibc.mallopt(_M_TRIM_THRESHOLD, _SPARE_BYTES)
        # Or each thread that has ever solved would keep a heap of that size.
        glibc.mallopt(_M_ARENA_MAX, 1)


def release_freed_memory() -> None:
    """Give back the holes in the heaps. Using them again costs page faults."""
    if glibc := _glibc():
        glibc.malloc_trim(ctypes.c_size_t(0))


async def keep_releasing_memory() -> None:
    """Until cancelled, give back the holes whenever the process holds more than it has ever needed.

    Below that they do not add to its peak, and each step would have to fault its arrays in again.
    """
    needed_bytes = 0
    with suppress(OSError):
        while _glibc():
            if _resident_bytes() > needed_bytes + _TOLERATED_BYTES:
                await asyncio.to_thread(release_freed_memory)
                needed_bytes = max(needed_bytes, _resident_bytes())
            await asyncio.sleep(_RELEASE_PERIOD_S)


def _resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
