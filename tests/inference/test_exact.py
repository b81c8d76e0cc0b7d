"""Fits with one free coefficient, against closed forms, a plain quadrature and the sampler."""

import io
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from one_coefficient import Oracle
from oracles import Z
from scipy import optimize, stats
from scipy.special import polygamma

import fidsurv

RULES = ["paper", "mid", "conservative"]


def fit(data, formula="time ~ x", **options):
    roles = {role: column for role, column in [("start", "start"), ("strata", "g"), ("offset", "o")] if column in data}
    return fidsurv.phreg_fiducial(formula, data, status="status", **roles, **options)


def two_arms(exposed, others, ratio=1):
    """Strata with one event each, among one exposed row and `ratio` others: the count exposed is binomial."""
    n = exposed + others
    x, g = np.tile(np.arange(ratio + 1) == 0, n), np.repeat(np.arange(n), ratio + 1)
    place = np.tile(np.arange(ratio + 1), n)
    return pd.DataFrame({"time": 1.0, "status": (place == (g >= exposed)) * 1, "x": x * 1.0, "g": g})


def binomial_tails(exposed, others, ratio, low=-np.inf, high=np.inf):
    """Return P(lo <= b) and P(hi >= b) for `two_arms`, with b in [low, high].

    With p = e^b / (e^b + ratio) and k exposed events of n, L = p^k (1 - p)^(n - k) and dp = p (1 - p) db. The negative
    g add up to k (1 - p) and the positive to (n - k) p, so lo has the density k p^(k - 1) (1 - p)^(n - k) in p. Times
    C(n, k) that is Beta(k, n - k + 1), and hi is Beta(k + 1, n - k): Clopper and Pearson's limits. A bound cuts
    each off, and adds the atom L, which is now the binomial probability.
    """
    k, n = exposed, exposed + others

    def chance(b):
        return 1 / (1 + ratio * np.exp(-b))

    def lower(b):
        return stats.binom.sf(k - 1, n, chance(b)) - stats.binom.sf(k, n, chance(low))

    def upper(b):
        return stats.binom.cdf(k, n, chance(b)) - stats.binom.cdf(k - 1, n, chance(high))

    return (lambda b: lower(b) / lower(high)), (lambda b: upper(b) / upper(low))


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf), (-np.inf, 0.3), (-1.5, 1.0)])
@pytest.mark.parametrize(("exposed", "others", "ratio"), [(3, 9, 1), (0, 7, 1), (5, 0, 3), (40, 70, 2), (1, 1, 1)])
def test_two_arms_in_closed_form(exposed, others, ratio, bounds):
    results = fit(two_arms(exposed, others, ratio), bounds={"x": bounds})
    lo_below, hi_above = binomial_tails(exposed, others, ratio, *bounds)
    ends = np.clip(bounds, -60, 60)
    tails = {
        "conservative": (lo_below, hi_above),
        "mid": (lambda b: (lo_below(b) + 1 - hi_above(b)) / 2, lambda b: (hi_above(b) + 1 - lo_below(b)) / 2),
    }
    for rule, (below, above) in tails.items():
        contrast = results.contrast("x", interval=rule)
        for b in (b for b in (-1.5, -0.5, 0.0, 0.3, 1.0) if bounds[0] <= b <= bounds[1]):
            expected = [1 if b == bounds[1] else below(b), 1 if b == bounds[0] else above(b)]
            assert_allclose(
                [contrast.pvalue(b, "greater"), contrast.pvalue(b, "less")], expected, rtol=1e-6, atol=1e-14
            )
        for side, tail in enumerate((below, above)):
            if tail(ends[side]) >= 0.025:
                assert contrast.conf_int()[side] == bounds[side]
            else:
                root = optimize.brentq(lambda b, tail=tail: tail(b) - 0.025, *ends, xtol=1e-12)
                assert contrast.conf_int()[side] == pytest.approx(root, abs=1e-7)


