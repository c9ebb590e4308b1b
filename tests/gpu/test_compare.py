"""Whole passes give the same results on the GPU as on the CPU, and the comparison can tell."""

from streamproc_gpu.backend import GpuBackend
from streamproc_gpu.compare import compare_with_cpu


def test_every_method_agrees_with_the_cpu(cuda):
    comparisons = list(compare_with_cpu())
    assert [str(each) for each in comparisons if not each.passed] == []
    assert all(each.difference > 0 for each in comparisons), "the very same bits: did both run on the CPU?"


def test_an_error_of_one_percent_is_caught(stand_in, monkeypatch):
    right = GpuBackend.shear
    monkeypatch.setattr(GpuBackend, "shear", lambda *given: [1.01 * image for image in right(*given)])
    assert "DISAGREES" in str(next(compare_with_cpu()))
