"""The likelihood ratio and its simulated law, against brute force, in both kernels."""

from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from null_oracles import at_most, histories, one_root, ratio, rows_of, survival
from numpy.testing import assert_allclose
from scipy import stats

from fidsurv._inference.calibration.joint import likelihood_ratio_test
from fidsurv._inference.calibration.likelihood import HAS_KERNEL, NestedLikelihood

NEEDS_KERNEL = pytest.mark.skipif(not HAS_KERNEL, reason="the extension is not built")
KERNELS = pytest.mark.parametrize("compiled", [pytest.param(True, marks=NEEDS_KERNEL), False])
FREE, ORDERED = at_most(width=3), at_most([[-1, 0, 0], [1, -1, 0], [0, 0, 1]], [0, 0, -0.2])


def cohort(kind, ties="breslow"):
    rng = np.random.default_rng(1)
    x = np.column_stack([rng.integers(2, size=24), rng.integers(3, size=24), rng.integers(2, size=24) - 0.3])
    data = survival(np.ceil(9 * rng.exponential(size=24) / np.exp(x[:, 0])), rng.random(24) < 0.7, x, ties)
    if kind in ("entry", "start"):
        start = np.floor(data.time * rng.random(24) * rng.integers(2, size=24))
        more = dict(stratum=rng.integers(2, size=24), offset=rng.normal(size=24) / 2)
        return replace(data, start=start, start_inclusive=kind == "entry", **more)
    if kind == "varying":
        basis = np.column_stack([np.ones((len(data.event_times), 2)), np.log(data.event_times) // 1])
        return replace(data, x=x[:, [0, 1, 0]], basis=basis)
    return data


DESIGNS = pytest.mark.parametrize(
    "kind, ties", list(product(["plain", "entry", "start", "varying"], TIES := ["breslow", "efron", "exact"]))
)


@KERNELS
@DESIGNS
@pytest.mark.parametrize("rules", [FREE, ORDERED])
def test_the_statistic_is_that_of_a_general_optimiser(kind, ties, rules, compiled):
    data, rows, values = cohort(kind, ties), np.array([[0.0, 1, -1]]), np.array([1.0])
    actual = likelihood_ratio_test(data, rules, rows, values, 0, n_sims=2, compiled=compiled)
    assert actual.statistic == pytest.approx(ratio(data, rules, rows, values), abs=1e-6)
    assert ("held fixed" in actual.method) == (kind == "start")


@NEEDS_KERNEL
@DESIGNS
@pytest.mark.parametrize("rules, truth", [(FREE, [0.5, -1, 2]), (ORDERED, [0, 0, -0.2]), (FREE, [400, 0.5, 0])])
def test_the_two_kernels_simulate_alike(kind, ties, rules, truth, monkeypatch):
    # Fits in simulations usually stop sooner than this comparison needs.
    monkeypatch.setattr("fidsurv._inference.calibration.likelihood._SIMULATION_TOLERANCE", 1e-5)
    roots = []
    for compiled in (True, False):
        model = NestedLikelihood(cohort(kind, ties), rules, np.eye(3)[1:2], np.zeros(1), compiled)
        point = np.linalg.solve(model.coordinates.transform, truth)
        roots.append(model.simulate(point, *model.scenario.randomness(np.random.default_rng(0), 25)))
    assert np.ptp(roots[0]) > 0.5
    assert_allclose(*(root * np.abs(root) for root in roots), atol=1e-4)


@KERNELS
def test_a_supremum_that_is_not_attained(compiled):
    # The rows fail in the order of x, so the likelihood tends to 1, however narrow the gaps. At 0 it is 1 / 5!.
    data = survival([1, 2, 3, 4, 5], [1] * 5, [3, 1.001, 1, 0, -50])
    actual = likelihood_ratio_test(data, at_most(width=1), np.eye(1), np.zeros(1), 0, 6000, compiled)
    assert actual.statistic == pytest.approx(2 * np.log(120), abs=1e-5)
    # Two orders in 120 do as well, and count half. Swapping the near tie loses log 4, far more than a tie's width.
    assert actual.p.value == pytest.approx(1 / 120, abs=4.4 * np.sqrt(1 / 240 / 6000))


@KERNELS
@pytest.mark.parametrize("ties, held", [*product(TIES, [False]), ("breslow", True), ("exact", True)])
def test_the_simulated_law_is_that_of_listing_every_history(ties, held, compiled):
    start = np.array([0, 0, 0, 0, 0, 1.5, 0, 0])
    data = survival([1, 1, 1.5, 1.5, 2, 3, 3, 3], [1, 1, 0, 0, 1, 0, 0, 0], [1, 0, 1, 1, 2, 0, 1, 1], ties, start=start)
    data = replace(data, start_inclusive=not held, offset=np.array([0, 0.5, 0, 0, 0, 0, 0, 0]))
    # Of the five who outlive time 1, two are censored before time 2; so is each who failed at 1, with that chance.
    law = Counter()
    for first, second in [(1, 1)] if held else product([1, 3], repeat=2):
        weight = 1 if held else np.prod([0.4 if exit == 1 else 0.6 for exit in (first, second)])
        for chance, sets in histories(data, 0.7, np.r_[first, second, data.time[2:]], held):
            law[tuple((i, *(tuple(sorted(rows)) for rows in both)) for i, *both in sets)] += weight * chance
    roots = np.array([one_root(data, [(i, np.array(a), np.array(b)) for i, a, b in sets], 0.7) for sets in law])
    model, size = NestedLikelihood(data, at_most(width=1), np.eye(1), np.array([0.7]), compiled), 20_000
    actual = model.simulate(model.target, *model.scenario.randomness(np.random.default_rng(0), size))
    actual *= np.sign(model.coordinates.transform[0, 0])
    ordered = np.sort(roots)
    cuts = (ordered[1:] + ordered[:-1])[np.diff(ordered) > 0.01] / 2
    expected = np.array(list(law.values())) @ (roots[:, None] < cuts)
    assert np.abs((actual[:, None] < cuts).mean(axis=0) - expected).max() < stats.kstwo.isf(1e-5, size)


def factor_data():
    rng = np.random.default_rng(3)
    level, z = np.repeat(range(4), 12), rng.normal(size=48)
    time = rng.exponential(size=48) / np.exp(np.array([-30, 0, 0.3, 0.8])[level])
    end = np.minimum(np.sort(time)[13], rng.exponential(2, size=48))
    return survival(np.minimum(time, end), time <= end, np.column_stack([np.eye(4)[level][:, 1:], z]))


@pytest.mark.parametrize("tested", [[0, 1, 2], [3]])
def test_nothing_but_the_hypothesis_matters(tested):
    """A level has no events, so that the full fit is infinite, and with z tested the null fit is too."""
    data, rows, rng = factor_data(), np.eye(4)[tested], np.random.default_rng(0)

    def outcome(data, rows, rules=None):
        actual = likelihood_ratio_test(data, rules or at_most(width=rows.shape[1]), rows, np.zeros(len(rows)), 7, 400)
        return actual.statistic, actual.df, actual.p.value

    expected, recoding = outcome(data, rows), rng.normal(size=(4, 4)) * [1e-3, 1, 10, 1e4]
    assert 0.01 < expected[2] < 0.99
    mixed = rng.normal(size=(len(rows) + 1, len(rows))) @ rows @ recoding
    others = [
        outcome(replace(data, x=data.x @ recoding + 5), mixed),
        outcome(rows_of(data, rng.permutation(48)), rows),
        outcome(data, rows, at_most([[0, 0, 0, 1], [0, 0, 0, -1]], [500, 500])),
    ]
    assert_allclose(others, [expected] * 3, atol=2e-5)


def test_frequencies_are_repeated_rows():
    data, frequency = cohort("entry", "efron"), np.arange(24) % 3 + 1
    both = replace(data, frequency=frequency), rows_of(data, np.repeat(range(24), frequency))
    weighted, repeated = (likelihood_ratio_test(each, FREE, np.eye(3)[1:], np.zeros(2), 0, 200) for each in both)
    assert weighted == repeated


def test_hypotheses_that_the_constraints_settle():
    data, fixed = cohort("plain"), at_most([[1, 0, 0], [-1, 0, 0]], [1, -1])
    for rules, value, p in [(fixed, 1, 1), (fixed, 0, 0), (ORDERED, -1, 0)]:
        assert likelihood_ratio_test(data, rules, np.eye(3)[:1], np.array([value * 1.0]), 0).p.value == p


def test_the_chi_square_stands_in_only_where_it_holds():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.integers(2, size=(300, 2)), np.arange(300) < 4])
    data = survival(rng.exponential(size=300), np.ones(300), x)

    def run(rows, rules=FREE, data=data):
        return likelihood_ratio_test(data, rules, np.eye(3)[rows], np.zeros(len(rows)), 0)

    plenty = run([0, 1])
    assert plenty.method == "likelihood ratio, chi-square"
    assert plenty.p == pytest.approx((stats.chi2.sf(plenty.statistic, 2), 0, False))
    assert run([0, 1], at_most([[1, 0, 0]], [50])).p == pytest.approx(plenty.p)
    rare, on_a_bound = run([1, 2]), run([0, 1], at_most([[-1, 0, 0]], [0]))
    heavy_ties = run([0, 1], data=replace(data, time=np.ceil(data.time)))
    assert all("simulated" in test.method for test in (rare, on_a_bound, heavy_ties))


def test_a_statistic_beyond_every_simulation():
    data = survival(np.r_[1:20, 30, 30], [1] * 19 + [0, 0], [1] * 20 + [0], frequency=np.r_[[1] * 19, 10**5, 10**5])
    actual = likelihood_ratio_test(data, at_most(width=1), np.eye(1), np.zeros(1), 0)
    assert actual.statistic == pytest.approx(38 * np.log(2), rel=1e-3)
    assert "extrapolated" in actual.method and 2.0**-19 / 10 < actual.p.value < 2.0**-19 * 10
