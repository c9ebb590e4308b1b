"""Views of a cumulus that SHDOM rendered, with droplets whose size varies and is not told to the model."""

import numpy as np
import pytest
import xarray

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