def test_moments_median_and_mle_in_closed_form():
    # The logit of Beta(a, b) has the mean digamma(a) - digamma(b), and the variance trigamma(a) + trigamma(b).
    results, shapes = fit(two_arms(3, 9)), np.array([[3, 10], [4, 9]])
    means, variances = polygamma(0, shapes) @ [1, -1], polygamma(1, shapes).sum(axis=1)
    assert results.bse["x"] == pytest.approx(np.sqrt(variances.mean() + means.var()), rel=1e-9)
    assert stats.beta.cdf(1 / (1 + np.exp(-results.params["x"])), *shapes.T).mean() == pytest.approx(0.5, abs=1e-9)
    mle = results.mle
    assert_allclose([mle.params["x"], mle.bse["x"] ** 2], [np.log(3 / 9), 1 / 3 + 1 / 9], rtol=1e-7)
    assert mle.llf == pytest.approx(3 * np.log(1 / 4) + 9 * np.log(3 / 4))
    # With no exposed event, P(hi >= b) = (1 + e^b)^-7, and lo is -inf.
    separated = fit(two_arms(0, 7))
    assert separated.params["x"] == pytest.approx(np.log(2 ** (1 / 7) - 1), abs=1e-8)
    assert (separated.separation, separated.mle, separated.bse["x"]) == ({"x": "-inf"}, None, np.inf)
    assert separated.diagnostics.loc["x", "share_infinite"] == pytest.approx(0.5)
    assert fit(two_arms(0, 7), bounds={"x": (-3, None)}).separation == {}


@pytest.mark.parametrize(("size", "events", "exposed"), [(12, 5, 4), (200, 120, 75), (20, 6, 6)])
def test_exact_ties_in_one_table(size, events, exposed):
    # One tied set has one f, so Q is where L exceeds a uniform share of max L: P(lo <= b) = L(b) / max L below it.
    place = np.arange(size)
    data = pd.DataFrame(
        {"time": 1, "x": np.repeat([1, 0], size), "status": np.r_[place < exposed, place < events - exposed]}
    )
    results = fit(data, ties="exact", interval="conservative")

    def likelihood(b):
        return stats.nchypergeom_fisher.pmf(exposed, 2 * size, size, events, np.exp(b))

    max_likelihood = 1 if exposed == events else -optimize.minimize_scalar(lambda b: -likelihood(b), bounds=(0, 3)).fun
    assert results.pvalues["x"] == pytest.approx(2 * likelihood(0) / max_likelihood, rel=1e-6)
    assert likelihood(results.conf_int().iloc[0, 0]) / max_likelihood == pytest.approx(0.025, rel=1e-6)


def test_p_values_down_to_the_end_of_floating_point():
    assert fit(two_arms(990, 0)).pvalues["x"] == pytest.approx(2.0**-990, rel=1e-6, abs=0)
    expected = 2 * sum(math.comb(1110, k) for k in range(21)) / 2**1110
    assert 1e-300 < expected < 1e-280
    assert fit(two_arms(20, 1090), interval="conservative").pvalues["x"] == pytest.approx(expected, rel=1e-5, abs=0)
    beyond = fit(two_arms(1100, 0))
    assert beyond.pvalues["x"] == 2e-300 and "<" in beyond.summary().as_text()


def awkward(kind):
    rng, n = np.random.default_rng(5), 24
    x = rng.normal(size=n)
    data = pd.DataFrame({"time": rng.exponential(size=n) / np.exp(x), "status": rng.random(n) < 0.6, "x": x})
    if kind in ("ties", "efron", "everything"):
        data["time"] = np.ceil(data["time"].rank() / 4)
    if kind == "everything":
        data = data.assign(start=data["time"] - rng.integers(1, 4, n), g=rng.integers(0, 2, n), o=rng.normal(size=n))
        data["start"] = data["start"].clip(lower=0)
    if kind in ("ordered", "nearly ordered"):
        data = data.assign(time=np.arange(1.0, n + 1), status=1, x=-np.cumsum(rng.exponential(size=n) ** 3 + 1e-3))
        if kind == "nearly ordered":
            data.loc[1, "x"] = data.loc[0, "x"] + 1e-3
    if kind == "far offset":
        data["o"] = 50 * x
    return data


@pytest.mark.parametrize("kind", ["plain", "ties", "efron", "everything", "ordered", "nearly ordered", "far offset"])
def test_against_plain_quadrature(kind):
    data, efron = awkward(kind), kind in ("efron", "everything")
    results, oracle = fit(data, ties="efron" if efron else "breslow"), Oracle(data, efron=efron, far=1e7)
    assert kind != "ordered" or results.params["x"] > 300
    for rule in ("paper", "conservative"):
        contrast, outer = results.contrast("x", interval=rule), rule == "conservative"
        assert_allclose(contrast.conf_int(), [oracle.limit(0.025, side, outer) for side in (-1, 1)], atol=1e-6, rtol=0)
        for side, alternative, b in zip((-1, 1), ("greater", "less"), contrast.conf_int(1e-280), strict=True):
            if np.isfinite(b):
                tails = [oracle.tail(b, side, outer), contrast.pvalue(b, alternative)]
                assert_allclose(tails, 5e-281, rtol=1e-4)


