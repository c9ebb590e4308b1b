import numpy as np
import pytest
from astropy.io import fits

from streamproc.calibration.building import Exposure, build_masters
from streamproc.calibration.calibrator import Calibrator
from streamproc.calibration.masters import Masters
from streamproc.cli.commands.calibrate import calibrate
from streamproc.cli.commands.simulate import simulate
from streamproc.errors import InputError
from support import simulated

SHAPE = (40, 48)
POOR_DETECTOR = [
    "simulator.bands=['p12', 'q']",
    "simulator.detector.response_spread=0.05",
    "simulator.detector.glow_e_s=400",
]


def ccd(exposure_s, light_dn_s, seed):
    """Bias 1000 plus the row, a dark rate of 2, a hot pixel, a dead one and a tilted response."""
    rows, cols = np.indices(SHAPE)
    rate, response = np.full(SHAPE, 2.0), 1.2 - 0.4 * cols / 47
    rate[4, 5], response[9, 9] = 200, 0.02
    noise = np.random.default_rng(seed).normal(0, 3, SHAPE)
    return np.rint(1000 + rows + exposure_s * (rate + light_dn_s * response) + noise).astype("u2")


def write_fits(path, exposure_s, light_dn_s=0, seed=0, **cards):
    unit = fits.PrimaryHDU(ccd(exposure_s, light_dn_s, seed))
    unit.header.update({"EXPTIME": exposure_s} | cards)
    unit.writeto(path)


def test_fits_files_give_the_detector_back(tmp_path):
    for seed, exposure_s in enumerate([0, 0, 0, 30, 100, 100]):
        write_fits(
            tmp_path / f"{seed}.FIT", exposure_s, 0, seed, IMAGETYP="Dark Frame" if exposure_s else "BIAS"
        )
    for seed, lamp in ((7, 8000), (8, 9000)):
        write_fits(tmp_path / f"Flat_{seed}.fits", 4, lamp, seed, IMAGETYP="Light Frame")
    calibrate(tmp_path / "new" / "ccd.nc", [tmp_path])
    masters, (rows, cols) = Masters.load(tmp_path / "new" / "ccd.nc"), np.indices(SHAPE)
    good = masters.bad == 0
    assert np.argwhere(~good).tolist() == [[4, 5], [9, 9]]
    np.testing.assert_allclose(masters.dark_dn, 1000 + rows, atol=8)
    np.testing.assert_allclose(masters.dark_rate_dn_s[good], 2, atol=0.15)
    np.testing.assert_allclose(masters.flat[good], (1.2 - 0.4 * cols / 47)[good], rtol=0.01)


@pytest.mark.parametrize("count", [2, 5])
def test_a_particle_hit_stays_out_of_the_dark(count):
    images = [ccd(0, 0, seed) for seed in range(count)]
    images[1][20, 20] += 3000
    masters = build_masters([Exposure.of("dark", image, None, 0, np.inf) for image in images], [])
    assert masters.dark_dn[20, 20] == pytest.approx(1020, abs=10)


def test_exposures_that_cannot_be_used_are_named(tmp_path):
    write_fits(tmp_path / "m31.fits", 4, 100)
    write_fits(tmp_path / "bias.fits", 0)
    write_fits(tmp_path / "unlit.fits", 0, seed=1)
    out, bias = tmp_path / "out.nc", [tmp_path / "bias.fits"]
    with pytest.raises(InputError, match=r"nothing says what .*m31.fits is: use --dark or --flat"):
        calibrate(out, [tmp_path / "m31.fits"])
    with pytest.raises(InputError, match="no dark or bias frames"):
        calibrate(out, flat=[tmp_path / "m31.fits"])
    with pytest.raises(InputError, match=r"unlit\.fits is too dark for a flat"):
        calibrate(out, bias, flat=[tmp_path / "unlit.fits"])
    with pytest.raises(InputError, match="never overwritten"):
        calibrate(tmp_path / "m31.fits", bias)
    assert not out.exists()


