"""Every kernel on real threads under ThreadSanitizer, which reports a missing barrier or atomic.

The sanitizer must be loaded before anything else, so this file runs itself in a new process.
"""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hostcupy
from equations import apply_all, random_equations
from hostcupy import raw
from linear import Operator, box, ring
from streamproc_gpu import launch
from streamproc_gpu.backend import GpuBackend
from support import look_at

pytestmark = pytest.mark.slow


def run_every_kernel(library):
    hostcupy.RawModule = lambda **_: raw.ThreadedModule(Path(library))
    backend, grid = GpuBackend(hostcupy), box((-1, -1, -1), (1, 1, 1), (9, 8, 8))
    cameras = [*ring(1, focal=22.0, shape=(14, 14)), *ring(1, focal=70.0, shape=(14, 14))]
    inside = look_at((0.2, 0.1, 0), (0, 1, 0), 12.0, (14, 14))
    for method, seen_by in (("mlem", cameras), ("mlem", [inside]), ("kaczmarz", cameras)):
        operator = Operator(grid, seen_by, backend, "fast", method=method, inner_iterations=1)
        views = operator.views(np.random.default_rng(0).random((len(seen_by), 14, 14)))
        operator.solver(method).step(operator.projector.zeros() + 1, views, streaming=False)
    system, x = random_equations()
    apply_all(backend, system, x)
    print(*sorted(raw.ThreadedModule.launched))


def reports(code, folder):
    """What the sanitizer says of this source."""
    asked = [*raw.COMPILER, "-print-file-name=libtsan.so"]
    library = shutil.which(asked[0]) and subprocess.check_output(asked, text=True).strip()
    if not (library and Path(library).is_file() and shutil.which("setarch")):
        pytest.skip("needs g++ with ThreadSanitizer, and setarch")
    # The sanitizer wants its own addresses, which randomisation may take.
    command = ["setarch", platform.machine(), "-R", "env", f"LD_PRELOAD={library}", sys.executable]
    if subprocess.run([*command, "-c", ""], capture_output=True).returncode:
        pytest.skip("ThreadSanitizer cannot start here")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    environment["TSAN_OPTIONS"] = "exitcode=0 suppress_equal_addresses=0"
    built = raw.build(code, (*launch.OPTIONS, "-DON_THREADS", "-fsanitize=thread", "-O1", "-g1"), folder)
    done = subprocess.run(
        [*command, __file__, built], env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert set(done.stdout.split()) == set(launch.declarations(launch.source()))
    return done.stderr


def test_no_kernel_has_a_race(tmp_path):
    assert "ThreadSanitizer" not in reports(launch.source(), tmp_path)


def test_each_kernel_that_loses_its_barrier_or_its_atomics_is_reported(tmp_path):
    code = "#define atomicAdd(address, value) (*(address) += (value))\n" + launch.source()
    frames = re.findall(r"#\d+ (\w+) ", reports(code.replace("__syncthreads();", ""), tmp_path))
    assert set(frames) & set(launch.declarations(code)) == {
        "sample_back",
        "shear_back",
        "trace_back",
        "warp_back",
    }


if __name__ == "__main__":
    run_every_kernel(sys.argv[1])
