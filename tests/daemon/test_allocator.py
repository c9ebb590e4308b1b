"""Memory that a solve frees goes back to the system."""

import platform
import subprocess
import sys

import pytest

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