def test_a_jittering_exposure_is_one_exposure():
    darks = [Exposure.of("dark", ccd(10, 0, n), None, 10 + 0.001 * n, np.inf) for n in range(6)]
    masters = build_masters(darks, [])
    assert masters.dark_rate_dn_s is None
    np.testing.assert_allclose(masters.dark_dn[20], 1040, atol=6)


def test_compressed_files_and_a_bias_without_an_exposure(tmp_path):
    fits.PrimaryHDU(ccd(0, 0, 0)).writeto(tmp_path / "bias.fits")
    write_fits(tmp_path / "dark.fits.gz", 100, seed=1)
    calibrate(tmp_path / "ccd.nc", [tmp_path])
    assert np.median(Masters.load(tmp_path / "ccd.nc").dark_rate_dn_s) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("value", [-5, "nan", "soon", True])
def test_an_impossible_exposure_is_refused(tmp_path, value):
    write_fits(tmp_path / "dark.fits", 4, EXPTIME=value)
    with pytest.raises(InputError, match="does not give its exposure in seconds"):
        calibrate(tmp_path / "ccd.nc", [tmp_path])


@pytest.mark.parametrize(
    ("folder", "label", "cause"),
    [("darks_and_flats", "", "nothing says what"), ("dark_site", "Light Frame", "no dark or bias frames")],
)
def test_a_folder_s_name_does_not_make_a_lit_frame_a_dark(tmp_path, folder, label, cause):
    (tmp_path / folder).mkdir()
    write_fits(tmp_path / folder / "1.fits", 4, 8000, IMAGETYP=label)
    with pytest.raises(InputError, match=cause):
        calibrate(tmp_path / "ccd.nc", [tmp_path])


def night(folder, **cards):
    write_fits(folder / "1.fits", 0, IMAGETYP="Bias Frame", EXPTIME=-1, FILTER="B", **cards)
    write_fits(folder / "2.fits", 100, seed=1, IMAGETYP="Dark Frame", FILTER="V", **cards)
    write_fits(folder / "3.fits", 4, 8000, 2, IMAGETYP="Flat Field", FILTER="R", **cards)


def assert_is_the_ccd(path):
    masters = Masters.load(path)
    assert np.median(masters.dark_dn[20]) == pytest.approx(1020, abs=2)
    assert np.median(masters.dark_rate_dn_s) == pytest.approx(2, abs=0.01)
    np.testing.assert_allclose(masters.flat[20], 1.2 - 0.4 * np.arange(48) / 47, rtol=0.01)


def test_the_rest_of_a_night_is_skipped_and_counted(tmp_path, capsys):
    night(tmp_path)
    write_fits(tmp_path / "dark_nebula_1.fits", 100, 50, IMAGETYP="LIGHT", GAIN=7)
    write_fits(tmp_path / "Light_Dark_Shark.fits", 100, 50)
    fits.writeto(tmp_path / "stack.fits", np.zeros((5, 6, 7)), fits.Header({"OBSTYPE": "object"}))
    write_fits(tmp_path / "4.fits", 1, 50, IMAGETYP="FOCUS")
    write_fits(tmp_path / "masterDark.fits", 100, 50, IMAGETYP="Master Dark")
    write_fits(tmp_path / "5.fits", 4, 0, IMAGETYP="FLAT")
    fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1])]).writeto(tmp_path / "stars.fits")
    calibrate(tmp_path / "ccd.nc", [tmp_path])
    assert_is_the_ccd(tmp_path / "ccd.nc")
    said = capsys.readouterr().out
    for words in ("3 light frames", "1 focus", "1 master", "1 imageless", "too dark", "2 darks and 1 flats"):
        assert words in said


