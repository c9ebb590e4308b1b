"""On an endless pass the device's memory stops growing, and little crosses the bus."""

from functools import cache

import numpy as np
import pytest

from streamproc.config.load import load_config
from streamproc.pipeline.processor import Processor
from support import simulated

PIXELS = 32
AIRGLOW = (
    "simulator.bands=['p12']",
    f"simulator.detector={{pixels={PIXELS}, raw=false, period_s=12.0}}",
    "simulator.time_samples=1",
    "volume.layers=12",
    "solver.views_per_frame=2",
)
TURNTABLE = (f"simulator.pixels={PIXELS}", "volume.shape=[24, 24, 24]", "window.views=6")
SCENES = {"airglow": AIRGLOW, "turntable": TURNTABLE}
IMAGE_BYTES = 4 * PIXELS**2


@cache
def frames(preset, steps):
    return list(simulated(preset, *SCENES[preset])[1].messages(steps))[:-1]


def traffic(device, preset, method, steps, *more):
    """After each frame: allocations so far, the pool's size, bytes up, down and published, and waits."""
    quiet = ("solver.backend='gpu'", "publish.slice_every=0", "publish.volume_every=0", "detection.every=0")
    processor, rows = (
        Processor(load_config(preset, [*SCENES[preset], f"solver.method='{method}'", *quiet, *more])),
        [],
    )
    device.reset()
    for frame in frames(preset, steps):
        device.reset_counts()
        results = processor.process(frame)
        assert results[0].kind == "metrics"
        published = sum(each.data.nbytes for each in results[1:])
        pool = device.settled_pool()
        rows.append(
            (
                pool.allocations,
                pool.total_bytes,
                device.bytes_up,
                device.bytes_down,
                published,
                device.synchronisations,
            )
        )
    processor.close()
    del processor, results
    assert device.settled_pool().used_bytes == 0
    return np.array(rows).T


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("preset", "method", "steps"),
    [
        ("airglow", "mlem", 44),
        slow("airglow", "mlem", 470),  # one orbit, over which the camera's altitude changes
        slow("airglow", "kaczmarz", 100),
        slow("turntable", "mlem", 100),
        slow("turntable", "kaczmarz", 100),
    ],
)
def test_only_the_frame_goes_up_and_only_results_come_down(stand_in, preset, method, steps):
    allocations, _, up, down, published, waits = traffic(stand_in, preset, method, steps)
    assert waits[3:].max() <= 3
    assert allocations[-1] == allocations[min(steps // 2, 50)]
    # The image, its mask and its geometry: three values a lattice node, and the edges on each slice.
    slices, cells = (24, 4 * PIXELS) if preset == "turntable" else (12, 2 * PIXELS)
    # Each warp is launched with a table of 80 bytes, and Kaczmarz has 22 for each of its two views.
    geometry = slices * 2 * cells * 4 + 80 * 44 * (method == "kaczmarz")
    assert 2 * IMAGE_BYTES <= up[2:].min() <= up[2:].max() <= 5 * IMAGE_BYTES + geometry
    # The layer and what lies below it for finished rows, and a few sums.
    assert (down <= 2 * published + 400).all()


@pytest.mark.slow
def test_a_volume_that_keeps_growing_gives_back_the_memory_it_outgrew(stand_in):
    _, size, *_ = traffic(stand_in, "airglow", "mlem", 44, "solver.schedule='whole'", "solver.iterations=1")
    # Four volumes of up to 300 rows (the old one, the new one and two for an update), and the window.
    assert size[-1] < 4 * 4 * 12 * 40 * 300 + 44 * 7 * IMAGE_BYTES
