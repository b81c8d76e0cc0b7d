"""P-values too small to count, with several coefficients."""

import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_p_values import (
    CORRELATED,
    RULES,
    SINGLE,
    against_strata,
    by_splitting,
    cohort,
    fit,
    in_own_strata,
    ratios_to,
)

import fidsurv


def within_a_factor_of_two(ratios):
    return np.size(ratios) and np.abs(np.log(ratios)).max() < np.log(2)


@pytest.fixture(scope="module")
def strong():
    return cohort(*CORRELATED["120, 60, 3 normal"])


@pytest.mark.parametrize("name", ["normal, 5 events", "binary, 100 events", "separated, 12 events"])
def test_in_strata_of_its_own_a_coefficient_has_its_exact_tails(name):
    assert within_a_factor_of_two(against_strata(cohort(*SINGLE[name])))


def test_correlated_and_separated_against_a_ladder_of_bounded_fits():
    data = cohort(*CORRELATED["100, 20, 3, separated"])
    values, tails = by_splitting(data, n_draws=20_000, least=1e-7)
    ratios = ratios_to(data, values, tails)
    # docs/precision.md states a factor of 2 for the ends. The paper's rule may err further, but only on the safe side.
    assert within_a_factor_of_two(ratios[1:]) and ratios[0].min() > 0.5 and ratios[0].max() < 6


def test_a_contrast_and_a_null_far_beyond_the_usual_depth():
    data = cohort(400, 250, 1, 0, 2.0)
    exact, mixed = fit(data).pvalues["x0"], in_own_strata(data)
    # With x0 + x1 for the second column, x0's own effect is the sum of two coefficients.
    actual = fit(mixed.assign(x1=mixed["x1"] + mixed["x0"])).contrast("-3 * x0 - 3 * x1")
    assert exact < 1e-60 and within_a_factor_of_two(actual.pvalue() / exact)


@pytest.mark.parametrize("rule", RULES)
def test_a_null_on_a_bound_counts_its_atom(rule):
    data, options = cohort(*SINGLE["binary, 100 events"]), {"bounds": {"x0": (0, None)}, "interval": rule}
    exact, actual = fit(data, **options), fit(in_own_strata(data), **options)
    assert exact.pvalues["x0"] < 1e-4 and within_a_factor_of_two(actual.pvalues["x0"] / exact.pvalues["x0"])
    assert actual.conf_int(1e-9).loc["x0", 0] == 0 == actual.contrast("x0").pvalue(-0.1, "greater")


def test_limits_and_p_values_agree_and_join_the_counts(strong):
    results = fit(strong)
    actual = [results.contrast("x0 - x1", interval=rule) for rule in RULES]
    for alpha in (1e-3, 1e-6, 1e-12):
        assert_allclose([[one.pvalue(b) for b in one.conf_int(alpha)] for one in actual], alpha, rtol=1e-9)
    grid = np.linspace(*actual[2].conf_int(1e-8), 400)
    paper, mid, outer = (np.array([one.pvalue(b, "greater") for b in grid]) for one in actual)
    assert (mid <= outer).all()
    for tails in (paper, mid, outer):
        assert (np.diff(np.log(tails)) >= 0).all() and np.diff(np.log(tails)).max() < 0.35


def test_units_and_a_bound_that_never_binds_change_no_tail(strong):
    p = fit(strong).pvalues["x0"]
    assert p < 1e-4
    assert fit(strong.assign(x0=1e3 * strong["x0"], x1=strong["x1"] / 50)).pvalues["x0"] == pytest.approx(p, rel=1e-3)
    bounded = fit(strong, bounds=30)
    error = bounded.monte_carlo_error().loc["x0", "p"]
    assert 0.04 * p < error < 0.3 * p and abs(bounded.pvalues["x0"] - p) < 4.4 * np.sqrt(2) * error


def test_tails_outlive_the_rows(strong):
    expected, results, file = fit(strong), fit(strong), io.BytesIO()
    kept = pickle.dumps(results.contrast("x0 + x2"))
    assert strong["time"].to_numpy().tobytes() not in kept
    assert pickle.loads(kept).pvalue() == expected.contrast("x0 + x2").pvalue() < 1e-6
    results.save(file, remove_data=True)
    file.seek(0)
    fresh = fit(strong)
    fresh.remove_data()
    for bare in (fidsurv.load(file), fresh):
        assert_allclose(bare.pvalues, expected.pvalues, rtol=1e-10)
        assert_allclose(bare.conf_int(1e-8), expected.conf_int(1e-8), rtol=1e-10)
        (unknown,) = bare._distributions(np.array([[1.0, 1, 1]]))
        assert unknown.tail(0, -1) == (1 / (len(bare.draws) + 1), 1 / len(bare.draws), True)


def test_past_the_table_a_p_value_is_a_bound(strong):
    (actual,) = fit(strong)._distributions(np.eye(3)[:1])
    assert not actual.tail(0, -1).is_bound
    assert actual.tail(-20, -1).is_bound and actual.tail(-20, -1).value < 1e-15
