"""Compiling ahead on the other cores."""

import importlib
import json
import sys
import time
from typing import NamedTuple

import numba
import numpy as np
import pytest

from streamproc import kernel_plan

SOURCE = """
from streamproc.jit import kernel

@kernel
def twice(x):
    return 2 * x

@kernel
def half(x):
    return x / 2
"""


class Pair(NamedTuple):
    values: np.ndarray
    scale: float


def test_the_types_of_arguments_survive_json():
    image, fixed = np.zeros((3, 4), np.float32), np.broadcast_to(np.zeros(3, bool), (3,))
    for value in (True, 1, np.float32(1), image, image[:, ::2], fixed, (1, 2), (image, (1, 2.0))):
        kind = numba.typeof(value)
        assert kernel_plan.rebuilt(json.loads(json.dumps(kernel_plan.described(kind)))) == kind
    kind = numba.typeof(Pair(image, 1.0))
    assert kernel_plan.rebuilt(kernel_plan.described(kind)) == kind


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_another_process_fills_the_cache_and_entries_that_are_out_of_date_do_no_harm(tmp_path, monkeypatch):
    (tmp_path / "planned.py").write_text(SOURCE)
    jobs = [["planned:twice", ["int64"]], ["planned:half", ["int64"]]]
    stale = [["planned:gone", []], ["nowhere:gone", []], ["planned:half", ["int64", "int64"]]]
    (tmp_path / "plans.json").write_text(json.dumps({"test": jobs + stale}))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(kernel_plan, "PLANS", tmp_path / "plans.json")
    monkeypatch.setattr(kernel_plan, "thread_count", lambda: 2)
    with kernel_plan.compiling_ahead("test"):
        deadline_s = time.monotonic() + 200
        while len(list(tmp_path.rglob("*.nbc"))) < 2 and time.monotonic() < deadline_s:
            time.sleep(0.05)
    planned = importlib.import_module("planned")
    assert (planned.twice(3), planned.half(3)) == (6, 1.5)
    assert [sum(each.stats.cache_hits.values()) for each in (planned.twice, planned.half)] == [1, 1]
