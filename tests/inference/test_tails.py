import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from fidsurv import SamplingWarning
from fidsurv._inference import confidence
from fidsurv._inference.chains.distribution import Empirical, Tails, mean_covariance

DRAWS = np.arange(1.0, 200)[:, None]
RANKS = Empirical(DRAWS, DRAWS, n_chains=1)


def limits(*arguments):
    return [limit.value for limit in confidence.limits(RANKS, *arguments)]


def test_limits_are_order_statistics_that_agree_with_the_p_value():
    assert (
        limits(0.05) == [5, 195] and limits(0.05, "less") == [-np.inf, 190] and limits(0.05, "greater") == [10, np.inf]
    )
    assert_array_equal(Tails(DRAWS, DRAWS).limits(0.05), [[5, 195]])
    assert_allclose([confidence.p_value(RANKS, null).value for null in (0, 4.5, 5, 100)], [0.01, 0.05, 0.06, 1])
    assert_allclose([confidence.p_value(RANKS, 0, side).value for side in ("greater", "less")], [1 / 200, 1])
    assert confidence.p_value(RANKS, 0).is_bound and not confidence.p_value(RANKS, 1).is_bound


def test_a_level_beyond_the_draws_leaves_the_interval_open():
    with pytest.warns(SamplingWarning, match="n_draws"):
        assert limits(0.001) == [-np.inf, np.inf]


def test_band_for_independent_quantities():
    # Five independent uniforms all lie in (q, 1 - q) with chance (1 - 2q)^5.
    draws = np.random.default_rng(0).random((40000, 5))
    q = (1 - 0.95 ** (1 / 5)) / 2
    assert_allclose(Tails(draws, draws).band(0.05), [[q, 1 - q]] * 5, atol=4.4 * np.sqrt(q / 40000))


def test_the_error_of_a_p_value_allows_for_its_cap():
    class Tail:
        def tail(self, value, side):
            return confidence.Estimate(value, 0.01)

    noise = np.random.default_rng(0).normal(0, 0.01, 400_000)
    for value in (0.4, 0.49, 0.51):
        assert confidence.p_value(Tail(), value).error == pytest.approx(
            np.minimum(2 * (value + noise), 1).std(), rel=0.02
        )


def test_a_negative_multiple_swaps_the_limits_and_scales_their_errors():
    low, high = confidence.limits(RANKS, 0.1)
    moved = confidence.Affine(RANKS, factor=-3, shift=1)
    assert_allclose(confidence.limits(moved, 0.1), [(1 - 3 * one.value, 3 * one.error, 0) for one in (high, low)])
    assert confidence.p_value(moved, 1 - 3 * 20, "less") == confidence.p_value(RANKS, 20, "greater")


def test_the_error_of_a_mean_allows_for_each_chains_memory():
    # With correlation 0.8 a mean has (1 + 0.8) / (1 - 0.8) = 9 times the variance. 128 batches know that to 12.5%.
    noise = np.random.default_rng(0).standard_normal((40_000, 4))
    chains = signal.lfilter([0.6], [1, -0.8], noise, axis=0).reshape(-1, 1)
    assert mean_covariance(chains, 4).item() * len(chains) == pytest.approx(9, rel=4.4 * 0.125)