def test_a_coefficient_that_changes_with_time():
    data = awkward("plain")
    results = fit(data, time_varying={"x": "0 + np.cos(2 * t)"})
    oracle = Oracle(data, basis=lambda t: np.cos(2 * t))
    assert results.sampling["method"] == "exact"
    assert_allclose(results.conf_int().iloc[0], [oracle.limit(0.025, side) for side in (-1, 1)], atol=1e-6)


def test_equalities_that_leave_one_coefficient():
    data = awkward("plain").assign(w=lambda d: np.cos(np.arange(len(d))), v=lambda d: np.arange(len(d)) % 2)
    results = fit(data, "time ~ x + w + v", constraints=["x + 2 * w = 1", "v = 0.5"], interval="conservative")
    oracle = Oracle(data.assign(x=data["w"] - 2 * data["x"], o=data["x"] + 0.5 * data["v"]))
    w = np.array([oracle.limit(0.025, side, conservative=True) for side in (-1, 1)])
    assert_allclose(results.conf_int(), [1 - 2 * w[::-1], w, [0.5, 0.5]], atol=1e-6)
    assert results.pvalues["x"] == pytest.approx(2 * min(oracle.tail(0.5, side, True) for side in (-1, 1)), rel=1e-6)
    assert (results.params["v"], results.bse["v"], results.pvalues["v"]) == (0.5, 0, 0)


@pytest.mark.parametrize(
    ("kind", "bounds"), [("everything", None), ("plain", {"x": (0.6, 1.3)}), ("ordered", {"x": (30, 700)})]
)
def test_the_sampler_and_the_independent_draws_follow_the_law(kind, bounds):
    data = awkward(kind).iloc[:14]
    exact, sampled = fit(data, bounds=bounds), fit(data, bounds=bounds, method="kkt", n_draws=8000)
    size = sampled.diagnostics.loc["x", ["ess_bulk", "ess_tail"]].min()
    for b in exact.draws["x"].quantile([0, 0.03, 0.2, 0.5, 0.8, 0.97, 1], interpolation="nearest"):
        for alternative, sign in (("greater", 1), ("less", -1)):
            for rule in ("paper", "conservative"):
                p, seen = (one.contrast("x", interval=rule).pvalue(b, alternative) for one in (exact, sampled))
                assert abs(seen - p) <= Z * np.sqrt(p * (1 - p) / size) + 3 / size
            p, hits = exact.contrast("x").pvalue(b, alternative), sign * exact.draws["x"] <= sign * b
            assert abs(hits.mean() - p) <= Z * np.sqrt(p * (1 - p) / len(hits)) + 3 / len(hits)


def test_what_must_not_change_the_answer():
    data = awkward("everything")
    table = fit(data).summary_frame()
    assert_array_equal(fit(data.iloc[::-1], seed=9, n_draws=50, interval="mid").summary_frame(), table)
    assert_allclose(fit(data, bounds={"x": (-40, 40)}).summary_frame(), table, rtol=1e-8)
    assert_allclose(fit(data, standardize=False).summary_frame(), table, rtol=1e-8)
    recoded = fit(data.assign(x=1e4 - 1e3 * data["x"])).summary_frame()
    assert_allclose(-1e3 * recoded[["coef", "upper", "lower"]], table[["coef", "lower", "upper"]], rtol=1e-8)
    assert_allclose(recoded["p"], table["p"], rtol=1e-8)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_fits_keep_every_rule_and_their_draws(remove_data):
    results, file = fit(two_arms(0, 7), seed=None), io.BytesIO()
    results.save(file, remove_data=remove_data)
    file.seek(0)
    loaded = fidsurv.load(file)
    assert_array_equal(loaded.draws, results.draws)
    for rule in RULES:
        assert_array_equal(loaded.efficacy("x", interval=rule), results.efficacy("x", interval=rule))


def test_the_choice_of_method():
    data = awkward("plain").assign(w=lambda d: np.cos(np.arange(len(d))))
    assert fit(data).sampling["method"] == "exact"
    assert fit(data.iloc[:8], solver="scs", n_draws=16, n_burn=0).sampling["method"] == "kkt"
    for formula, options, cause in [
        ("time ~ x + w", {}, "this model has 2"),
        ("time ~ x", {"link": "linear"}, "exponential link"),
        ("time ~ x", {"solver": "scs"}, "solver='scs'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit(data, formula, method="exact", **options)