@pytest.mark.parametrize(
    ("ours", "other", "choice"),
    [
        ({}, {"IMAGETYP": "Flat", "FILTER": "r"}, "filter=R"),
        ({"GAIN": 100.0}, {"IMAGETYP": "Dark", "GAIN": 200}, "gain=100"),
        ({"GAIN": 100, "OFFSET": 10}, {"IMAGETYP": "Bias", "GAIN": 100, "OFFSET": 50}, "offset=10"),
        ({"CCDSUM": "1 1"}, {"IMAGETYP": "Flat", "XBINNING": 2, "YBINNING": 2}, "binning=1"),
        ({"SET-TEMP": -10}, {"IMAGETYP": "Dark", "SET-TEMP": -20}, "temperature=-10"),
    ],
)
def test_exposures_with_other_settings_are_never_merged(tmp_path, ours, other, choice):
    night(tmp_path, **ours)
    fits.writeto(tmp_path / "4.fits", ccd(4, 3000, 3)[:, ::-1], fits.Header({"EXPTIME": 4} | other))
    with pytest.raises(InputError, match=rf"differ in {choice.split('=')[0]}.*4\.fits.*--select"):
        calibrate(tmp_path / "ccd.nc", [tmp_path])
    with pytest.raises(InputError, match="no dark or flat has"):
        calibrate(tmp_path / "ccd.nc", [tmp_path], select=[choice + "7"])
    calibrate(tmp_path / "ccd.nc", [tmp_path], select=[choice])
    assert_is_the_ccd(tmp_path / "ccd.nc")


def test_two_names_of_one_camera(tmp_path):
    night(tmp_path, INSTRUME="Cam 1600")
    write_fits(tmp_path / "4.fits", 0, seed=3, IMAGETYP="Bias", INSTRUME="CCD Cam 1600")
    with pytest.raises(InputError, match="--select camera=any"):
        calibrate(tmp_path / "ccd.nc", [tmp_path])
    calibrate(tmp_path / "ccd.nc", [tmp_path], select=["camera=any"])
    assert_is_the_ccd(tmp_path / "ccd.nc")


def test_an_option_relabels_a_file_of_the_night(tmp_path, capsys):
    night(tmp_path)
    write_fits(tmp_path / "4.fits", 4, 7000)
    calibrate(tmp_path / "ccd.nc", [tmp_path], flat=[tmp_path / "3.fits", tmp_path / "4.fits"])
    assert "2 darks and 2 flats" in capsys.readouterr().out


def test_recorded_darks_and_flats_take_a_poor_detector_s_pattern_out(tmp_path):
    for target in ("dark", "flat"):
        simulate(
            "airglow",
            record=tmp_path / f"{target}s.mcap",
            frames=30 if target == "dark" else 6,
            overrides=[*POOR_DETECTOR, f"simulator.target={target}"],
        )
    with pytest.raises(InputError, match="hold p12, q: choose one with --sensor"):
        calibrate(tmp_path / "p12.nc", [tmp_path / "flats.mcap"])
    calibrate(tmp_path / "p12.nc", [tmp_path], sensor="p12", config="airglow")
    config, scenario = simulated("airglow", *POOR_DETECTOR, "simulator.detector.noise=false")
    errors = []
    for file in (None, tmp_path / "p12.nc"):
        view = Calibrator(config.calibration.model_copy(update={"file": file}))(scenario.frames(0)[0])
        errors.append(np.std((view.radiance / scenario.render("p12", 0))[view.valid]))
    assert errors[0] > 0.05
    assert errors[1] < 0.025


def test_a_real_ccd(data, tmp_path):
    """Each product is checked on a frame that it was not made from."""
    files = sorted((data / "fits").iterdir())
    dark_60_s, second_flat = (
        next(f for f in files if key in f.name) for key in ("expos60s", "23s-Neg5-Vis.00000001")
    )
    calibrate(tmp_path / "ccd.nc", [each for each in files if each not in (dark_60_s, second_flat)])
    masters = Masters.load(tmp_path / "ccd.nc")
    good = masters.bad == 0
    assert good.mean() > 0.99
    left = fits.getdata(dark_60_s) - masters.dark_dn - 60 * masters.dark_rate_dn_s
    assert abs(np.median(left)) < 3
    assert left[good].std() < 0.6 * fits.getdata(dark_60_s)[good].std()
    light = fits.getdata(second_flat) - masters.dark_dn - 23 * masters.dark_rate_dn_s
    assert (light / masters.flat)[good].std() < 0.5 * light[good].std()
