"""The examples, and the docs' programs that need a daemon, against real ones."""

import ast
import os
import re
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import xarray

from showing import CAMERA
from streamproc import Sender, Subscriber
from streamproc.transport.keys import make_keys
from support import SMALL_TURNTABLE, free_endpoint, read_summary, settings, started

ROOT = Path(__file__).parents[2]
BALL_CENTRE, BALL_RADIUS = (0.3, -0.2, 0.1), 0.5


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.S)


def imports_of(path):
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


def distances(volume, centre):
    return np.sqrt(sum((volume[axis] - at) ** 2 for axis, at in zip("xyz", centre, strict=True)))


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("plain_sender.py", {"zmq", "msgpack"}),
        ("plain_subscriber.py", {"zmq", "msgpack"}),
        ("visual_hull.py", {"numpy", "streamproc", "streamproc.extend"}),
    ],
)
def test_examples_import_only_what_they_claim(name, allowed):
    assert imports_of(ROOT / "examples" / name) - sys.stdlib_module_names == allowed


def test_the_plain_sender_the_outside_model_and_the_plain_subscriber_work_together(tmp_path):
    sensor, publish = free_endpoint(), free_endpoint()
    paths = os.pathsep.join(filter(None, [str(ROOT / "examples"), os.environ.get("PYTHONPATH")]))
    options = settings("solver.method=visual_hull:VisualHull", "volume.shape=[24, 24, 24]", "viewer.port=0")
    command = "run", "turntable", "--input", sensor, "--publish", publish, "--out", tmp_path, *options
    listen = [sys.executable, ROOT / "examples/plain_subscriber.py", publish]
    with (
        started(*command, env=os.environ | {"PYTHONPATH": paths}),
        subprocess.Popen(listen, stdout=subprocess.PIPE, text=True) as subscriber,
    ):
        try:
            with Subscriber(publish, timeout_s=300) as ready:
                ready.receive()
            assert subscriber.stdout.readline().startswith("status")
            subprocess.run(
                [sys.executable, ROOT / "examples/plain_sender.py", sensor], check=True, timeout=300
            )
            printed = subscriber.communicate(timeout=300)[0]
        finally:
            subscriber.kill()
    assert "slice [24, 24]: peak 1\n" in printed and printed.endswith("closed with 24 frames used\n")
    hull = xarray.load_dataset(next(tmp_path.glob("ball-*/volume.nc"))).occupancy
    distance = distances(hull, BALL_CENTRE)
    assert hull.where(distance < 0.9 * BALL_RADIUS).min() == 1
    assert hull.where(distance > 1.15 * BALL_RADIUS).max() == 0


def test_a_newcomer_can_follow_the_docs(tmp_path, capsys, monkeypatch):
    sensor, publish = free_endpoint(), free_endpoint()
    rig = tmp_path / "rig.toml"
    rig.write_text(blocks("how-to/connect-a-camera.md", "toml")[0])
    with started(
        "run", rig, "--input", sensor, "--publish", publish, "--out", tmp_path, "--set", "viewer.port=0"
    ):
        with Subscriber(publish, topics=["status", "summary"], timeout_s=600) as results:
            results.receive()
            send, *subscribers = (
                code.replace("tcp://127.0.0.1:5555", sensor).replace("tcp://127.0.0.1:5556", publish)
                for code in blocks("how-to/connect-a-camera.md", "py") + blocks("reference/api.md", "py")
            )
            exec(send, {})
            assert any(result.kind == "summary" for result in islice(results, 600))
        # These join after the pass has closed, so they also show that a late subscriber gets the picture.
        monkeypatch.chdir(tmp_path)
        for code in subscribers:
            exec(code, {})
    printed = capsys.readouterr().out
    assert re.search(r"emission .*\nfirst-light 1\.\d+\n24\nsummary first-light\n$", printed, re.S)
    assert read_summary(tmp_path / "first-light")["complete"]
    # The image is the chord through a ball of radius 0.5 that emits 1 per unit length.
    emission = xarray.load_dataset(tmp_path / "first-light/volume.nc").emission
    assert emission.where(distances(emission, (0, 0, 0)) < 0.4).mean() == pytest.approx(1, abs=0.05)
    assert abs(emission).where(distances(emission, (0, 0, 0)) > 0.6).mean() < 0.03


@pytest.mark.slow
def test_the_sender_and_the_subscriber_use_keys(tmp_path):
    (daemon_key, daemon_secret), (own_key, own_secret) = (make_keys(tmp_path / name) for name in ("d", "me"))
    access = (
        f"access.key='{daemon_secret}'",
        f"access.sensors=['{own_key}']",
        f"access.subscribers=['{own_key}']",
    )
    keys, sensor, publish = {"key": own_secret, "daemon_key": daemon_key}, free_endpoint(), free_endpoint()
    options = settings(*access, *SMALL_TURNTABLE, "viewer.port=0")
    with (
        started("run", "turntable", "--input", sensor, "--publish", publish, "--out", tmp_path, *options),
        Subscriber(publish, topics=["status", "metrics"], timeout_s=600, **keys) as results,
        Subscriber(publish, timeout_s=0) as keyless,
        Sender(sensor, wait_s=600, **keys) as sender,
    ):
        results.receive()
        sender.send(np.eye(8), CAMERA, exposure_s=1, calibrated=True)
        assert any(result.kind == "metrics" for result in islice(results, 600))
        with pytest.raises(TimeoutError):
            keyless.receive()
