"""The share of a full-size pass's CPU time that the wave search takes.

python benchmarks/detection.py [key=value ...]
"""

import logging
import sys
import time
from functools import wraps

from streamproc.config.load import load_config
from streamproc.detection.watch import WaveWatch
from streamproc.logs import configure_logging
from streamproc.pipeline.processor import Processor
from streamproc.studies.packets import PacketOptions, with_packets
from streamproc.wire.detection import Detection
from streamproc_sim.scenario import open_scenario

OPTIONS = PacketOptions(vertical_wavelength_km=(18, 35), amplitude=(0.05, 0.05))


def main() -> None:
    configure_logging(logging.WARNING)
    overrides = ['simulator.include=["realistic"]', *sys.argv[1:]]
    config = with_packets(load_config("airglow", overrides), OPTIONS, seed=0)
    calls_s, depth = [], 0

    def timed(method):
        @wraps(method)
        def wrapper(*arguments, **options):
            nonlocal depth
            start_s, depth = time.process_time(), depth + 1
            result = method(*arguments, **options)
            if not (depth := depth - 1):
                calls_s.append(time.process_time() - start_s)
            return result

        return wrapper

    for name in ("add_angles", "observe", "close"):
        setattr(WaveWatch, name, timed(getattr(WaveWatch, name)))
    processor, pass_s, packets = Processor(config), 0.0, 0
    for message in open_scenario(config, seed=0).messages(OPTIONS.steps):
        start_s = time.process_time()
        packets += sum(
            len(each.packets) for each in processor.process(message) if isinstance(each, Detection)
        )
        pass_s += time.process_time() - start_s
    search_s = sum(calls_s)
    print(f"{OPTIONS.steps} steps, {packets} packets: {pass_s - search_s:.1f} s without the search")
    print(f"the search adds {search_s:.2f} s, or {search_s / (pass_s - search_s):.1%}")
    print(f"the longest search takes {max(calls_s):.2f} s")


if __name__ == "__main__":
    main()
