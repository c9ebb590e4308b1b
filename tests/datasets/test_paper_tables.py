"""Figures of Bellet (2019), Tables 3 and 5. benchmarks/reflective_tables.py runs all the rows."""

import pytest

from support import read_summary, settings, streamproc

DINO = ["volume.lower=[-0.061897, -0.018874, -0.057845]", "volume.upper=[0.010897, 0.068227, 0.015495]"]
TEMPLE = ["volume.lower=[-0.073568, 0.021728, -0.012445]", "volume.upper=[0.028855, 0.181892, 0.062736]"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "overrides", "cycles", "rmse", "rrse"),
    [
        ("dinoSparseRing", [*DINO, "volume.voxel=0.002"], 2, 92.00, 0.4692),
        ("dinoSparseRing", [*DINO, "volume.voxel=0.0005"], 3, 86.40, 0.4406),
        (
            "templeSparseRing",
            [*TEMPLE, "volume.voxel=0.0005", "source.channel=blue", "solver.regularization=1"],
            5,
            16.15,
            0.4166,
        ),
    ],
    ids=["dino-2mm", "dino-0.5mm", "temple"],
)
def test_exact_rays_give_the_paper_s_fit(data, tmp_path, name, overrides, cycles, rmse, rrse):
    options = settings("solver.method=kaczmarz", "solver.projector=exact", *overrides)
    done = streamproc("reconstruct", data / "middlebury" / name, "--out", tmp_path, *options, timeout=3600)
    assert done.returncode == 0, done.stderr
    fits = read_summary(tmp_path / name)["cycles"]
    assert len(fits) == cycles
    assert fits[-1]["rrse"] == pytest.approx(rrse, abs=0.002)
    assert fits[-1]["rmse"] == pytest.approx(rmse, rel=0.005)
