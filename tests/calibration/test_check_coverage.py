"""The calibrated rule on a fit, and the check of every rule on the user's own design."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from null_oracles import at_most, histories, risk_sets, survival
from numpy.testing import assert_allclose
from samples import cohort, fit, reloaded, tiny_separated
from scipy import optimize, special, stats

import fidsurv
from fidsurv._inference.calibration.replicates import Replicator
from fidsurv._models.cox import CoxModel


def trial(treated, control):
    size = treated + control
    arm = np.r_[[1] * treated, [0] * control, [0, 1] * 2000]
    return pd.DataFrame(
        {"arm": arm, "time": np.minimum(np.arange(len(arm)), size) + 1, "status": 1 * (np.arange(len(arm)) < size)}
    )


def test_efficacy_against_a_margin_with_no_treated_event():
    # All 7 events are controls' with chance (1 + ratio)^-7, and the mid-p counts half of that.
    results = fit("time ~ arm", trial(0, 7), n_draws=4000)
    efficacy, error = results.efficacy("arm", interval="calibrated"), 4.4 * 0.02
    assert efficacy["lower"] == pytest.approx(2 - 0.05 ** (-1 / 7), abs=error) and efficacy["upper"] == 1
    margin = results.contrast("arm", "calibrated").pvalue(np.log(0.5), "less")
    assert margin == pytest.approx(1.5**-7 / 2, abs=4.4 * 0.0025)


def test_it_outlives_the_rows_and_serves_multiples():
    results = fit("time ~ a + z", tiny_separated(), interval="calibrated")
    table, overall = results.summary_frame(), results.lr_test()
    assert table.loc["a", "lower"] == -np.inf and np.isfinite(table.loc["z", ["lower", "upper"]]).all()
    results.remove_data()
    loaded = reloaded(results)
    pd.testing.assert_frame_equal(loaded.summary_frame(), table)
    assert loaded.lr_test() == overall and "simulated" in overall.method
    assert_allclose(loaded.contrast("-2 * z").conf_int(0.2), -2 * results.conf_int(0.2).loc["z"].to_numpy()[::-1])


def test_other_links_are_refused():
    with pytest.raises(ValueError, match="needs the Cox model"):
        fit("time ~ arm", cohort(), link="linear", interval="calibrated")


@pytest.mark.parametrize("held", [False, True])
def test_replicates_have_the_law_of_the_generating_algorithm(held):
    # The offsets are all but 0, and tell the rows apart.
    more = {"start": np.array([0, 0, 0, 1.5, 0]), "offset": np.arange(5) * 1e-9, "start_inclusive": not held}
    data = survival([1, 2, 3, 3, 1.5], [1, 1, 0, 0, 0], [1, 0, 2, 1, 0], **more)
    replicator, rng = Replicator.of(data, CoxModel(at_most(width=1), ()), np.array([0.7])), np.random.default_rng(0)

    def key(data, sets):
        return tuple(tuple(sorted(np.round(1e9 * data.offset[rows]))) for _, *both in sets for rows in both)

    # One of the three who outlive time 1 is censored before time 2.
    law = Counter()
    for weight, exit in [(1 / 3, 1), (2 / 3, 3)]:
        for chance, sets in histories(data, 0.7, np.array([exit, 3, 3, 3, 1.5]), held):
            law[key(data, sets)] += weight * chance
    seen = Counter(key(new, risk_sets(new)) for new in (replicator.draw(rng) for _ in range(1500)))
    assert set(seen) <= set(law)
    assert stats.chisquare([seen[each] for each in law], 1500 * np.array(list(law.values()))).pvalue > 1e-5


def test_the_table_is_that_of_a_binomial():
    """With large arms the treated events are binomial, and the paper's limits are the mid-p limits."""
    size, truth, counts = 9, -1.0, np.arange(10)
    table = fit("time ~ arm", trial(2, 7)).check_coverage(truth, 200, intervals="paper", alpha=0.2)
    chance, row = stats.binom.pmf(counts, size, special.expit(truth)), table.loc["arm", "paper"]

    def at_most_so_many(b, k=counts):
        return np.mean([stats.binom.cdf(k - i, size, special.expit(b)) for i in (0, 1)], axis=0)

    expected = {
        "lower_miss": chance @ (at_most_so_many(truth) > 0.9),
        "upper_miss": chance @ (at_most_so_many(truth) < 0.1),
        "power": chance @ (np.abs(at_most_so_many(0) - 0.5) > 0.4),
    }
    for name, value in expected.items():
        assert row[name] == pytest.approx(value, abs=4.4 * np.sqrt(value * (1 - value) / 200)), name
        assert row[f"{name}_se"] == pytest.approx(np.sqrt(row[name] * (1 - row[name]) / 200))
    # 41% of data sets have from 3 to 6 treated events and a shorter interval than with 2; 30% have a longer one.
    upper, lower = (optimize.brentq(lambda b, p: at_most_so_many(b, 2) - p, -9, 9, (p,)) for p in (0.1, 0.9))
    assert row["length"] == pytest.approx(upper - lower, rel=0.1) and (row["truth"], row["n_sims"]) == (truth, 200)


