"""`auto` falls back to the CPU with one log line, and `gpu` fails with the reason."""

import sys

import pytest
from structlog.testing import capture_logs

import hostcupy
from streamproc.config.load import load_config
from streamproc.config.solver import SolverConfig
from streamproc.errors import InputError
from streamproc.pipeline import backends
from streamproc.pipeline.backends import select_backend
from streamproc.pipeline.engine import Engine
from streamproc.pipeline.processor import Processor
from streamproc_gpu import device
from streamproc_gpu.backend import GpuBackend


def failing(message):
    def fail(*_, **__):
        raise RuntimeError(message)

    return fail


def not_installed(patch, _):
    patch.delitem(sys.modules, "cupy")
    patch.setattr(sys, "path", [])


def broken_install(patch, folder):
    (folder / "cupy.py").write_text("raise OSError('libcudart.so.12:\\n  cannot open')")
    patch.delitem(sys.modules, "cupy")
    patch.syspath_prepend(folder)


def replacing(owner, name, value):
    return lambda patch, _: patch.setattr(owner, name, value)


FAULTS = {
    r"CuPy is not installed; use pip install .*cuda12": not_installed,
    "importing CuPy failed: libcudart.so.12: cannot open": broken_install,
    "NVIDIA driver .* is not installed": replacing(device, "has_driver", lambda: False),
    "CUDA device failed: there is none": replacing(hostcupy.cuda.runtime, "getDeviceCount", lambda: 0),
    "CUDA device failed: old driver": replacing(
        hostcupy.cuda.runtime, "getDeviceCount", failing("old driver")
    ),
    "compiling the CUDA kernels failed: no nvrtc": replacing(
        hostcupy, "RawModule", failing("no nvrtc\n" * 999)
    ),
    "trying the GPU failed: no headers": replacing(hostcupy.ndarray, "sum", failing("no headers")),
    "should be 20 came out as 6": replacing(hostcupy.RawKernel, "__call__", lambda *_: None),
}


@pytest.mark.parametrize("reason", FAULTS)
def test_a_fault_is_named(stand_in, monkeypatch, tmp_path, reason):
    with monkeypatch.context() as patch, capture_logs() as lines:
        FAULTS[reason](patch, tmp_path)
        assert select_backend(SolverConfig(backend="auto")).name == "cpu"
        with pytest.raises(InputError) as refusal:
            select_backend(SolverConfig(backend="gpu"))
    assert refusal.match(reason)
    (line,) = lines
    assert str(refusal.value).endswith(line["reason"])
    assert line["log_level"] == ("info" if "NVIDIA driver" in reason else "warning")
    assert len(line["reason"]) < 500 and "\n" not in line["reason"]


@pytest.mark.parametrize(
    ("asked", "faster", "chosen"),
    [("auto", "gpu", "gpu"), ("auto", "cpu", "cpu"), ("gpu", "cpu", "gpu"), ("cpu", "gpu", "cpu")],
)
def test_auto_takes_the_faster_and_warns_if_that_is_the_cpu(cuda, monkeypatch, asked, faster, chosen):
    monkeypatch.setattr(
        backends, "update_seconds", lambda backend, _: 0.01 if backend.name == faster else 0.02
    )
    with capture_logs() as lines:
        assert select_backend(SolverConfig(backend=asked)).name == chosen
    warning = ("warning", "a trial took 10.0 ms there and 20.0 ms on the GPU")
    assert [(each["log_level"], each["reason"]) for each in lines] == [warning] * (asked != chosen == "cpu")


def test_a_gpu_that_fails_in_the_trial_is_not_used(stand_in, monkeypatch):
    monkeypatch.setattr(GpuBackend, "shear", failing("out of memory"))
    with capture_logs() as lines:
        assert select_backend(SolverConfig()).name == "cpu"
    assert [each["reason"] for each in lines] == ["timing the GPU failed: out of memory"]


def test_the_layer_model_is_timed_on_its_own_kernels(stand_in, monkeypatch):
    settings = SolverConfig(method="layers")
    monkeypatch.setattr(GpuBackend, "shear", failing("not the layer model's"))
    with capture_logs() as lines:
        select_backend(settings)
    assert all(each["reason"].startswith("a trial took") for each in lines)
    monkeypatch.setattr(GpuBackend, "keep_equations", failing("out of memory"))
    with capture_logs() as lines:
        assert select_backend(settings).name == "cpu"
    assert [each["reason"] for each in lines] == ["timing the GPU failed: out of memory"]


def test_a_method_without_gpu_kernels_does_not_claim_the_gpu(cuda):
    method = "solver.method='shift-and-add'"
    assert Engine(load_config("airglow", [method])).backend.name == "cpu"
    with pytest.raises(InputError, match="shift-and-add runs only on the CPU"):
        Processor(load_config("airglow", [method, "solver.backend='gpu'"]))
