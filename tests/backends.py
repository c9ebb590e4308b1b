"""The back ends that the operator and solver tests run on."""

import pytest

from streamproc.projection.cpu import CpuBackend


@pytest.fixture(params=["cpu"])
def backend(request):
    return CpuBackend()
