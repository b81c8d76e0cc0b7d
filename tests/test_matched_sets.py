"""Counts of matched sets, sets that tell nothing, and large sets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fidsurv import clogit_fiducial

PAIRS = pd.DataFrame({"pair": [1, 1, 2, 2], "case": [1, 0, 1, 0], "x": [1, 0, 0, 1], "n": [12, 12, 3, 3]})


def words(results):
    return " ".join(str(results.summary()).split())


def test_frequencies_count_whole_sets():
    with pytest.raises(TypeError, match="pass freq_weights="):
        clogit_fiducial("case ~ x", PAIRS, "pair", weights="n")
    results = clogit_fiducial("case ~ x", PAIRS, "pair", freq_weights="n", interval="conservative")
    # McNemar's estimate and exact test.
    assert results.mle.params["x"] == pytest.approx(np.log(12 / 3))
    assert results.pvalues["x"] == pytest.approx(stats.binomtest(3, 15).pvalue)
    assert "Num sets: 15" in words(results)
    assert "OR" in results.table().to_string()


def test_counts_of_rows_are_refused_with_advice_that_works():
    data = pd.DataFrame({"site": 1, "case": [1, 1, 0, 0], "x": [1, 0, 1, 0], "n": [12, 5, 7, 14]})
    with pytest.raises(ValueError, match=r"differs in set 1.*data.index.repeat"):
        clogit_fiducial("case ~ x", data, "site", freq_weights="n")
    results = clogit_fiducial("case ~ x", data.loc[data.index.repeat(data["n"])], "site")
    assert np.exp(results.mle.params["x"]) == pytest.approx(stats.contingency.odds_ratio([[12, 5], [7, 14]]).statistic)
    with pytest.raises(ValueError, match="limit is 5,000,000"):
        clogit_fiducial("case ~ x", PAIRS, "pair", freq_weights="n * 10**9")


def test_sets_without_controls_are_not_counted():
    data = pd.concat([PAIRS, pd.DataFrame({"pair": 3, "case": [1, 1], "x": [0, 1], "n": 2})], ignore_index=True)
    results = clogit_fiducial("case ~ x", data, "pair", freq_weights="n")
    assert "Num sets: 15" in words(results)
    assert "2 sets dropped for having no controls" in words(results)
    assert_allclose(results.conf_int(), clogit_fiducial("case ~ x", PAIRS, "pair", freq_weights="n").conf_int())


def test_one_set_of_thousands_has_fishers_conditional_estimate():
    # A tiny offset keeps all 3,000 rows distinct.
    counts = [700, 500, 800, 1000]
    data = pd.DataFrame({"case": np.repeat([1, 1, 0, 0], counts), "x": np.repeat([1, 0, 1, 0], counts), "set": 0})
    results = clogit_fiducial("case ~ x", data, "set", offset=1e-12 * np.arange(3000))
    expected = stats.contingency.odds_ratio(np.reshape(counts, (2, 2))).statistic
    assert np.exp(results.mle.params["x"]) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "formula,groups,message",
    [
        ("case ~ x + strata(pair)", "pair", r"R's strata\(\).*Use groups="),
        ("case ~ x + offset(n)", "pair", "Use offset= for that"),
        ("case ~ x + cluster(pair)", "pair", "take no cluster"),
        ("case ~ x", [1, 2], "^groups has 2 values"),
        ("case ~ n", "pair", "No covariate varies within"),
        ("case ~ x", "case", "both a case and a control"),
        ("I(0 * case) ~ x", "pair", "no cases.*as controls"),
    ],
)
def test_errors_speak_of_matched_sets(formula, groups, message):
    with pytest.raises(ValueError, match=message):
        clogit_fiducial(formula, PAIRS, groups)
