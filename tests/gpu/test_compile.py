"""NVIDIA's own compiler builds every kernel for the GPUs that we name. It needs no driver."""

import ctypes.util
import re
from contextlib import contextmanager
from importlib import metadata

import pytest

from streamproc_gpu.launch import OPTIONS, declarations, source


@pytest.fixture(scope="module")
def nvrtc():
    for wheel in ("nvidia-cuda-nvrtc", "nvidia-cuda-nvrtc-cu12"):
        for found in metadata.distributions(name=wheel):
            # The compiler opens its built-ins by name, so they are loaded first.
            paths = sorted(path for path in found.files if re.match(r"libnvrtc(-builtins)?\.so", path.name))
            if paths:
                return [ctypes.CDLL(str(path.locate())) for path in paths][-1]
    if toolkit := ctypes.util.find_library("nvrtc"):
        return ctypes.CDLL(toolkit)
    pytest.skip('needs NVRTC: a CUDA toolkit, or on Linux pip install ".[nvrtc]"')


@contextmanager
def compiled(nvrtc, code, architecture):
    """The status, and a function that reads one of the outputs."""
    program = ctypes.c_void_p()
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"kernels.cu", 0, None, None) == 0

    def output(kind):
        size = ctypes.c_size_t()
        assert nvrtc[f"nvrtcGet{kind}Size"](program, ctypes.byref(size)) == 0
        buffer = ctypes.create_string_buffer(size.value)
        assert nvrtc[f"nvrtcGet{kind}"](program, buffer) == 0
        return buffer.raw.decode("latin-1").rstrip("\0")

    # CuPy adds the last two.
    options = [each.encode() for each in (*OPTIONS, f"-arch={architecture}", "-ftz=true", "-default-device")]
    try:
        yield (
            nvrtc.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options)),
            output,
        )
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


@pytest.mark.parametrize("architecture", ["sm_75", "sm_87", "sm_90"])
def test_every_kernel_compiles_with_the_parameters_that_the_launcher_expects(nvrtc, architecture):
    with compiled(nvrtc, source(), architecture) as (status, output):
        assert (status, output("ProgramLog")) == (0, "")
        assert output("CUBIN").startswith("\x7fELF")
        assembly = output("PTX")
    entries = re.findall(r"\.entry (\w+)\((.*?)\)", assembly, re.DOTALL)
    found = {name: re.findall(r"\.param \.(\w+)", listed) for name, listed in entries}
    assert found == {
        name: ["u64" if each.is_array else {"i": "u32", "f": "f32"}[each.dtype.kind] for each in parameters]
        for name, parameters in declarations(source()).items()
    }
    assert ".local" not in assembly, "arrays on the stack live in slow memory"
    assert ".f64" not in assembly, "double precision is many times slower on small GPUs"


def test_an_error_names_its_file_and_line(nvrtc):
    with compiled(nvrtc, source().replace("threadIdx.x;", "threadIdx.w;", 1), "sm_75") as (status, output):
        assert status != 0
        assert re.match(r"common\.cu\(\d+\): error", output("ProgramLog"))
