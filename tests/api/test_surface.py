"""The public names and signatures. They may grow, but what stands here must keep working."""

import inspect
import subprocess
import sys

import pytest

import streamproc
from streamproc import extend, results

SIGNATURES = {
    "Sender": "(endpoint='tcp://127.0.0.1:5555', *, pass_id=None, wait_s=60.0, key=None, daemon_key=None)",
    "Sender.send": (
        "(self, image, camera, *, exposure_s, time_ns=None, sensor='camera', calibrated=False, **fields)"
    ),
    "Sender.send_pose": "(self, position, quaternion, *, frame, time_ns, velocity=None)",
    "Sender.end_pass": "(self, next_pass_id=None)",
    "Sender.close": "(self)",
    "Subscriber": (
        "(endpoint='tcp://127.0.0.1:5556', *, topics=None, timeout_s=None, key=None, daemon_key=None, "
        "since=None)"
    ),
    "Subscriber.receive": "(self)",
    "Subscriber.receive_async": "(self)",
    "Subscriber.close": "(self)",
    "Processor.process": "(self, message)",
    "Processor.process_parts": "(self, parts, arrived_ns=0)",
    "Processor.close": "(self)",
    "load_config": "(source=None, overrides=())",
    "operator": "(config, cameras, image_shape)",
    "Operator.__call__": "(self, x)",
    "extend.Model": "(config, backend, rolling=True)",
    "extend.Model.add": "(self, view, effort)",
    "extend.Model.volume": "(self, max_voxels=None)",
    "extend.Model.slice": "(self)",
    "extend.Model.finish": "(self, progress)",
    "extend.Fit.of": "(images)",
    "extend.Gridded.of": "(name, main, **rest)",
    "extend.variable": "(dims, data, units, long_name, **attrs)",
}


@pytest.mark.parametrize(
    ("module", "names"),
    [
        (
            streamproc,
            "Config End Frame InputError Operator Pose Processor Sender Subscriber __version__ "
            "load_config operator",
        ),
        (results, "Detection Metrics Quicklook Result Slice Status Summary Swath Volume"),
        (extend, "Backend Bookmark Config Fit Gridded Model Progress Section View variable"),
    ],
)
def test_names(module, names):
    assert " ".join(module.__all__) == names
    assert all(inspect.getdoc(getattr(module, name)) for name in module.__all__ if name != "Progress")


@pytest.mark.parametrize(("path", "expected"), SIGNATURES.items())
def test_signatures(path, expected):
    target = streamproc
    for name in path.split("."):
        target = getattr(target, name)
    bare = [each.replace(annotation=each.empty) for each in inspect.signature(target).parameters.values()]
    assert str(inspect.Signature(bare)) == expected


def test_a_processor_needs_only_its_configuration():
    inspect.signature(streamproc.Processor).bind(config=None)
    inspect.signature(streamproc.Processor).bind(None, rolling=False, progress=print)


@pytest.mark.parametrize("name", ["Processor", "Sender", "Subscriber"])
def test_every_method_that_looks_public_is_pinned(name):
    methods = {f"{name}.{each}" for each in dir(getattr(streamproc, name)) if not each.startswith("_")}
    assert methods == {path for path in SIGNATURES if path.startswith(f"{name}.")}


def test_a_model_needs_only_three_methods():
    assert extend.Model.__abstractmethods__ == {"add", "slice", "volume"}


def test_the_sender_and_the_subscriber_import_nothing_heavy():
    script = "import sys; from streamproc import Sender, Subscriber, results; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "zmq" in loaded
    assert not {"numba", "llvmlite", "scipy", "xarray", "aiohttp", "matplotlib"} & set(loaded)
