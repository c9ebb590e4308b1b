"""The shipped studies of the diffuse surface, beside the paper's findings."""

import numpy as np
import pytest

from streamproc.errors import InputError
from streamproc.models.diffuse_surface.adviser import Rig
from streamproc.studies.sweep import find_studies, load_sweep

PAPER_RMSE = {0: 3.15e-3, 30: 2.57e-4, 60: 1.32e-4}
SIZES = ["quick", pytest.param("full", marks=pytest.mark.slow)]


def first_scene(name, size, *overrides):
    """The result at each step of the sweep."""
    points = load_sweep(find_studies(name)[0], size, overrides).points
    return {next(iter(p.labels.values())): p.study.run(p.study.trials()[0]) for p in points}


@pytest.mark.parametrize("size", SIZES)
def test_admm_beats_back_projection_and_fails_only_at_a_blind_centre(size):
    results = first_scene("light-angle", size)
    for angle, paper in PAPER_RMSE.items():
        assert results[angle]["rmse"] < results[angle]["back_projection_rmse"] / 2
        assert size == "quick" or results[angle]["rmse"] < paper
    assert results[120]["rmse"] > 10 * results[60]["rmse"]
    assert results[120]["max_error"] > 0.1


@pytest.mark.slow
def test_raw_images_give_the_coverage_of_the_formulas():
    results = first_scene("light-angle-images", "full")
    # By the law of sines, leaving out exits beyond 85° hides as much surface as a wider view would.
    usable_arc_deg = 85 - np.degrees(np.arcsin(np.sin(np.radians(85)) * np.sin(np.radians(15))))
    for angle, result in results.items():
        assert result["coverage"] == pytest.approx(Rig(180 - 2 * usable_arc_deg, angle).coverage, abs=0.02)
        assert angle > 60 or result["rmse"] < result["back_projection_rmse"]


@pytest.mark.parametrize("size", SIZES)
def test_scattering_blurs_and_fades_the_rod(size):
    results = first_scene("interior-scattering", size)
    assert list(results) == [0, 1, 2, 3, 5]
    assert (np.diff([each["correlation"] for each in results.values()]) < 0).all()
    assert results[0]["contrast"] > 2 * results[1]["contrast"] > 2 * results[5]["contrast"]
    assert size == "quick" or results[0]["relative_error"] < 0.1


def test_the_projector_refuses_a_scene_that_the_formulas_do_not_cover():
    with pytest.raises(InputError, match="centred cylinder"):
        first_scene("light-angle", "quick", "simulator.shape=triangle")
