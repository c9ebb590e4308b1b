import csv
import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

from streamproc.errors import InputError
from streamproc.studies import cluster
from streamproc.studies.runner import Runner
from streamproc.studies.sweep import find_studies, load_sweep, shipped_studies
from support import COMMAND, free_endpoint, streamproc

TESTS = Path(__file__).parents[1]
STUDY = """
kind = "dice:Dice"
baseline = { "solver.step" = 1 }
[options]
repeats = 3
[sweep]
solver.step = [1, 4]
dice = [{ name = "=small $", options.sides = 6 }, { name = "../large", options.sides = 1000 }]
[sizes.full]
options.repeats = 5
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "throws.toml").write_text(STUDY)
    return tmp_path / "throws.toml"


def run(path, out, *arguments, **options):
    """How many trials had to run, and the rows."""
    sweep, runner, steps = load_sweep(path, *arguments, **options), Runner(out), []
    runner.run([sweep], lambda done, total: steps.append(done), workers=1)
    return len(steps) - 1, runner.report(sweep)


def test_a_sweep_gives_a_table_and_plots(study, tmp_path):
    count, _ = run(study, tmp_path / "out")
    folder = tmp_path / "out" / "throws-quick"
    rows = list(csv.DictReader((folder / "table.csv").open()))
    throws = [4 * np.random.default_rng(10**7 + index).integers(1000) for index in range(3)]
    assert count == 12
    assert [(row["solver.step"], row["dice"]) for row in rows[2:]] == [("4", "'=small $"), ("4", "../large")]
    assert float(rows[3]["score"]) == pytest.approx(np.mean(throws), rel=1e-5)
    assert float(rows[3]["score_spread"]) == pytest.approx(np.std(throws, ddof=1), rel=1e-5)
    assert float(rows[3]["score_ratio"]) == 4
    assert (folder / "score.png").read_bytes().startswith(b"\x89PNG")
    record = json.loads((folder / "study.json").read_text())
    assert record["format_version"] == 1 and record.keys() >= {"version", "size", "kind", "seed", "points"}
    assert record["points"][0].keys() >= {"labels", "options", "config"}


def test_it_resumes_and_repairs(study, tmp_path, monkeypatch):
    monkeypatch.setattr("streamproc.studies.runner.draw", lambda *_: None)

    def interrupt(done, total):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Runner(tmp_path / "a").run([load_sweep(study)], interrupt, workers=1)
    damaged = next((tmp_path / "a" / "trials").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:40])
    count, rows = run(study, tmp_path / "a")
    assert (count, rows) == (8, run(study, tmp_path / "b")[1])
    assert run(study, tmp_path / "a", "full")[0] == 8
    assert run(study, tmp_path / "a", overrides=["solver.subsets=2"])[0] == 12
    assert run(study, tmp_path / "a", seed=1)[1] != rows
    with pytest.raises(KeyboardInterrupt):
        Runner(tmp_path / "a").run([load_sweep(study)], interrupt, workers=1, fresh=True)
    assert run(study, tmp_path / "a") == (7, rows)


def test_overrides_pin_or_replace_an_axis(study):
    pinned = load_sweep(study, overrides=["solver.step=7", "options.sides=2"]).points
    assert [(p.study.config.solver.step, p.study.options.sides) for p in pinned] == [(7, 2)] * 2
    assert len(load_sweep(study, overrides=["sweep.solver.step=[1, 2, 3]"]).points) == 6


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('kind = "scores"\n[swep]', "did you mean 'sweep'"),
        ('kind = "score"', "Did you mean 'scores'"),
        ('kind = "scores"\nsweep.solver.step = 3', "must be a list"),
        ('kind = "scores"\nsweep.solver.step = [1, 0]', "solver.step"),
        ('kind = "scores"\nsweep.solver.method = ["mlem", "mlme"]', "Did you mean 'mlem'"),
        ('kind = "scores"\nsweep.x = [{solver.step = 1}]', "with a name"),
        ('kind = "scores"\noptions.repeat = 3', "did you mean 'repeats'"),
        ('kind = "scores"\nbaseline.method = "mlem"', "baseline"),
        ('kind = "scores"\nbaseline.solver.step = 2\nsweep.solver.step = [1, 4]', "2 is not one of 1, 4"),
        ('kind = "detectability"\nconfig = "turntable"', "airglow scene"),
        ('extends = "bad.toml"', "extending itself"),
        ("kind = ", "bad.toml"),
    ],
)
def test_a_bad_study_names_its_fault_before_anything_runs(tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_sweep(tmp_path / "bad.toml")


def test_a_study_can_extend_a_shipped_one(tmp_path):
    (tmp_path / "own.toml").write_text('extends = "views"\nsweep.solver.subsets = [1, 2, 4]', "utf-16")
    points = load_sweep(tmp_path / "own.toml", "full").points
    assert [(p.study.config.solver.subsets, p.study.options.backgrounds) for p in points][2:] == [(4, 300)]


@pytest.mark.parametrize("name", [path.stem for path in find_studies("dissertation")])
def test_the_dissertation_s_studies_have_both_sizes(name):
    quick, full = (load_sweep(shipped_studies()[name], size) for size in ("quick", "full"))
    assert quick.points[0].study.options != (options := full.points[0].study.options)
    if full.file.kind == "detectability":
        assert (options.backgrounds, options.sets, options.scenes_per_set, options.binning) == (300, 5, 50, 1)


def test_without_dask_one_process_does_the_work_and_a_cluster_names_the_extra(monkeypatch):
    monkeypatch.setattr(cluster, "find_spec", lambda name: None)
    assert list(cluster.run_jobs(abs, [-1, -2])) == [(0, 1), (1, 2)]
    with pytest.raises(InputError, match=r"\.\[cluster\]"):
        list(cluster.run_jobs(abs, [-1, -2], "tcp://127.0.0.1:1"))


def test_an_unknown_study_is_bad_input():
    result = streamproc("study", "metods")
    assert (result.returncode, "Did you mean 'methods'" in result.stderr) == (2, True)


@pytest.fixture
def environment():
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    }


@pytest.mark.slow
def test_local_processes_give_the_same_table(study, tmp_path, environment):
    run(study, tmp_path / "here")
    command = [*COMMAND, "study", study, "--out", tmp_path / "there", "--workers", "2"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert (result.returncode, "Traceback" in result.stderr) == (0, False), result.stderr
    here, there = ((tmp_path / each / "throws-quick" / "table.csv").read_text() for each in ("here", "there"))
    assert here == there


def test_a_cluster_that_loses_a_worker_gives_the_same_table(study, tmp_path, environment):
    """The second worker hangs in the first trial that it takes, so it is sure to die in the middle of one."""
    pytest.importorskip("distributed")
    address, flag = free_endpoint(), tmp_path / "hanging"
    with ExitStack() as stack:

        def start(module, *arguments, **variables):
            command = [sys.executable, "-m", f"distributed.cli.{module}", "--host", "127.0.0.1", *arguments]
            quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            process = stack.enter_context(
                subprocess.Popen([*command, *quiet], env=environment | variables, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        start("dask_scheduler", "--port", address.rpartition(":")[2])
        worker = ("dask_worker", address, "--no-nanny", "--nthreads", "1", "--local-directory", tmp_path)
        start(*worker, DICE_WAIT_FOR=str(flag))
        doomed = start(*worker, DICE_HANG=str(flag))
        from distributed import Client

        with Client(address, timeout=300) as client:
            client.wait_for_workers(2, timeout=300)

        def kill_midway(done, total):
            if done == 3:
                assert flag.exists()
                doomed.kill()

        sweep, runner = load_sweep(study), Runner(tmp_path / "cluster")
        runner.run([sweep], kill_midway, address)
        assert doomed.wait(60) != 0
        command = [*COMMAND, "study", study, "--out", tmp_path / "command", "--scheduler", address]
        subprocess.run(command, env=environment, check=True, capture_output=True, timeout=600)
    assert runner.report(sweep) == run(study, tmp_path / "local")[1]
    tables = ((tmp_path / each / "throws-quick" / "table.csv").read_text() for each in ("command", "local"))
    assert next(tables) == next(tables)


def test_the_list_of_studies_prints_on_an_ascii_terminal(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    result = streamproc("study")
    assert (result.returncode, "fields of view of 50\\xb0" in result.stdout) == (0, True)


def test_an_override_that_hides_behind_the_names_of_steps_is_pointed_out(study):
    with capture_logs() as logs:
        load_sweep(study, overrides=["options.repeats=2"])
        assert not logs
        load_sweep(study, overrides=["options.sides=8"])
    assert [(each["key"], each["axis"]) for each in logs] == [("options.sides", "dice")]
