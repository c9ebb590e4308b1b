"""`check --gpu`: whole passes give the same results on the GPU as on the CPU, and the check can tell."""

import re
import sys

import pytest
import structlog

from streamproc.cli import compare_backends
from streamproc.cli.main import main
from streamproc_gpu import device
from streamproc_gpu.backend import GpuBackend


@pytest.fixture
def check(monkeypatch, capsys):
    def run():
        monkeypatch.setattr(sys, "argv", ["streamproc", "check", "turntable", "--gpu"])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, "".join(capsys.readouterr())

    logging = structlog.get_config()
    yield run
    structlog.configure(**logging)


def test_every_method_agrees_with_the_cpu(cuda, check):
    status, text = check()
    print(text)
    differences = [float(each) for each in re.findall(r"agrees with the CPU \((\S+),", text)]
    assert (status, len(differences)) == (0, 12), text
    assert re.search(r"takes [\d.]+ ms on the GPU and [\d.]+ ms on the CPU, so auto prefers", text)
    assert min(differences) > 0, "the very same bits: did both run on the CPU?"
    if cuda.xp.__name__ != "cupy":  # a device rounds in its own way
        assert max(differences[:-1]) < 1e-6, "all but the layer model, which has transforms of its own"


def test_an_error_of_one_percent_fails_the_check(stand_in, check, monkeypatch):
    right = GpuBackend.shear
    monkeypatch.setattr(GpuBackend, "shear", lambda *given: [1.01 * image for image in right(*given)])
    monkeypatch.setattr(compare_backends, "_JOBS", {"turntable": [("mlem", "fast"), ("mlem", "exact")]})
    status, text = check()
    assert status == 1
    assert "fast: DISAGREES" in text and "exact: agrees" in text


def test_with_no_gpu_the_check_gives_the_reason(stand_in, check, monkeypatch):
    monkeypatch.setattr(device, "has_driver", lambda: False)
    status, text = check()
    assert status == 2
    assert "NVIDIA driver" in text
