"""Time and memory at ten times the pixels, the voxels and the length of a pass.

python benchmarks/scaling.py
"""

import time

from against_rtk import SHAPE, ours, poses, render
from measuring import in_new_process

from streamproc import Processor, load_config
from streamproc_sim.scenario import open_scenario

ONE_BAND = "simulator.bands=['p12']"


def whole_set(pixels, shape):
    return ours([(R, at, render(R, at, pixels)) for R, at in poses()], shape)[0]


def one_pass(steps):
    config = load_config("airglow", [ONE_BAND])
    processor, total_s = Processor(config), 0.0
    for message in open_scenario(config, 0).messages(steps):
        start_s = time.perf_counter()
        processor.process(message)
        total_s += time.perf_counter() - start_s
    return total_s


def report(name, small, large):
    (small_s, small_mb), (large_s, large_mb) = small, large
    print(f"10× the {name}: {large_s / small_s:.1f}× the time ({small_s:.2f} to {large_s:.2f} s), ", end="")
    print(f"{large_mb / small_mb:.2f}× the memory ({small_mb:.0f} to {large_mb:.0f} MB)", flush=True)


def main():
    base = in_new_process(whole_set, 256, SHAPE)
    report("pixels", base, in_new_process(whole_set, 810, SHAPE))
    report("voxels", base, in_new_process(whole_set, 256, (552, 552, 138)))
    report("pass, to 2,000 frames", in_new_process(one_pass, 200), in_new_process(one_pass, 2000))


if __name__ == "__main__":
    main()
