import tracemalloc

import numpy as np
import pytest
from scipy import ndimage, special, stats

from streamproc.quality import merit
from streamproc.quality.estimate import Estimate
from streamproc.quality.observers import Hotelling, Scanning, gabor_channels, ring_mask


def lumpy(random, count, side):
    return 5 + 20 * ndimage.gaussian_filter(random.normal(size=(count, side, side)), (0, 4, 4), mode="wrap")


def waves(random, count, side, wavelength):
    rows, cols = np.indices((side, side))
    turn, phase = random.uniform(0, 2 * np.pi, (2, count, 1, 1))
    return np.cos(2 * np.pi * (rows * np.cos(turn) + cols * np.sin(turn)) / wavelength + phase)


@pytest.fixture
def small():
    random = np.random.default_rng(0)
    backgrounds, noise = lumpy(random, 20, 8), random.uniform(0.1, 1, (8, 8))
    covariance = np.diag(noise.ravel()) + np.cov(backgrounds.reshape(20, -1).T, bias=True)
    return Hotelling(backgrounds, noise), covariance, backgrounds.mean(axis=0), random.normal(size=(5, 8, 8))


def test_the_lemma_equals_a_dense_inverse(small):
    observer, covariance, _, images = small
    expected = images.reshape(5, -1) @ np.linalg.inv(covariance)
    np.testing.assert_allclose(observer.solve(images).reshape(5, -1), expected, atol=1e-10)


def test_the_statistics_follow_their_formulas(small):
    observer, covariance, mean, images = small
    inverse, signal, centred = np.linalg.inv(covariance), images[0].ravel(), (images - mean).reshape(5, -1)
    known = centred @ inverse @ signal / np.sqrt(signal @ inverse @ signal)
    np.testing.assert_allclose(observer.known_signal(images, images[[0] * 5]), known)
    np.testing.assert_allclose(observer.channelised(images, images[0], np.eye(64).reshape(64, 8, 8)), known)
    steps = np.hypot(*np.meshgrid(*[np.fft.fftfreq(8) * 8] * 2))
    moduli = np.abs(np.fft.fft2((centred @ inverse).reshape(5, 8, 8)))
    np.testing.assert_allclose(observer.ring(images, 4), moduli[:, abs(steps - 2) <= 0.75].sum(axis=1))


def test_no_pixels_by_pixels_matrix_is_formed():
    backgrounds = np.random.default_rng(0).normal(size=(10, 256, 256))
    tracemalloc.start()
    Hotelling(backgrounds, 1.0).ring(backgrounds[:2], 40)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * backgrounds.nbytes


def test_a_known_signal_in_white_noise_has_the_textbook_detectability():
    random, signal = np.random.default_rng(1), np.full((1, 4, 4), 1.0)
    observer, images = Hotelling(np.zeros((2, 4, 4)), 4.0), 2 * random.normal(size=(2, 1000, 4, 4))
    absent, present = (observer.known_signal(g, signal[[0] * 1000]) for g in (images[0], images[1] + signal))
    snr, area = merit.snr_t(absent, present), merit.auc(absent, present)
    assert snr.low < 2 < snr.high < snr.low + 0.3
    assert area.low < special.ndtr(2 / 2**0.5) < area.high


def test_every_observer_finds_a_wave_that_the_background_hides():
    random = np.random.default_rng(2)
    training, noises = lumpy(random, 150, 32), 0.3 * random.normal(size=(3, 60, 32, 32))
    signals = waves(random, 60, 32, 6)
    absent, present = lumpy(random, 60, 32) + noises[0], lumpy(random, 60, 32) + noises[1] + 0.2 * signals
    hotelling, scanning = Hotelling(training, 0.09), Scanning(training, noises[2])
    for observe in (hotelling.ring, scanning):
        assert merit.snr_t(observe(absent, 6), observe(present, 6)).value > 2.5
        assert abs(merit.snr_t(observe(absent, 3), observe(present, 3)).value) < 0.6
    signal = np.cos(2 * np.pi * np.indices((32, 32))[0] / 6)
    channels = gabor_channels((32, 32), np.array([1 / 6, 0]))
    seen = (hotelling.channelised(g, signal, channels) for g in (absent, absent + 0.2 * signal))
    # Without a background the best is 0.2 · √(1024 / 2) / 0.3 = 15.
    assert 8 < merit.snr_t(*seen).value < 15


def test_the_ring_has_no_gap():
    ring, turns = ring_mask((40, 40), 7.3), np.linspace(0, 2 * np.pi, 500)
    assert ring[tuple(np.rint(40 / 7.3 * np.array([np.cos(turns), np.sin(turns)])).astype(int))].all()


def test_figures_of_merit_by_hand():
    absent, present = np.array([0.0, 1, 2, 1]), np.array([2.0, 4, 6, 4])
    assert merit.snr_t(absent, present).value == pytest.approx(3 / np.sqrt((2 / 3 + 8 / 3) / 2))
    false, true = merit.roc(absent, present)
    area = stats.mannwhitneyu(present, absent).statistic / 16
    assert merit.auc(absent, present).value == np.trapezoid(true, false) == area
    assert merit.auc(absent, present + 1).low < 0.5
    errors = merit.estimation_errors(np.array([3.0, 5, 3, 5]), 2.0)
    assert [errors[name].value for name in ("bias", "variance", "emse")] == [2, 1, 5]
    curve = [Estimate(5.0), Estimate(1.0)]
    assert [merit.amplitude_reaching(goal, [3, 1], curve).value for goal in (0.5, 2, 6)] == [0.5, 1.5, np.inf]


def test_the_interval_of_snr_t_covers_the_truth():
    draws = np.random.default_rng(3).normal(size=(200, 2, 30))
    intervals = [merit.snr_t(absent, present + 2) for absent, present in draws]
    assert 0.88 <= np.mean([each.low < 2 < each.high for each in intervals]) <= 0.99


def test_intervals_agree_with_scipy():
    share, exact = Estimate.of_share(3, 200), stats.binomtest(3, 200).proportion_ci()
    assert (share.low, share.high) == pytest.approx(exact)
    mean = Estimate.of_mean([1, 2, 4, 8])
    assert (mean.low, mean.high) == pytest.approx(stats.ttest_1samp([1, 2, 4, 8], 0).confidence_interval())


def test_alarms_that_cluster_in_one_scene_widen_the_interval():
    clustered = merit.share_by_scene([np.arange(50) < (40 if scene == 0 else 0) for scene in range(20)])
    assert clustered.value == 0.04
    assert clustered.high > 1.5 * Estimate.of_share(40, 1000).high
