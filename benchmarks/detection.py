"""The CPU time that live detection adds to a full-size airglow pass: `python benchmarks/detection.py`."""

import logging
import time

import numpy as np

from streamproc.config.load import load_config
from streamproc.detection.watch import WaveWatch
from streamproc.logs import configure_logging
from streamproc.pipeline.processor import Processor
from streamproc_sim.scenario import open_scenario

STEPS = 280


def main() -> None:
    configure_logging(logging.WARNING)
    config, observe, spent_ms = load_config("airglow"), WaveWatch.observe, []

    def timed(*arguments, **options):
        start_s = time.thread_time()
        found = observe(*arguments, **options)
        spent_ms.append((1e3 * (time.thread_time() - start_s), len(found)))
        return found

    WaveWatch.observe = timed
    processor, scenario = Processor(config), open_scenario(config, seed=0)
    for step in range(STEPS):
        for frame in scenario.frames(step):
            processor.process(frame)
    each_ms, reports = np.array(spent_ms).T
    print(f"{len(each_ms)} frames, {reports.sum():.0f} reports: {each_ms.mean():.2f} ms a frame on average")
    print(f"a search takes {np.median(each_ms[reports > 0]):.1f} ms, and at most {each_ms.max():.1f} ms")


if __name__ == "__main__":
    main()
