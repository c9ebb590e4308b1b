"""Kaczmarz on the Middlebury sparse rings at 0.5 mm: the fast projector against exact rays.

python benchmarks/projectors.py [MIDDLEBURY_FOLDER]
"""

import os
import sys
from pathlib import Path

from measuring import in_new_process, reconstruct
from reflective_tables import SETS

from streamproc import load_config
from streamproc.datasets.sources import open_data_set


def solve(folder, projector):
    settings = [
        "solver.method=kaczmarz",
        "volume.voxel=0.0005",
        "solver.regularization=1",
        *SETS[folder.name],
    ]
    config = load_config(None, [*settings, f"solver.projector={projector}"])
    summary = reconstruct(config, open_data_set(folder, config.source))[-1]
    return summary.seconds["solve"], len(summary.cycles), summary.cycles[-1].rrse


def main():
    data = Path(os.environ.get("STREAMPROC_DATA", "data"))
    root = Path(sys.argv[1]) if sys.argv[1:] else data / "middlebury"
    for name in SETS:
        if not (root / name).is_dir():
            print(f"{name}: skipped, as it is not in {root}; set STREAMPROC_DATA")
            continue
        runs = {projector: in_new_process(solve, root / name, projector) for projector in ("fast", "exact")}
        (fast_s, _, fast_rrse), (exact_s, _, exact_rrse) = (run for run, _ in runs.values())
        print(f"{name}: fast is {exact_s / fast_s:.1f}× exact, RRSE {fast_rrse - exact_rrse:+.4f}")
        for projector, ((seconds, cycles, rrse), megabytes) in runs.items():
            print(
                f"  {projector:5} {seconds:6.2f} s, {megabytes:4.0f} MB, {cycles} cycles, RRSE {rrse:.4f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
