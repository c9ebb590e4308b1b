import csv

import numpy as np
import PIL.Image
import pytest

from image_sets import BOX, photograph, ring, table
from streamproc.errors import InputError
from streamproc.studies.runner import Runner
from streamproc.studies.sweep import find_studies, load_sweep


def study(folder, *overrides):
    settings = [
        f"options.source={folder}",
        *BOX[:2],
        "volume.voxel=0.2",
        "solver.projector=exact",
        *overrides,
    ]
    sweep, runner = (
        load_sweep(find_studies("cross-validation")[0], overrides=settings),
        Runner(folder / "out"),
    )
    runner.run([sweep], workers=1)
    rows = runner.report(sweep)
    files = sorted(runner.folder(sweep).glob("*-folds.csv"))
    return rows, [list(csv.DictReader(path.read_text().splitlines())) for path in files]


def test_a_sweep_holds_every_view_out_once_and_finds_the_better_setting(tmp_path):
    table(tmp_path, ring(7))
    (good, stiff), folds = study(tmp_path, "options.folds=3", "sweep.solver.regularization=[1, 1000]")
    held_out = [[fold["held_out"] for fold in point] for point in folds]
    assert held_out[0] == held_out[1] and sorted(" ".join(held_out[0]).split()) == list("0123456")
    assert good["training_rrse"].value < good["rrse"].value < stiff["rrse"].value
    each = [float(fold["rmse"]) for fold in folds[0]]
    assert (good["rmse"].value, good["rmse"].spread) == pytest.approx(
        (np.mean(each), np.std(each, ddof=1)), 1e-3
    )


def test_no_colour_of_a_held_out_view_is_trained_on(tmp_path):
    """The other views are black, so the prediction must be too."""
    table(tmp_path, cameras := ring(3))
    for index in (1, 2):
        PIL.Image.fromarray(
            np.eye(30, 40, dtype="u1")[..., None].repeat(3, 2) * (np.arange(40) == 0)[:, None]
        ).save(tmp_path / f"{index}.png")
    (row,), _ = study(tmp_path, "options.held_out=[[0]]", "source.channel=each")
    photo = photograph(cameras[0]).astype(float)
    assert row["rmse"].value == pytest.approx(np.sqrt(np.mean(photo**2)), rel=1e-3)
    assert row["rrse"].value == pytest.approx(np.sqrt(np.mean(photo**2)) / photo.std(), rel=1e-3)


@pytest.mark.parametrize(
    "override", ["options.folds=4", "options.held_out=[[3]]", "options.held_out=[[0, 1, 2]]"]
)
def test_folds_that_cannot_be(tmp_path, override):
    table(tmp_path, ring(3))
    with pytest.raises(InputError, match="views"):
        study(tmp_path, override)
