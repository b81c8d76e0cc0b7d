"""The calibrated interval, against closed forms and against the tests that it inverts."""

from dataclasses import replace

import numpy as np
import pytest
from null_oracles import at_most, ratio, rows_of, survival
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.duration.hazard_regression import PHReg

from fidsurv._inference.calibration.interval import calibrate
from fidsurv._inference.calibration.likelihood import NestedLikelihood
from fidsurv._inference.confidence import LOWER, UPPER

FREE, FIRST = at_most(width=3), np.eye(3)[0]


def trial(treated, control):
    """Arms so large that the events among the treated are binomial."""
    size, arm = treated + control, np.random.default_rng(0).permutation([1] * treated + [0] * control)
    frequency = np.r_[[1] * size, 10**5, 10**5]
    return survival(np.r_[1 : size + 1, 99, 99], [1] * size + [0, 0], np.r_[arm, 0, 1], frequency=frequency)


def cohort(rows=30, events=10, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3))
    time = rng.exponential(size=rows) / np.exp(x.sum(axis=1) * 10 / events)
    return survival(np.minimum(time, end := np.sort(time)[events - 1]), time <= end, x)


def limits(calibration, share=0.025):
    return [calibration.limit(share, side).value for side in (LOWER, UPPER)]


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("treated, control", [(0, 7), (2, 9)])
def test_a_large_trial_has_the_mid_p_limits_of_a_binomial(treated, control, compiled):
    calibration = calibrate(trial(treated, control), at_most(width=1), np.ones(1), 0, 4000, compiled)

    def at_most_so_many(b):
        return stats.binom.cdf([treated - 1, treated], treated + control, special.expit(b)).mean()

    for side, share in [(UPPER, 0.025), (UPPER, 0.1), *[(LOWER, 0.025)] * bool(treated)]:
        exact = optimize.brentq(lambda b, target: at_most_so_many(b) - target, -9, 9, (0.5 - side * (0.5 - share),))
        limit = calibration.limit(share, side)
        assert abs(limit.value - exact) < 4.4 * limit.error < 0.35
    if not treated:
        assert calibration.limit(0.025, LOWER) == (-np.inf, 0, False)
        assert calibration.tail(-1e6, LOWER).value == pytest.approx(0.5, abs=1e-3)


def test_each_limit_is_where_a_fresh_simulation_rejects():
    data = cohort()
    calibration = calibrate(data, FREE, FIRST, 0, 4000)
    for side in (LOWER, UPPER):
        value = np.array([calibration.limit(0.025, side).value])
        model = NestedLikelihood(data, FREE, FIRST[None], value)
        null = model.fit(np.r_[0, 0, model.target], 2)[1]
        roots = model.simulate(null, *model.scenario.randomness(np.random.default_rng(5), 8000))
        roots *= -side * np.sign(model.coordinates.transform[0, -1])
        share = np.mean(roots > np.sqrt(ratio(data, FREE, FIRST[None], value)))
        assert share == pytest.approx(0.025, abs=4.4 * np.sqrt(0.025 * (1 / 4000 + 1 / 8000)))


def test_the_reported_errors_are_the_spread_over_seeds():
    fits = [calibrate(cohort(), FREE, FIRST, seed, 600) for seed in range(30)]
    for estimates in ([fit.limit(0.025, side) for fit in fits] for side in (LOWER, UPPER)):
        values, errors, _ = np.array(estimates).T
        assert np.log(values.std(ddof=1) / errors.mean()) == pytest.approx(0, abs=4.4 / np.sqrt(2 * 29))


@pytest.mark.parametrize("share", [1e-30, 1e-4, 0.025, 0.4, 0.9])
def test_limits_and_tails_invert_each_other(share):
    calibration = calibrate(cohort(), FREE, FIRST, 0, 300)
    for side in (LOWER, UPPER):
        assert calibration.tail(calibration.limit(share, side).value, side).value == pytest.approx(share, rel=1e-6)
    assert [calibration.tail(value, LOWER).value for value in (-np.inf, np.inf)] == [0, 1]


def test_coding_units_order_and_idle_bounds_change_nothing():
    data, rng = cohort(), np.random.default_rng(1)
    expected, recoding = limits(calibrate(data, FREE, FIRST, 0, 300)), rng.normal(size=(3, 3)) * [1e-3, 1, 1e3]
    others = [
        limits(calibrate(replace(data, x=data.x @ recoding), FREE, FIRST @ recoding, 0, 300)),
        limits(calibrate(rows_of(data, rng.permutation(30)), FREE, FIRST, 0, 300)),
        limits(calibrate(data, at_most([FIRST, -FIRST], [1e6, 1e6]), FIRST, 0, 300)),
        np.divide(limits(calibrate(data, FREE, -2 * FIRST, 0, 300)), -2)[::-1],
    ]
    assert_allclose(others, [expected] * 4, atol=1e-5)
    shifted = limits(calibrate(replace(data, offset=0.7 * data.x[:, 0]), FREE, FIRST, 0, 300))
    assert_allclose(np.add(shifted, 0.7), expected, atol=0.01)


def test_constraints_end_the_interval():
    calibration = calibrate(cohort(), at_most([FIRST, -FIRST], [0.9, 0]), FIRST, 0, 300)
    assert (calibration.lowest, calibration.highest, calibration.limit(0.025, UPPER)) == (0, 0.9, (0.9, 0, False))
    assert (calibration.tail(-0.1, LOWER).value, calibration.tail(1, UPPER).value) == (0, 0)
    assert 0 < calibration.tail(0, LOWER).value < 0.2 < calibration.tail(0.9, UPPER).value
    fixed = calibrate(cohort(), at_most([FIRST, -FIRST], [0.5, -0.5]), FIRST, 0)
    assert limits(fixed) == pytest.approx([0.5, 0.5])
    assert [fixed.tail(value, LOWER).value for value in (0, 0.5, 1)] == [0, 1, 1]


def test_what_the_data_cannot_tell():
    data = cohort()
    # Another column orders the failures perfectly, so every value fits as well as any other.
    ordered = replace(data, x=np.column_stack([data.x[:, :2], data.status - data.time]))
    calibration = calibrate(ordered, FREE, FIRST, 0, 300)
    assert limits(calibration) == [-np.inf, np.inf] and calibration.tail(0, LOWER).value == pytest.approx(0.5, abs=0.01)


def test_with_plenty_of_events_it_is_the_profile_interval():
    data = cohort(700, 600)
    calibration = calibrate(data, FREE, FIRST, 0)
    assert (calibration.method, calibration.n_sims, calibration.limit(0.025, LOWER).error) == (
        "profile likelihood",
        0,
        0,
    )
    full = PHReg(data.time, data.x, status=data.status).fit()
    null = PHReg(data.time, data.x[:, 1:], status=data.status, offset=limits(calibration)[0] * data.x[:, 0]).fit()
    assert 2 * (full.llf - null.llf) == pytest.approx(stats.chi2.isf(0.05, 1), abs=0.005)
