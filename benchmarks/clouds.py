"""The scattering model: its errors against outside results, and its job at the paper's size.

python benchmarks/clouds.py accuracy DATA [--streams 8]
python benchmarks/clouds.py job [--seed N] [--set key=value]... [--picture FILE.png]
"""

import argparse
import logging
import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from streamproc.config.load import load_config
from streamproc.jit import thread_count
from streamproc.logs import configure_logging
from streamproc.storage.products import ProductWriter
from streamproc.studies.scores import results_of
from streamproc_sim.scenario import open_scenario

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

PAPER_SIZE = [
    "volume.shape=[43, 30, 45]",
    "simulator.pixel_m=10",
    "simulator.cell_m=5",
    "solver.iterations=20",
]
FIRST_STUDY_SCENE = 10**7


def accuracy(arguments):
    from cloud_cases import SLABS, STEP_EXPERIMENTS, slab, step_cloud_errors

    for experiment in STEP_EXPERIMENTS:
        for name, (mean, columns) in step_cloud_errors(arguments.data, experiment, arguments.streams).items():
            spread = "" if columns is None else f", columns {columns:.1%} RMS"
            print(f"step cloud {experiment}, {name}: mean {mean:+.1%}{spread}")
    for case in SLABS:
        ours, reference = slab(case, arguments.streams)
        print(f"{case} layer: at most {np.abs(ours / reference - 1).max():.1%} from DISORT")


def job(arguments):
    config = load_config("clouds", PAPER_SIZE + arguments.set)
    scenario, start_s = open_scenario(config, arguments.seed), time.perf_counter()
    messages = list(scenario.messages(scenario.default_steps))
    print(f"rendered {len(messages) - 1} views in {time.perf_counter() - start_s:.0f} s", flush=True)
    with TemporaryDirectory() as out:
        writer, start_s = ProductWriter(Path(out), config), time.process_time()
        for summary in results_of(config, messages):
            writer.write(summary)
        print(
            f"{len(summary.cycles)} iterations, of which {config.solver.iterations} in 4D: "
            f"{summary.seconds['solve']:.0f} s on {thread_count()} threads, "
            f"{time.process_time() - start_s:.0f} s of processor time, "
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB at most"
        )
        for name, value in (scenario.score(Path(out) / scenario.pass_id) | summary.findings).items():
            print(f"  {name}: {value}")
        if arguments.picture:
            scenario.draw(Path(out) / scenario.pass_id, arguments.picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("accuracy")
    command.add_argument("data", type=Path, help="the folder that holds clouds/i3rc-step")
    command.add_argument("--streams", type=int, default=8)
    command.set_defaults(run=accuracy)
    command = commands.add_parser("job")
    command.add_argument("--seed", type=int, default=FIRST_STUDY_SCENE)
    command.add_argument("--set", action="append", default=[])
    command.add_argument("--picture", type=Path)
    command.set_defaults(run=job)
    parsed = parser.parse_args()
    configure_logging(logging.WARNING)
    parsed.run(parsed)
