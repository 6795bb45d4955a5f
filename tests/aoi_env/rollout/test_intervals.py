import numpy as np
import pytest
from scipy import stats

from aoi_env.rollout.measuring.intervals import copies_move_together, drift, ratio_of, student_factor

TRIALS = 400


def run(generator, periods=16, copies=64, shared=0.0, own=0.0, trend=0.0):
    """Amounts and times whose true ratio is 2. Noise may be `shared` by a period's copies, or a copy's `own`."""
    times = generator.gamma(4, size=(periods, copies))
    rates = 2 + shared * generator.normal(size=(periods, 1)) + own * generator.normal(size=copies)
    rates = rates + trend * np.linspace(-1, 1, periods)[:, None]
    return rates * times + generator.normal(size=times.shape), times


def test_the_ratio_is_total_over_total_and_its_interval_is_students():
    amounts = np.random.default_rng(0).normal(5, 1, (1, 40)).repeat(2, axis=0)
    ratio = ratio_of(amounts, np.ones_like(amounts))
    low, high = stats.ttest_1samp(amounts[0], 0).confidence_interval()
    assert (ratio.value, ratio.ci95) == pytest.approx((amounts.mean(), (high - low) / 2))
    assert ratio_of(np.array([[1.0], [9.0]]), np.array([[1.0], [3.0]])).value == 2.5
    assert student_factor(10) == pytest.approx(2.228, abs=1e-3)


@pytest.mark.parametrize("noise", [{}, {"shared": 0.3}, {"own": 0.3}, {"copies": 1, "periods": 32}], ids=str)
def test_the_interval_covers_the_truth_about_95_times_in_100(noise):
    generator = np.random.default_rng(0)
    ratios = [ratio_of(*run(generator, **noise)) for _ in range(TRIALS)]
    assert 0.92 < np.mean([abs(ratio.value - 2) <= ratio.ci95 for ratio in ratios]) < 0.99


@pytest.mark.parametrize(("detector", "cause"), [(copies_move_together, {"shared": 0.2}), (drift, {"trend": 0.3})])
def test_a_cause_is_seen_and_chance_is_hardly_ever_taken_for_it(detector, cause):
    generator = np.random.default_rng(0)
    assert sum(bool(detector(*run(generator))) for _ in range(TRIALS)) <= 3
    assert sum(bool(detector(*run(generator, **cause))) for _ in range(TRIALS)) >= 0.95 * TRIALS


def test_a_run_without_noise_shows_neither():
    times = np.random.default_rng(0).gamma(4, size=(16, 8))
    assert not copies_move_together(0.1 * times, times) and drift(0.1 * times, times) is None
