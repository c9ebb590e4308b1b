"""What a frame asks of a GPU, counted by the stand-in that runs the CUDA kernels on the host.

    python benchmarks/gpu_traffic.py [PIXELS]

It needs g++ and no GPU, and it says nothing of speed. CuPy's own operations count as one launch each.
"""

import sys
from pathlib import Path

import measuring  # noqa: F401
import numpy as np

from streamproc import Processor, load_config
from streamproc_gpu import device
from streamproc_sim.scenario import open_scenario

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import hostcupy

STEPS, SETTLED = 48, 32
COUNTS = ("launches", "threads", "bytes_up", "bytes_down", "synchronisations")


def main(pixels):
    sys.modules["cupy"], device.has_driver = hostcupy, lambda: True
    sensor = [f"simulator.detector={{pixels={pixels}, raw=false, period_s=3.3}}"]
    frames = list(open_scenario(load_config("airglow", sensor), 0).messages(STEPS))[:-1]
    print(f"For each frame of {pixels} × {pixels} pixels in a pass of four bands: the mean, and the most")
    print("| Method | Launches | Threads | Bytes up | Bytes down | Synchronisations |\n" + "| --- " * 6 + "|")
    for method in ("layers", "mlem", "kaczmarz"):
        processor, rows = (
            Processor(load_config("airglow", [f"solver.method={method}", "solver.backend=gpu"])),
            [],
        )
        for frame in frames:
            hostcupy.device.reset_counts()
            processor.process(frame)
            rows.append([getattr(hostcupy.device, name) for name in COUNTS])
        cells = (
            f"{each.mean():,.{int(each.mean() < 10)}f} ({each.max():,})"
            for each in np.array(rows[len(rows) * SETTLED // STEPS :]).T
        )
        print(f"| `{method}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 32)
