"""Masked margins that are not where the configuration says."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from station import frame, toy_config
from streamproc import InputError, load_config
from support import run_pass

LAYOUT = "shape=[64, 96], active={rows=[0, 64], cols=[16, 80]}"
LAYOUT += ", masked=[{rows=[0, 64], cols=[0, 8]}, {rows=[0, 64], cols=[88, 96]}]"


@pytest.mark.parametrize(
    ("text", "overrides"),
    [
        ("[calibration]\nshape = [512, 640]", []),
        ("[calibration]\nshape = [512, 640]\nactive = { rows = [0, 512], cols = [64, 576] }", []),
        ("[calibration.sensors.q]\nshape = [512, 640]", []),
        ("", ["calibration.shape=[512, 640]"]),
    ],
)
def test_another_shape_is_refused_the_presets_margins(tmp_path, text, overrides):
    (tmp_path / "a.toml").write_text(f'extends = "airglow"\n{text}')
    with pytest.raises(InputError, match=r"masked would stay as they are for \[256, 320\]"):
        load_config(tmp_path / "a.toml", overrides)


def test_another_shape_with_its_own_regions_or_the_same_shape_is_taken():
    assert load_config("airglow", ["calibration.shape=[256, 320]"]).calibration.masked
    own = [
        "calibration.shape=[8, 8]",
        "calibration.masked=[]",
        "calibration.active={rows=[0, 8], cols=[0, 8]}",
    ]
    assert not load_config("airglow", own).calibration.masked


def warnings_for(seed, left, right, structure, flicker):
    """The margins get these shares of the light. The dark drifts and jumps, and lines share noise."""
    chance, frames = np.random.default_rng(seed), []
    sky = gaussian_filter(chance.normal(size=(300, 96)), 4)
    lit = np.concatenate([np.full(16, left), np.ones(64), np.full(16, right)])
    pattern = chance.normal(0, 20, (64, 96))
    for seq in range(33):
        scene = 500 * (1 + flicker * chance.normal() + structure * sky[5 * seq :][:64] / sky.std())
        dark = 300 + 5 * seq + chance.normal(0, 30) + chance.normal(0, 5, (64, 1)) + pattern
        image = (dark + lit * scene + chance.normal(0, 15, (64, 96))).astype(np.uint16)
        frames.append(frame(seq, image=image, calibrated=False))
    return run_pass(toy_config(f"calibration={{{LAYOUT}}}"), frames)[-1].warnings


@pytest.mark.parametrize(
    ("left", "right", "structure", "flicker", "where"),
    [
        (1, 1, 0.05, 0, "[0, 8]"),
        (0, 1, 0.05, 0, "[88, 96]"),
        (1, 1, 0, 0.1, "[0, 8]"),
        (0.5, 0.5, 0, 0.3, "[0, 8]"),
    ],
)
def test_masked_pixels_that_follow_the_scene_are_pointed_out(left, right, structure, flicker, where):
    (warning,) = warnings_for(1, left, right, structure, flicker)
    assert f"columns {where} follow the scene" in warning


@pytest.mark.parametrize(("structure", "flicker"), [(0.05, 0), (0, 0.1), (0.2, 0.2), (0, 0)])
def test_margins_that_are_dark_are_not(structure, flicker):
    assert not any(warnings_for(seed, 0, 0, structure, flicker) for seed in range(3))
