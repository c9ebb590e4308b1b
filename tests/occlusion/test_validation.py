"""The experiments of the manual at full size, on scenes that no default was chosen on."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from streamproc.config.load import load_config
from streamproc.studies.cross_validation import CrossValidation, FoldOptions
from streamproc.studies.study import Trial
from support import free_endpoint, read_summary, run_pass, settings, simulated, started, streamproc

pytestmark = pytest.mark.slow


def flat_score(folder, seed, *overrides):
    config, scene = simulated("occlusion", "volume.shape=[64, 64, 1]", *overrides, seed=seed)
    run_pass(config, scene.messages(360), folder, rolling=False)
    return scene.score(folder / scene.pass_id)


@pytest.mark.parametrize("sources", [7, 20])
def test_every_visible_source_is_found_within_a_voxel(tmp_path, sources):
    score = flat_score(tmp_path, 2, f"simulator.sources={sources}")
    assert score["sources_found"] == score["sources_visible"] == sources - 1


def test_discs_have_their_brightness_within_a_tenth(tmp_path):
    score = flat_score(tmp_path, 2)
    assert score["worst_surface_error"] < 0.1 and score["points_within_10_percent"] > 0.95


@pytest.mark.parametrize(("preset", "limit"), [("occlusion", 0.1), ("lightcurve", 0.15)])
def test_the_demos(tmp_path, preset, limit):
    assert streamproc("demo", preset, "--no-viewer", "--out", tmp_path).returncode == 0
    summary = read_summary(tmp_path / f"{preset}-0")
    assert summary["counts"]["used"] == summary["counts"]["received"]
    assert summary["truth"]["relative_error"] < limit


def test_left_out_views_of_the_temple_are_a_quarter_better_than_kaczmarzs(data):
    box = ["volume.lower=[-0.073568, 0.021728, -0.012445]", "volume.upper=[0.028855, 0.181892, 0.062736]"]
    options = FoldOptions(source=data / "middlebury" / "templeSparseRing", held_out=((1, 5, 9, 13),))

    def error(method):
        config = load_config(
            None, [*box, "volume.voxel=0.002", "source.channel=blue", f"solver.method={method}"]
        )
        return CrossValidation.run(Trial(config, options, 0))["rrse"]

    assert error("occlusion") < 0.75 * error("kaczmarz")


def test_left_out_lightcurves_of_hermione(data):
    script = Path(__file__).parents[2] / "benchmarks" / "lightcurves.py"
    report = subprocess.check_output([sys.executable, script, data / "asteroid"], text=True)
    fitted, constant = map(float, re.findall(r"([\d.]+)%", report)[:2])
    assert "41 curves, 5108 points" in report and fitted < constant / 3


def test_hermione_replays_into_a_daemon_at_the_default_speed(data, tmp_path):
    sensor = free_endpoint()
    endpoints = ("--input", sensor, "--publish", free_endpoint())
    with started(
        "run", "lightcurve", *endpoints, "--out", tmp_path, "--once", *settings("viewer.port=0")
    ) as daemon:
        assert streamproc("replay", data / "asteroid", "--publish", sensor).returncode == 0
        assert daemon.wait(600) == 0
    summary = read_summary(tmp_path / "herm")
    assert summary["counts"]["used"] == 5108 and summary["cycles"][-1]["rmse"] < 0.04
