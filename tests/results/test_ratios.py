"""A hazard ratio is the model's own ratio of two risks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import assert_level, effective
from samples import cohort, fit, tiny

from fidsurv import SamplingWarning, additive_fiducial, datasets


def test_the_linear_link_against_the_cox_model():
    # With one factor the two links are one model.
    linear = fit("time ~ site", cohort(40), link="linear", n_draws=1000, interval="paper")
    risks = 1 + linear.draws.to_numpy()
    row = linear.contrast("site[T.C] - site[T.B]").summary_frame().iloc[0]
    for column, level in [("hr_lower", 0.025), ("hr", 0.5), ("hr_upper", 0.975)]:
        assert np.mean(risks[:, 1] / risks[:, 0] <= row[column]) == pytest.approx(level, abs=2 / len(risks))
    cox = fit("time ~ site", cohort(40), n_draws=8000).contrast("site[T.C] - site[T.B]")
    assert_level(cox.draws, effective(linear, "site[T.C]"), np.log(row["hr"]), 0.5, 2000)
    efficacy = linear.efficacy("site[T.C] - site[T.B]")
    assert_allclose(efficacy, [*(1 - row[["hr", "hr_upper", "hr_lower"]]), row["p"]])
    forward, backward = (linear.contrast(text).summary_frame().iloc[0] for text in ("site[T.B]", "-site[T.B]"))
    assert_allclose(backward[["hr", "hr_lower", "hr_upper"]], 1 / forward[["hr", "hr_upper", "hr_lower"]])
    assert linear.contrast("site[T.B] - 1").summary_frame()["hr"].isna().all()
    with pytest.warns(SamplingWarning, match="no linear contrast"):
        fit("time ~ site", cohort(20), link="linear", n_draws=64, interval="mid").contrast("site[T.C] - site[T.B]")


def test_no_ratio_is_negative_or_made_of_an_interaction_alone():
    data = cohort(30).assign(small=lambda d: (d["z"].rank() - 1) / 300)
    table = fit("time ~ arm * small", data, link="linear", interval="paper").summary_frame()
    assert table.loc["small", "lower"] < -1 and table.loc["small", "hr_lower"] == 0
    assert table["hr"].isna().tolist() == [False, False, True]


def test_a_callable_link_is_measured_against_its_value_at_zero():
    plain, scaled = (fit("time ~ z", tiny(), link=lambda eta, c=c: c * np.exp(eta), n_draws=48) for c in (1, 8))
    ratios = scaled.predict(pd.DataFrame({"z": [0, 1]}), pred_type="hr").predicted_values
    assert_allclose(ratios, [1, np.exp(scaled.params["z"])])
    assert_allclose(*(one.model.baseline_cumulative_hazard([0.3])[0][1] for one in (plain, scaled)))


def test_the_additive_baseline_is_at_ones():
    results = additive_fiducial("time ~ arm", cohort(30), "status", n_draws=100, interval="paper")
    assert results.predict({"arm": 1}, pred_type="hr").predicted_values.item() == 1
    assert results.predict_cumulative_hazard({"arm": 1}, 5)["cumulative_hazard"].item() == results.baseline_draws(5)[
        5
    ].quantile(0.5, "lower")


def test_efficacy_against_a_margin():
    # Malawi has P(b > x) = R(x) / 2.
    def above(ratio):
        return 59 / (59 + 118 * ratio) * 56 / (56 + 109 * ratio) / 2

    results = fit("time ~ treated", datasets.load_malawi(), "event")
    for null in (-1, 0, 0.3):
        assert results.efficacy("treated", alternative="greater", null=null)["p"] == pytest.approx(above(1 - null))
        assert results.efficacy("treated", alternative="less", null=null)["p"] == pytest.approx(1 - above(1 - null))
    with pytest.raises(ValueError, match="0.3 for a margin"):
        results.efficacy("treated", null=30)


def test_a_difference_is_first_less_second():
    results, treated, control = fit("time ~ treated", datasets.load_malawi(), "event"), {"treated": 1}, {"treated": 0}
    for quantity, sign in [("survival", 1), ("rmst", 1), ("cumulative_hazard", -1)]:
        assert sign * results.predict_difference(treated, control, quantity, 200)["difference"].item() > 0
    # Neither arm reaches its median, so nothing is known of their difference.
    unknown = results.predict_difference(treated, control, "median").iloc[0]
    assert np.isnan(unknown["difference"]) and (unknown["lower"], unknown["upper"]) == (-np.inf, np.inf)
    strong = fit("time ~ z", cohort(150))
    assert strong.predict_difference({"z": 1}, {"z": 0}, "median")["upper"].item() < 0 < strong.params["z"]