def test_every_rule_has_a_row_whatever_the_number_of_jobs():
    from joblib import parallel_config

    results = fit("time ~ arm + z", cohort(30, ties=True), start="start", strata="g", time_varying={"z": "t"})
    table = results.check_coverage({"arm": 0}, 2, n_draws=100)
    with parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(results.check_coverage({"arm": 0}, 2, n_draws=100, n_jobs=2), table)
    assert list(table.loc["z"].index) == ["profile", "paper", "mid", "conservative", "calibrated"] and len(table) == 15
    assert table["truth"].tolist()[::5] == [0, *results.params.iloc[1:]] and (table["n_sims"] == 2).all()


def test_data_sets_without_an_interval_are_counted():
    # Only the last row differs, and the second event alone sees it. If nobody else is left by then, nothing is known.
    data = pd.DataFrame({"time": [1, 1.5, 2, 3], "status": [1, 0, 1, 0], "entry": [0, 0, 0, 1.8], "x": [0, 0, 0, 1]})
    with pytest.warns(fidsurv.SamplingWarning, match="of 30 data sets gave no interval"):
        table = fit("time ~ x", data, entry="entry").check_coverage(0, 30, intervals="paper", n_draws=100)
    assert 15 < table["n_sims"].iloc[0] < 30


def test_a_truth_that_cannot_be_is_refused(results):
    bounded, linear = fit("time ~ arm", cohort(), bounds=2), fit("time ~ arm", cohort(), link="linear")
    cases = [(results, {"amr": 1}, "arm"), (results, [1, 2], "one number"), (results, np.inf, "finite")]
    for fitted, truth, words in [*cases, (bounded, 3, "break the constraint"), (linear, -2, "positive risk")]:
        with pytest.raises(ValueError, match=words):
            fitted.check_coverage(truth)
    assert list(linear.check_coverage(1, 1, n_draws=40).loc["arm"].index) == ["paper", "mid", "conservative"]


def test_a_constant_offset_changes_no_simulation_under_another_link():
    def table(offset):
        results = fit("time ~ arm", cohort(30).assign(k=offset), offset="k", link="linear")
        return results.check_coverage(2.0, 4, intervals="paper", n_draws=40)

    assert_allclose(table(8.0), table(0.0), rtol=1e-6)


def test_the_multiprocessing_back_end():
    from joblib import parallel_config

    results = fit("time ~ arm", cohort(30))
    with parallel_config(backend="multiprocessing"):
        table = results.check_coverage(n_sims=4, intervals="paper", n_jobs=2)
    pd.testing.assert_frame_equal(table, results.check_coverage(n_sims=4, intervals="paper"))


def test_sizes_are_refused_or_announced(results):
    for size in ({"n_sims": 10**10}, {"n_draws": 10**9}):
        with pytest.raises(ValueError, match="limit"):
            results.check_coverage(**size)
    # Warnings are errors here, so each check stops at its warning.
    with pytest.raises(fidsurv.SlowFitWarning, match="100,000 data sets will take about"):
        results.check_coverage(n_sims=100_000, intervals="profile", progress=False)
    with pytest.raises(fidsurv.SlowFitWarning, match="'mid' will run the sampler"):
        fit("time ~ arm + z", cohort(), estimate="firth").check_coverage(intervals="mid")
    with pytest.raises(ValueError, match="one or more of 'paper'"):
        fit("time ~ arm + z", cohort(), bounds=3).check_coverage(intervals="profile")
