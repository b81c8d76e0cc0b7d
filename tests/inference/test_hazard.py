"""Algorithm 2. With the coefficients pinned, each piece is a gamma variable over an exposure worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import assert_level
from samples import fit
from scipy import stats

from fidsurv._results.predict.baselines import piecewise_baseline

LOG_TWO = (np.log(2), np.log(2))


def pinned(data, **arguments):
    return fit("time ~ x", pd.DataFrame(data), bounds=LOG_TWO, n_draws=8000, interval="paper", **arguments)


def assert_gamma(draws, shape, exposure):
    for level in (0.05, 0.5, 0.95):
        assert_level(draws, len(draws), stats.gamma.ppf(level, shape) / exposure, level)


def test_pieces_with_ties_late_entry_and_censoring():
    # Risks are 1, 2, 1, 2, 2, 1. At t = 2 they total 6, and rows with 3 of that fail: E / 6 + E / (6 - 3 / 2).
    # On (2, 5]: row 3 gives 2 * 2, row 4 gives 2 * 3, row 5 gives 3: 13. After 5: row 5 gives 1, and max(13, 2) = 13.
    data = dict(start=[0, 0, 0, 3, 1, 0], time=[2, 2, 1, 5, 5, 6], status=[1, 1, 0, 1, 0, 0], x=[0, 1, 0, 1, 1, 0])
    results = pinned(data, start="start")
    rates = results.baseline_draws([1, 2, 4, 6], cumulative=False)
    at_two = results.baseline_draws(2)[2]
    for time, exposure in [(1, 2 * 6), (4, 13), (6, 13)]:
        assert_gamma(rates[time], 1, exposure)
    for value in (0.1, 0.3, 0.8):
        below = 1 - (6 * np.exp(-4.5 * value) - 4.5 * np.exp(-6 * value)) / 1.5
        assert_level(at_two, len(rates), value, below)
    assert_allclose(results.baseline_draws(5.5)[5.5], at_two + 3 * rates[4] + 0.5 * rates[6])


@pytest.mark.parametrize("n,d", [(12, 9), (900, 700), (300, 300)])
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_tied_events_give_the_fiducial_kaplan_meier(n, d, ties):
    # Those censored before the visit were not at risk at it.
    data = pd.DataFrame({"time": [1] * n + [0.5] * 40, "status": [1] * d + [0] * (n - d + 40)})
    survival = np.exp(-fit("time ~ 1", data, ties=ties, n_draws=20000).baseline_draws(1)[1])
    for level in (0.025, 0.5, 0.975):
        assert_level(survival, len(survival), stats.beta.ppf(level, n - d + 1, d), level)


def test_between_visits_the_curve_waits_as_kaplan_meier_does():
    # Of 1,000 rows, 100 fail at 0, 450 at 1 and 150 at 3. A median of the draws is within two rows of the estimate.
    data = pd.DataFrame({"time": np.repeat([0, 1, 3, 4], [100, 450, 150, 300]), "status": np.arange(1000) < 700})
    results = fit("time ~ 1", data, n_draws=20000, interval="paper")
    assert_allclose(
        results.predict_survival(data[:1], [0, 0.9, 1, 2.9, 3])["survival"], [0.9, 0.9, 0.45, 0.45, 0.3], atol=0.002
    )
    assert results.predict_rmst(data[:1], 4)["rmst"].item() == pytest.approx(0.9 + 2 * 0.45 + 0.3, abs=0.008)
    assert results.predict_median(data[:1]).iloc[0, 1:].tolist() == [1, 1, 1]


def test_the_last_piece_takes_twice_its_own_exposure_if_that_is_more():
    results = pinned(dict(time=[1, 11], status=[1, 0], x=[0, 1]))
    assert_gamma(results.baseline_draws(5, cumulative=False)[5], 1, 2 * 2 * 10)


def test_strata_and_offsets():
    data = dict(time=[1, 1, 4, 4], status=[1, 0, 1, 0], x=[0, 1, 0, 1], g=list("aabb"), o=np.log([1, 1, 3, 1]))
    results = pinned(data, strata="g", offset="o")
    assert_gamma(results.baseline_draws(1, "a")[1], 1, 3)
    assert_gamma(results.baseline_draws(4, "b")[4], 1, 5)


def test_an_event_at_time_zero_is_a_jump():
    assert_gamma(pinned(dict(time=[0, 2, 3], status=[1, 1, 0], x=[0, 1, 1])).baseline_draws(0)[0], 1, 5)


def test_no_hazard_accrues_while_nobody_is_at_risk():
    data = dict(start=[50, 50, 70, 70], time=[51, 52, 71, 72], status=[1, 0, 1, 0], x=[0, 1, 0, 1])
    results = pinned(data, start="start")
    draws = results.baseline_draws([50, 52, 70])
    assert (draws[50] == 0).all() and draws[52].equals(draws[70])
    assert results.predict_rmst({"x": 0}, 50)["lower"].item() == pytest.approx(50)


def test_median_and_restricted_mean_of_one_piece():
    # Until the only event, at t = 10, the hazard at x = 0 is Exp(1) / 30.
    results = pinned(dict(time=[10, 10], status=[1, 0], x=[0, 1]))
    rate = np.sort(results.baseline_draws(1)[1].to_numpy())
    middle, rank = rate[len(rate) // 2], int(0.025 * (len(rate) + 1))
    assert results.predict_rmst({"x": 0}, 8)["rmst"].item() == pytest.approx(-np.expm1(-8 * middle) / middle)
    median = results.predict_median({"x": 1}).iloc[0]
    assert median["lower"] == pytest.approx(np.log(2) / (2 * rate[-rank])) and median["upper"] == np.inf


def test_an_infinite_draw_has_a_finite_limit():
    # Only x = 1 fails. As b goes to +inf, its hazard is Exp(1) over its own exposure, 4, and that of x = 0 is 0.
    data = pd.DataFrame(dict(time=[2, 2, 2], status=[1, 0, 0], x=[1, 1, 0]))
    results = fit("time ~ x", data, n_draws=8000, interval="paper")
    infinite, hazards = np.isinf(results.draws["x"]).to_numpy(), piecewise_baseline(results, 0)
    assert_gamma(hazards.rates(np.ones(1), 0)[infinite, 0], 1, 4)
    assert (hazards.rates(np.zeros(1), 0)[infinite] == 0).all() and np.isinf(
        hazards.rates(np.full(1, 2), 0)[infinite]
    ).all()
    table = results.predict_survival(pd.DataFrame({"x": [0, 1, 2]}), [0, 1, 2]).set_index(["row", "time"])
    assert table.notna().all().all() and table.loc[(0, 2), "upper"] == 1 and table.loc[(2, 2), "lower"] == 0
