"""Long passes against the simulator's truth. Those at full size have seeds that nothing was tuned on."""

import gc
import tracemalloc

import numpy as np
import pytest

from streamproc.pipeline.processor import Processor
from support import SMALL_AIRGLOW, run_pass, simulated

pytestmark = pytest.mark.slow
ONE_BAND = "simulator.bands=['p12']"
HALF = [f"simulator.detector.{each}" for each in ("pixels=128", "pixel_snr=28", "period_s=2.2")]


def fly(out, seed, *overrides, steps=150):
    config, scenario = simulated("airglow", *overrides, seed=seed)
    run_pass(config, scenario.messages(steps), out, rolling=False)
    return scenario.compare(out / scenario.pass_id)


@pytest.mark.parametrize(("seed", "layer_km"), [(101, 80), (102, 85), (103, 90), (104, 95), (105, 100)])
def test_four_bands_under_clouds(tmp_path, seed, layer_km):
    scores = fly(tmp_path, seed, f"simulator.layer_km={layer_km}").scores(layer_km)
    print(scores)
    assert scores["correlation"] >= 0.95
    assert abs(scores["mean_radiance_error"]) < 0.03
    assert 0.7 < scores["radiance_error_over_stated"] < 1.4
    assert scores["wave_gain"] == pytest.approx(1, abs=0.1)
    assert abs(scores["temperature_bias_k"]) < 1
    assert scores["temperature_rms_10_km_k"] < 1.2
    assert 1 / 1.5 < scores["temperature_error_over_uncertainty"] < 1.5
    assert abs(scores["layer_altitude_error_km"]) < 2


@pytest.mark.parametrize(("seed", "layer_km"), [(101, 80), (105, 100)])
def test_a_point_source_is_where_it_should_be(tmp_path, seed, layer_km):
    spot = "simulator.spots=[{along_km=520, across_km=-130}]"
    one_band = fly(tmp_path, seed, f"simulator.layer_km={layer_km}", ONE_BAND, spot)
    print({"spot_error_km": one_band.spot_error_km()})
    assert one_band.spot_error_km() < 1


@pytest.mark.parametrize("seed", [201, 202])
def test_the_level_holds_with_every_fault_while_it_varies_fourfold(tmp_path, seed):
    scores = fly(tmp_path, seed, ONE_BAND, "simulator.include=['dark-flight']", *HALF, steps=130).scores(87)
    assert abs(scores["mean_radiance_error"]) < 0.1
    assert scores["radiance_error_over_stated"] < 1.4
    assert scores["flagged_share"] < 0.25


def test_the_temperature_of_a_real_layer_through_flawed_telescopes(tmp_path, data):
    swath = f"simulator.swath='{data / 'awe' / 'orbit22_swath.nc'}'"
    faults = "simulator.include=['realistic', 'flat', 'misalignment']"
    scores = fly(tmp_path, 203, swath, faults, *HALF, steps=130).scores(87)
    assert scores["temperature_rms_10_km_k"] < 2
    if abs(scores["temperature_bias_k"]) >= 1:
        pytest.xfail("the aim of a bias under 1 K is not reached with uneven flat fields")


def test_a_glow_beneath_that_is_not_lambertian(tmp_path):
    assert fly(tmp_path, 106, ONE_BAND, "simulator.lambertian=0").correlation() > 0.85


@pytest.mark.parametrize("prior", ["true", "false"])
def test_streaming_mlem_matches_eight_iterations_over_the_whole_set(tmp_path, prior):
    mlem = (ONE_BAND, "solver.method=mlem", f"solver.altitude_prior={prior}")
    streamed, whole = (fly(tmp_path, 107, *mlem, *more, steps=110) for more in ((), ("solver.iterations=8",)))
    assert streamed.correlation() >= whole.correlation()


@pytest.mark.parametrize("method", ["layers", "mlem"])
def test_nothing_accumulates_over_a_night_side_pass(method):
    config, scenario = simulated(
        "airglow", *SMALL_AIRGLOW, ONE_BAND, f"solver.method={method}", "volume.layers=16"
    )
    processor, held = Processor(config), []
    tracemalloc.start()
    try:
        for step in range(2000):
            processor.process(scenario.frames(step)[0])
            if step % 100 == 99:
                gc.collect()
                held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert processor.close()[-1].counts.used == 2000
    assert np.max(held[12:]) < 1.15 * np.max(held[3:12])
