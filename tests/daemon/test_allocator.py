"""Memory that a solve frees goes back to the system."""

import asyncio
import platform
import subprocess
import sys

import pytest

from streamproc.daemon import allocator

# 160 MB of temporary blocks, with a small one that lives on after each. Prints the MB that stay resident.
SOLVE = """
import mmap
from streamproc.daemon.allocator import map_large_arrays_apart, release_freed_memory

def resident_mb():
    return int(open("/proc/self/statm").read().split()[1]) * mmap.PAGESIZE / 1e6

{before}
bytearray(30_000_000)
start_mb = resident_mb()
temporary, kept = zip(*[(bytearray(8_000_000), bytearray(500_000)) for _ in range(20)])
del temporary
{after}
print(resident_mb() - start_mb)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")
@pytest.mark.parametrize(
    ("before", "after"), [("map_large_arrays_apart()", ""), ("", "release_freed_memory()")]
)
def test_holes_between_kept_frames_do_not_stay_resident(before, after):
    command = [sys.executable, "-c", SOLVE.format(before=before, after=after)]
    assert float(subprocess.check_output(command)) < 30


def test_memory_is_given_back_only_above_the_most_that_was_needed(monkeypatch):
    """Each look finds so many MB in use, and so many in holes."""
    looks, now, released_at = iter([(100, 0), (100, 0), (60, 30), (90, 30), (150, 20), (120, 25)]), [0, 0], []

    async def sleep(_):
        if not (found := next(looks, None)):
            raise asyncio.CancelledError
        now[:] = found

    def release():
        released_at.append(now[0])
        now[1] = 0

    monkeypatch.setattr(allocator, "_glibc", lambda: True)
    monkeypatch.setattr(allocator, "_resident_bytes", lambda: sum(now) * 10**6)
    monkeypatch.setattr(allocator, "release_freed_memory", release)
    monkeypatch.setattr(asyncio, "sleep", sleep)
    with pytest.raises(asyncio.CancelledError):
        asyncio.run(allocator.keep_releasing_memory())
    assert released_at == [100, 90, 150]
