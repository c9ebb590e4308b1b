"""The same simulated passes through the whole pipeline on the GPU and on the CPU."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc.config.load import load_config
from streamproc.config.solver import SolverConfig
from streamproc.pipeline.backends import select_backend, update_seconds
from streamproc.pipeline.processor import Processor
from streamproc.wire.inbound import End, Frame, Pose
from streamproc.wire.outbound import Swath, Volume
from streamproc_sim.scenario import open_scenario

_TOLERANCE = 1e-3
# The layer model decides by thresholds which cells count as seen, and rounding can tip a few of them.
_TIPPED_SHARE = 0.005

# Inner iterations and cycles are counted out, or rounding could change when one of the runs stops.
_FIXED_EFFORT = ("solver.inner_tolerance=1e-9", "solver.inner_iterations=4", "solver.max_cycles=1")
_SCENES = {
    "turntable": (6, ("simulator.pixels=32", "volume.shape=[20, 18, 16]", "solver.iterations=2")),
    "airglow": (
        12,
        (
            "simulator.bands=['p12']",
            "simulator.detector={pixels=32, raw=false, period_s=8.0}",
            "volume.layers=12",
            "solver.views_per_frame=3",
        ),
    ),
}
_LINEAR = [(method, projector) for method in ("mlem", "kaczmarz") for projector in ("fast", "exact")]
_JOBS = {
    "turntable": [*_LINEAR, ("mlem-tv", "fast"), ("pcart", "fast"), ("landweber", "fast")],
    "airglow": [*_LINEAR, ("layers", "fast")],
}


@dataclass(frozen=True)
class Comparison:
    """`difference` is the largest in any result, as a share of that result's largest value on the CPU."""

    name: str
    difference: float
    tolerance: float = _TOLERANCE

    @property
    def passed(self) -> bool:
        return self.difference <= self.tolerance

    def __str__(self) -> str:
        verdict = "agrees" if self.passed else "DISAGREES"
        return f"{self.name}: {verdict} with the CPU ({self.difference:.1e}, at most {self.tolerance:.0e})"


def compare_with_cpu() -> Iterator[Comparison]:
    """One comparison for each method and projector. Raises `InputError` if no GPU can be used."""
    select_backend(SolverConfig(backend="gpu"))
    for preset, jobs in _JOBS.items():
        steps, overrides = _SCENES[preset]
        messages = list(open_scenario(load_config(preset, overrides), 0).messages(steps))
        for method, projector in jobs:
            job = [*overrides, *_FIXED_EFFORT, f"solver.method='{method}'", f"solver.projector='{projector}'"]
            gpu, cpu = (_results(preset, [*job, f"solver.backend='{on}'"], messages) for on in ("gpu", "cpu"))
            spared = _TIPPED_SHARE * (method == "layers")
            differences = [_difference(a, b, spared) for a, b in zip(gpu, cpu, strict=False)]
            worst = max(differences) if len(gpu) == len(cpu) > 0 else np.inf
            yield Comparison(f"{preset}, {method}, {projector}", worst)


def time_both(settings: SolverConfig) -> str:
    """The trial by which `solver.backend = "auto"` chooses."""
    gpu_s, cpu_s = (
        update_seconds(select_backend(SolverConfig(backend=on)), settings) for on in ("gpu", "cpu")
    )
    times = f"a trial update takes {1e3 * gpu_s:.1f} ms on the GPU and {1e3 * cpu_s:.1f} ms on the CPU"
    return f"{times}, so auto prefers the {'GPU' if gpu_s <= cpu_s else 'CPU'}"


def _results(preset: str, overrides: Sequence[str], messages: Sequence[Frame | Pose | End]) -> list[Array]:
    processor = Processor(load_config(preset, overrides))
    results = (result for message in messages for result in processor.process(message))
    return [result.data for result in results if isinstance(result, Swath | Volume)]


def _difference(gpu: Array, cpu: Array, spared: float) -> float:
    """The largest but for this share of the cells. A value on one side only is infinitely different."""
    if gpu.shape != cpu.shape:
        return np.inf
    seen = np.isfinite(cpu)
    errors = np.sort(np.nan_to_num(np.abs(gpu - cpu), nan=np.inf, posinf=np.inf)[seen | np.isfinite(gpu)])
    kept = errors[: len(errors) - int(spared * len(errors))]
    return float(kept.max(initial=0) / (np.abs(cpu[seen]).max(initial=0) or 1))
