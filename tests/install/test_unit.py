"""The systemd unit leaves the daemon what a GPU needs."""

from collections import defaultdict
from pathlib import Path


def test_every_kernel_cache_can_be_written_and_the_device_can_be_opened():
    unit = defaultdict(list)
    for line in (Path(__file__).parents[2] / "deploy/streamproc.service").read_text().splitlines():
        key, _, words = line.partition("=")
        unit[key] += words.split()
    environment = dict(each.split("=") for each in unit["Environment"])
    for name in ("NUMBA_CACHE_DIR", "CUPY_CACHE_DIR", "CUDA_CACHE_PATH"):
        assert Path(environment[name]).is_relative_to(Path("/var/cache", *unit["CacheDirectory"]))
    assert {"video", "render"} <= set(unit["SupplementaryGroups"])
    assert not {"PrivateDevices", "DevicePolicy", "MemoryDenyWriteExecute"} & unit.keys()
