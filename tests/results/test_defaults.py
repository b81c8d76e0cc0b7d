"""The rules that "auto" chooses, and the predictive estimate."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import Z, event_functions
from samples import cohort, fit, reloaded, tiny, tiny_separated

from fidsurv import DataWarning, FewEventsWarning, SamplingWarning, SlowFitWarning, TiesWarning, phreg_fiducial
from fidsurv._inference.chains import predictive


def test_what_auto_chooses():
    for formula, data, options, chosen in [
        ("time ~ z", tiny(), {}, ("paper", "median")),
        ("time ~ a + z", tiny(), {"constraints": "a = z"}, ("paper", "median")),
        ("time ~ a + z", tiny(), {}, ("profile", "predictive")),
        ("time ~ arm + z", cohort().assign(status=np.arange(60) < 39), {"method": "kkt"}, ("mid", "predictive")),
        ("time ~ arm + z", cohort().assign(status=np.arange(60) < 40), {"method": "kkt"}, ("paper", "predictive")),
        ("time ~ a + z", tiny(), {"link": "linear", "n_draws": 64}, ("mid", "median")),
    ]:
        results = fit(formula, data, **options)
        assert (
            (results.interval, results.estimate) == chosen == (reloaded(results).interval, reloaded(results).estimate)
        )
    with pytest.raises(ValueError, match="exponential link"):
        fit("time ~ a + z", tiny(), link="linear", estimate="predictive")


def test_mid_lies_halfway_between_the_tails_of_the_two_ends():
    results = fit("time ~ a + z", tiny(), n_draws=2000)
    mid, outer = (results.contrast("z", rule) for rule in ("mid", "conservative"))
    for value in (-0.5, 0.3, 1.5):
        halfway = (outer.pvalue(value, "greater") + 1 - outer.pvalue(value, "less")) / 2
        assert mid.pvalue(value, "greater") == pytest.approx(halfway, abs=0.002)
        assert mid.pvalue(value, "greater") < outer.pvalue(value, "greater") - 0.01


def test_a_default_fit_keeps_working_without_its_rows():
    results = fit("time ~ a + z", tiny())
    table, drawn = results.summary_frame(), results.contrast("a + z", "paper").conf_int()
    results.remove_data()
    for copy in (results, reloaded(results)):
        pd.testing.assert_frame_equal(copy.summary_frame(), table)
        with pytest.warns(FewEventsWarning, match="come from the draws"):
            assert_allclose(copy.t_test("a + z, z").conf_int(), [drawn, table.loc["z", ["lower", "upper"]]])
        with pytest.raises(ValueError, match="remove_data"):
            copy.contrast("a + z", "mid")


def test_the_test_of_all_coefficients_outlives_the_rows():
    for formula in ("time ~ a", "time ~ a + z"):
        expected, results = fit(formula, tiny_separated()).lr_test(), fit(formula, tiny_separated())
        results.remove_data()
        assert reloaded(results).lr_test() == expected


def scores(data, points):
    steps = 1e-5 * np.eye(2)
    return np.column_stack(
        [
            (event_functions(data, ["a", "z"], points - h) - event_functions(data, ["a", "z"], points + h)).sum(axis=1)
            / 2e-5
            for h in steps
        ]
    )


@pytest.mark.parametrize("data", [tiny(), tiny_separated()])
def test_the_predictive_estimate_has_the_mean_score(data):
    results = fit("time ~ a + z", data, n_draws=2000, interval="paper")
    # At -60 a row's risk is nothing, to rounding.
    mean = scores(data, results.draws.replace(-np.inf, -60).to_numpy()).mean(axis=0)
    assert_allclose(scores(data, results.params.to_numpy()[None])[0], mean, atol=1e-6)
    assert results.contrast("a - 2 * z + 1").estimate == pytest.approx(results.params @ [1, -2] + 1)
    assert results.llf == pytest.approx(-event_functions(data, ["a", "z"], results.params.to_numpy()[None]).sum())
    assert_allclose(results.predict().predicted_values, data[["a", "z"]] @ results.params)


def test_the_predictive_estimate_keeps_to_constraints():
    results = fit("time ~ a + z", tiny(), constraints="a >= 3, z <= -2", n_draws=2000, interval="paper")
    slope = scores(tiny(), results.params.to_numpy()[None])[0] - scores(tiny(), results.draws.to_numpy()).mean(axis=0)
    room = (results.params.to_numpy() - [3, -2]) * [1, -1]
    assert (room >= 0).all() and (slope * [1, -1] < 1e-6).all() and np.abs(room * slope).max() < 1e-6


def test_coding_loose_bounds_and_scoring_fewer_draws_move_it_only_by_its_error(monkeypatch):
    data, options = cohort(40).assign(rare=lambda d: (1 - d["status"]) * d["g"]), dict(n_draws=8000, interval="paper")
    plain = fit("time ~ z + rare", data, **options)
    error = Z * np.sqrt(2) * plain.monte_carlo_error()["coef"].to_numpy()
    mixed = fit("time ~ I(z + rare) + I(100 * z)", data, seed=1, **options).params.to_numpy()
    assert (np.abs([mixed[0] + 100 * mixed[1], mixed[0]] - plain.params) < error).all()
    assert (np.abs(fit("time ~ z + rare", data, bounds={"z": 50}, **options).params - plain.params) < error).all()
    monkeypatch.setattr(predictive, "_BUDGET", 0)
    thinned = fit("time ~ z + rare", data, **options)
    assert (
        np.abs(thinned.params - plain.params).max() > 0
        and (np.abs(thinned.params - plain.params) < Z * thinned.monte_carlo_error()["coef"]).all()
    )


def test_the_predictive_estimate_moves_between_seeds_by_its_stated_error():
    fits = [fit("time ~ a + z", tiny_separated(), interval="paper", n_draws=1000, seed=seed) for seed in range(60)]
    stated = np.sqrt(np.mean([one.diagnostics["mcse"] ** 2 for one in fits], axis=0))
    assert_allclose(np.std([one.params for one in fits], axis=0, ddof=1) / stated, 1, atol=Z / np.sqrt(2 * 59))


def test_medians_that_fit_badly_are_warned_of():
    data = cohort(150).assign(year=np.random.default_rng(4).integers(1995, 2020, 150))
    formula = "time ~ arm * (year + I(year**2))"
    results = fit(formula, data, n_draws=1000, interval="paper")
    assert results.llf > results.mle.llf - 1
    with pytest.warns(SamplingWarning, match="fit the data badly"):
        assert fit(formula, data, n_draws=8000, interval="paper", estimate="median").llf < results.mle.llf - 2


def test_more_coefficients_than_events():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=list("abcd"))
    with pytest.warns(FewEventsWarning, match=r"more coefficients than events \(4 for 3\)") as caught:
        fit("time ~ .", data.assign(time=range(30), status=np.arange(30) < 3))
    assert "%" not in str(caught[0].message)


def test_heavy_ties_name_the_rule_to_use():
    visits = cohort(100).assign(time=lambda d: np.ceil(d["time"] / 10))
    with pytest.warns(TiesWarning, match="ties='efron'"):
        fit("time ~ z", visits)
    with pytest.warns(TiesWarning, match="ties='exact'"):
        fit("time ~ z", visits.assign(time=1), strata=np.arange(100) // 5, ties="efron")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit("time ~ z", visits, ties="efron")
        fit("time ~ z", cohort(400).assign(time=lambda d: np.ceil(d["time"] * 5)))


def test_long_work_says_so_before_it_starts(results):
    with pytest.raises(SlowFitWarning, match="will be long"):
        phreg_fiducial("time ~ z", cohort(70_000), "status", time_varying={"z": "np.log(t)"})
    with pytest.raises(SlowFitWarning, match="200,000 rows"):
        results.predict_survival(cohort(200_000), 5)


def test_a_calibrated_interval_against_a_bound_that_the_data_contradict():
    with pytest.warns(DataWarning, match="z is outside its calibrated interval"):
        fit("time ~ arm + z", cohort(), bounds={"z": (None, -0.3)}, interval="calibrated")


def test_an_estimate_outside_its_interval_is_explained():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 3000)
    time = np.ceil(rng.exponential(np.exp(-2 * x)) / 0.05)
    data = {"time": np.minimum(time, 20), "status": time <= 20, "x": x}
    with pytest.warns(DataWarning, match="outside its calibrated interval.*Breslow.*efron"):
        fit("time ~ x", data, interval="calibrated")
    row = fit("time ~ x", data, interval="calibrated", ties="efron").summary_frame().iloc[0]
    assert row["lower"] < row["coef"] < row["upper"]


@pytest.mark.parametrize("bound", [3, 100])
def test_half_of_the_mass_on_a_bound_puts_the_median_there_whichever_level_is_the_reference(bound):
    assert fit("time ~ a", tiny_separated(), bounds=bound).params.item() == -bound
    assert fit("time ~ I(1 - a)", tiny_separated(), bounds=bound).params.item() == bound
