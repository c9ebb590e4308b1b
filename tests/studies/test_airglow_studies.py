import numpy as np
import pytest

from streamproc.config.detection import DetectionConfig
from streamproc.detection.watch import WaveFinder
from streamproc.studies.runner import Runner
from streamproc.studies.shapes import chords_of_ball, chords_of_box
from streamproc.studies.sweep import load_sweep, shipped_studies
from streamproc_sim.airglow.scenario import Airglow

TWO_METHODS = 'sweep.method=[{name="mlem"}, {name="layers", solver.method="layers"}]'


def point(name, *overrides, size="quick", **options):
    return load_sweep(shipped_studies()[name], size, overrides, **options).points[0].study


def rows_of(name, out, *overrides):
    sweep, runner = load_sweep(shipped_studies()[name], "quick", overrides), Runner(out)
    runner.run([sweep])
    return runner.report(sweep)


def summary(study):
    return study.summarise([{k: np.asarray(v) for k, v in study.run(t).items()} for t in study.trials()])


def test_training_and_test_scenes_never_overlap():
    trials = point("pointing", size="full").trials()
    training, test = ({trial.seed for trial in share} for share in (trials[:303], trials[303:]))
    assert (len(training), len(test), len(training | test)) == (300, 250, 550)
    assert not any(trial.config.simulator["detector"].get("noise", True) for trial in trials[:300])
    assert not (training | test) & {trial.seed for trial in point("pointing", size="full", seed=1).trials()}


def test_an_amplitude_in_kelvin_is_that_of_the_scene_s_temperature():
    trial = point("pointing", "simulator.lumpiness=0").trials()[-1]
    x_km, y_km = np.random.default_rng(0).uniform(0, 500, (2, 2000))
    assert np.ptp(Airglow(trial.config, trial.seed).scene.temperature_k(x_km, y_km, 0.0)) == pytest.approx(
        4, rel=0.02
    )


def test_the_true_layer_gives_the_wave_s_amplitude_back():
    tiny = [
        "options.backgrounds=3",
        "options.sets=1",
        "options.scenes_per_set=3",
        "simulator.lumpiness=0.001",
    ]
    rows = summary(point("methods", *tiny, "simulator.clouds=[]", "options.amplitudes_k=[2, 5]"))
    assert len(rows) == 8
    for row in rows:
        assert row["auc"].value == 1
        assert abs(row["bias_k"].value) < 0.06 * row["amplitude_k"]


@pytest.mark.parametrize(("method", "count"), [("mlem", 1), ("layers", 3)])
def test_only_a_linear_method_has_its_amplitudes_scaled_from_one(method, count):
    trials = point("pointing", f"solver.method={method}", "options.amplitudes_k=[1, 2, 10]").trials()
    assert len({wave["amplitude"] for trial in trials for wave in trial.config.simulator["waves"]}) == count


@pytest.mark.slow
def test_the_change_that_a_wave_makes_scales_with_its_amplitude():
    study = point("pointing", "solver.method=mlem", "options.amplitudes_k=[0.5, 2, 10]", size="full")
    study.options = study.options.model_copy(update={"binning": 4, "thinning": 4})
    none, *waves = (study.run(trial)["image"] for trial in study.trials()[303::250])
    changes = [(image - none) / k for image, k in zip(waves, (0.5, 2, 10), strict=True)]
    for other in changes[::2]:
        assert np.linalg.norm(other - changes[1]) < 0.1 * np.linalg.norm(changes[1])


def test_chords_by_hand():
    origin, directions = np.array([0.0, 0, -4]), np.array([[0, 0, 1], [0.6, 0, 0.8], [0.28, 0, 0.96]])
    assert chords_of_box(origin, directions, 1.0) == pytest.approx([2, 0, 1 / 0.28 - 3 / 0.96])
    assert chords_of_ball(origin, directions, 2.6) == pytest.approx([5.2, 2, 2 * np.sqrt(2.6**2 - 1.12**2)])


def test_exact_rays_match_the_cube_at_every_angle():
    rows = summary(
        point("projector-accuracy", "options.voxels=8", "options.pixels=16", "options.step_deg=15")
    )
    assert [row["angle_deg"] for row in rows] == list(range(0, 91, 15))
    assert max(row["error"].value for row in rows) < 1e-5


def test_boxes_far_apart_are_resolved():
    wide = ["options.binning=4", "options.thinning=8", "options.gap_km=50", "options.brightness=10"]
    (row,) = summary(point("altitude-resolution", *wide, "options.repeats=1"))
    assert row["dip"].value > 0.5


@pytest.mark.slow
def test_the_default_is_twice_as_good_as_eight_iterations_of_mlem(tmp_path):
    rows = rows_of("methods", tmp_path, TWO_METHODS, "options.amplitudes_k=[2]", 'options.observers=["ring"]')
    assert rows[1]["snr_t_ratio"].value >= 2


@pytest.mark.slow
def test_a_study_trains_a_background_that_detection_loads(tmp_path):
    everything, *_ = rows_of("false-alarms", tmp_path, "options.repeats=6")
    assert everything["count"].value > 300
    assert everything["p_below_0_01"].low < 0.03
    assert 0.03 < everything["p_below_0_1"].value < 0.3
    WaveFinder(DetectionConfig(background=tmp_path / "false-alarms-quick" / "result.background.npz"))


@pytest.mark.slow
def test_false_alarms_with_the_instruments_faults_are_neither_too_many_nor_too_few(tmp_path):
    small = ["options.binning=4", "options.thinning=4", "options.repeats=10"]
    rows = rows_of("packet-false-alarms", tmp_path, *small)
    print(rows)
    assert [row["search"] for row in rows] == ["packet", "wave"]
    for row in rows:
        assert row["reports"].value >= 170
        assert 0.02 <= row["p_below_0_1"].value <= 0.2
    # One search alone expects two alarms, which is too few to hold a lower limit.
    assert 0.003 <= np.mean([row["p_below_0_01"].value for row in rows]) <= 0.03


@pytest.mark.slow
def test_a_two_percent_wave_is_found_under_clouds(tmp_path):
    final = rows_of("live-waves", tmp_path, "options.wavelength_km=100", "options.repeats=10")[2]
    assert final["found"].value >= 0.85
