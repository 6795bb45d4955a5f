"""The report's figures over seeds: the interquartile mean, and which methods can be told from the best."""

import math

import numpy as np
import pytest
from scipy import stats

from aoi_cli.report.overview import _weights, interquartile_mean, marks


@pytest.mark.parametrize("scenarios", [1, 2, 3, 6])
@pytest.mark.parametrize("seeds", [1, 2, 3, 5, 10])
def test_with_equal_counts_of_seeds_the_interquartile_mean_is_scipys_trimmed_mean(scenarios, seeds):
    gaps = np.random.default_rng(seeds).lognormal(size=(7, scenarios * seeds))
    weights = _weights([[0.0] * seeds] * scenarios)
    assert interquartile_mean(gaps, weights) == pytest.approx(stats.trim_mean(gaps, 0.25, axis=1), rel=1e-12)


def test_a_scenario_counts_alike_however_many_seeds_it_has():
    scenarios = [[1.0] * 6, [3.0] * 2]
    assert interquartile_mean(np.concatenate(scenarios), _weights(scenarios)) == pytest.approx(2)


@pytest.mark.parametrize(("gaps", "mean"), [([1, 2, 4, math.inf], 3), ([1, 2, math.inf], math.inf)])
def test_an_infinite_gap_counts_only_if_it_is_not_cut(gaps, mean):
    assert interquartile_mean(np.array(gaps), _weights([gaps])) == mean


def test_the_lowest_median_is_best_and_only_those_whose_seeds_mingle_with_its_own_are_tied():
    best, near, far = [1.0, 1.1, 1.2, 1.3, 1.4], [1.05, 1.15, 1.25, 1.35, 1.45], [2.0, 2.1, 2.2, 2.3, 90.0]
    assert marks([(far, 0.01), (best, 0.01), (near, 0.01)]) == ["", "best", "tied"]


@pytest.mark.parametrize(("ci95", "mark"), [(0.05, ""), (0.1, "tied")])
def test_single_scores_are_told_apart_by_their_own_intervals(ci95, mark):
    """Their difference of 0.1 has the half-width ci95 × √2."""
    assert marks([([1.0], ci95), ([1.1], ci95)]) == ["best", mark]


def test_one_diverged_seed_of_the_best_method_does_not_tie_a_method_that_another_clearly_beats():
    shaky, steady, poor = [2.1, 2.2, 2.3, 2.4, math.inf], [2.6, 2.7, 2.8, 2.9, 3.0], [18, 18.5, 19, 19.5, 20]
    assert marks([(shaky, 0.3), (steady, 0.3), (poor, 0.3)]) == ["best", "tied", ""]


def test_a_gap_that_is_infinite_or_unknown_is_never_marked():
    assert marks([([math.inf], math.nan), ([math.nan, 0.0], 1.0), ([5.0], 0.0)]) == ["", "", "best"]
    assert marks([([math.inf], math.nan)]) == [""]
