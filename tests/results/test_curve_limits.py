"""Limits of predictions under each interval rule."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import Z
from samples import cohort, fit, reloaded, tiny
from scipy import stats

from fidsurv import FewEventsWarning

NEW = pd.DataFrame({"arm": [0, 1], "z": [0.5, 0.5]})


@pytest.mark.parametrize("time,failed", [(0.5, 0), (3, 3), (3.9, 3), (7, 6)])
def test_with_no_covariate_they_are_clopper_and_pearsons(time, failed):
    data = pd.DataFrame({"time": [1, 2, 3, 4, 6, 6] + [9] * 6, "status": [1] * 6 + [0] * 6})
    outer, mid = (
        fit("time ~ 1", data, interval=rule, n_draws=40000).predict_survival(data[:1], time).iloc[0]
        for rule in ("conservative", "mid")
    )
    lowest = stats.beta(12 - failed, failed + 1)
    highest = stats.beta(13 - failed, max(failed, 1e-9))
    error = Z * np.sqrt(0.025 / 40000)
    assert outer["upper"] == 1 if not failed else highest.sf(outer["upper"]) == pytest.approx(0.025, abs=error)
    assert lowest.cdf(outer["lower"]) == pytest.approx(0.025, abs=error)
    assert (lowest.cdf(mid["lower"]) + highest.cdf(mid["lower"])) / 2 == pytest.approx(0.025, abs=error)


@pytest.mark.parametrize("rule", ["auto", "mid", "conservative", "calibrated"])
def test_a_difference_excludes_zero_where_its_coefficient_does(rule):
    results = fit("time ~ arm + z", cohort(), interval=rule, n_draws=4000)
    p = results.pvalues["arm"]
    assert 0.05 < p < 0.8
    for alpha, excludes in [(p * 1.2, True), (p / 1.2, False)]:
        lower, upper = results.predict_difference(NEW[:1], NEW[1:], times=5, alpha=alpha).iloc[0][["lower", "upper"]]
        assert (lower * upper > 0) == excludes


def test_beside_a_well_known_baseline_they_are_those_of_the_coefficient():
    # 400 events fix the baseline to 5%, which is nothing beside the spread that one exposed event leaves.
    data = pd.DataFrame({"time": np.r_[1:401, [500] * 3600], "status": np.arange(4000) < 400, "x": 0})
    data.loc[[200, *range(3990, 4000)], "x"] = 1
    results = fit("time ~ x", data, interval="conservative", n_draws=2000)
    control, exposed = (row for _, row in results.predict_cumulative_hazard({"x": [0, 1]}, 400).iterrows())
    found = np.log(exposed[["lower", "upper"]].to_numpy(float) / control["cumulative_hazard"])
    assert_allclose(found, results.conf_int().loc["x"], atol=0.05 * Z / 2)


def test_the_rules_share_their_estimate_are_nested_and_leave_nothing_in_the_fit():
    fits = [fit("time ~ arm + z", cohort(16), interval=rule, n_draws=2000) for rule in ("mid", "conservative")]
    before = fits[1]._fit
    drawn, wide = (one.predict_rmst(NEW, 8) for one in fits)
    assert_allclose(drawn["rmst"], wide["rmst"], rtol=0.03)
    assert (wide["lower"] < drawn["lower"]).all() and (wide["upper"] > drawn["upper"]).all()
    assert fits[1]._fit is before and reloaded(fits[1]).predict_rmst(NEW, 8).equals(wide)


def test_limits_from_the_draws_warn_with_few_events():
    with pytest.warns(FewEventsWarning, match="predictions from the draws"):
        fit("time ~ a + z", tiny(), interval="paper").predict_survival(tiny()[:1], 3)
