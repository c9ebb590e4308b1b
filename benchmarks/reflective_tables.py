"""Tables 3 and 5 of Bellet (2019): the Middlebury sparse rings over voxel sizes and regularisations.

    python benchmarks/reflective_tables.py MIDDLEBURY_FOLDER OUT [KEY=VALUE]...

Results already in OUT are kept, so an interrupted run goes on where it stopped.
"""

import json
import sys
from pathlib import Path

from streamproc.config.load import load_config
from streamproc.datasets.sources import open_data_set
from streamproc.storage.products import ProductWriter
from streamproc.studies.scores import results_of

SETS = {
    "dinoSparseRing": [
        "volume.lower=[-0.061897, -0.018874, -0.057845]",
        "volume.upper=[0.010897, 0.068227, 0.015495]",
        "solver.regularization=2",
    ],
    "templeSparseRing": [
        "volume.lower=[-0.073568, 0.021728, -0.012445]",
        "volume.upper=[0.028855, 0.181892, 0.062736]",
        "volume.voxel=0.0005",
        "source.channel=blue",
    ],
}
# The set, what is varied, and the paper's cycles, RMSE and RRSE.
ROWS = [
    ("dinoSparseRing", "volume.voxel=0.002", 2, 92.00, 0.4692),
    ("dinoSparseRing", "volume.voxel=0.001", 3, 87.55, 0.4465),
    ("dinoSparseRing", "volume.voxel=0.0005", 3, 86.40, 0.4406),
    ("dinoSparseRing", "volume.voxel=0.00025", 4, 87.00, 0.4436),
    ("templeSparseRing", "solver.regularization=0.01", 4, 15.64, 0.4035),
    ("templeSparseRing", "solver.regularization=0.1", 4, 15.36, 0.3961),
    ("templeSparseRing", "solver.regularization=1", 5, 16.15, 0.4166),
    ("templeSparseRing", "solver.regularization=10", 5, 23.39, 0.6032),
    ("templeSparseRing", "solver.regularization=100", 1, 43.33, 1.118),
]


def solve(folder: Path, out: Path, overrides: list[str]) -> None:
    config = load_config(None, ["solver.method=kaczmarz", "solver.projector=exact", *overrides])
    writer = ProductWriter(out, config)
    for result in results_of(config, open_data_set(folder, config.source)):
        writer.write(result)


def main(data: Path, out: Path, overrides: list[str]) -> None:
    print("| Set | Setting | Cycles (paper) | RMSE (paper) | RRSE (paper) | Seconds |\n" + "| --- " * 6 + "|")
    for name, varied, cycles, rmse, rrse in ROWS:
        path = out / varied / name / "summary.json"
        if not path.exists():
            solve(data / name, out / varied, [*SETS[name], varied, *overrides])
        summary = json.loads(path.read_text())
        last = summary["cycles"][-1]
        print(
            f"| {name} | {varied} | {len(summary['cycles'])} ({cycles}) | {last['rmse']:.2f} ({rmse:.2f}) "
            f"| {last['rrse']:.4f} ({rrse}) | {summary['seconds']['solve']:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
