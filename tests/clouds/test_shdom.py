"""Views of a cumulus that SHDOM rendered, with droplets whose size varies and is not told to the model."""

import numpy as np
import pytest
import tifffile
import xarray
from typer.testing import CliRunner

from streamproc.cli.main import app
from streamproc.config.load import load_config
from streamproc.datasets.sources import open_data_set
from support import run_pass


@pytest.mark.slow
def test_the_defaults_recover_the_cloud(data):
    folder = data / "clouds" / "shdom-views"
    config = load_config(folder / "scene.toml")
    *_, volume, summary = run_pass(config, open_data_set(folder, config.source), rolling=False)
    truth = xarray.load_dataset(folder / "truth.nc").extinction.to_numpy()
    error, missing = np.abs(volume.data - truth).sum() / truth.sum(), 1 - volume.data.sum() / truth.sum()
    print(f"ε {error:.3f}, δ {missing:.3f}")
    assert error <= 0.28 and abs(missing) < 0.12
    assert summary.findings["unconverged_solves"] == 0


def test_render_gives_the_views_from_the_true_extinction(data, tmp_path):
    folder = data / "clouds" / "shdom-views"
    options = ["--mode", "sunlit", "--config", folder / "scene.toml", "--set", "model.surface_albedo=0.05"]
    arguments = ["render", folder / "truth.nc", *options, "--source", folder, "--out", tmp_path / "v.tif"]
    assert CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).exit_code == 0
    ours = np.array([tifffile.imread(path) for path in sorted(tmp_path.glob("v-*.tif"))])
    theirs = np.array([tifffile.imread(folder / f"{number}.tif") for number in range(9)])
    np.testing.assert_allclose(ours.mean(axis=(1, 2)), theirs.mean(axis=(1, 2)), rtol=0.06)
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.98
