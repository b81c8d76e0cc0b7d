"""The likelihood under exact ties and frequencies, against R, a list of the subsets, and algebra."""

import itertools
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from fidsurv._geometry import subsets
from fidsurv._geometry.cones import Cone
from fidsurv._geometry.coordinates import identify
from fidsurv._geometry.cox import cox_events
from fidsurv._geometry.events import CoxEvents
from fidsurv._geometry.lattice import Lattice, listed_subsets
from fidsurv._geometry.likelihood import maximise
from fidsurv._geometry.region import Region
from fidsurv._geometry.risksets import RiskSets
from fidsurv._geometry.subsets import SubsetEvents
from fidsurv._solvers.driver import Solver
from fidsurv._solvers.problems import CoxProblems
from fidsurv._types import SurvivalData

R = json.loads((Path(__file__).parents[1] / "data" / "ties_reference.json").read_text())


def one_set(x, status, frequency=None):
    zeros = np.zeros(len(x))
    data = SurvivalData(zeros + 1, status, x, zeros, zeros, False, zeros.astype(int), "exact", frequency=frequency)
    return RiskSets.from_data(data)


def both_forms(risk):
    lattice, place = Lattice(risk), (np.zeros(risk.x.shape[1]), np.eye(risk.x.shape[1]))
    return SubsetEvents(risk, *place), CoxEvents(listed_subsets(lattice), *place)


@pytest.mark.parametrize("name", R)
def test_likelihood_and_mle_agree_with_r(name):
    case = R[name]
    time, status, start, g, offset, w, *columns = map(np.array, case["data"].values())
    x, stratum = np.column_stack(columns).astype(float), np.unique(g, return_inverse=True)[1]
    data = SurvivalData(1.0 * time, status == 1, x, 1.0 * offset, start, False, stratum, case["ties"], frequency=w)
    zero = np.zeros(len(columns))
    events = cox_events(RiskSets.from_data(data).centred(), zero, np.eye(len(zero)))
    mle, root = maximise(Region(events, np.empty((0, len(zero))), np.empty(0)), zero, barrier=0)
    assert_allclose(mle, case["coef"], atol=1e-9, rtol=0)
    assert_allclose(-events.values(np.array([zero, mle])).sum(axis=1), case["loglik"], atol=1e-9, rtol=0)
    assert_allclose(root @ root.T, case["var"], rtol=1e-7)


def generated(seed):
    """Return small data with, by turns, equal rows, late entry, offsets, strata and a basis; and each set's subsets."""
    rng = np.random.default_rng(seed)
    n = rng.integers(4, 8)
    x = 1.0 * rng.integers(2, size=(n, 2)) if seed % 2 else rng.normal(size=(n, 2))
    time, status, frequency = 1.0 * rng.integers(1, 4, n), rng.random(n) < 0.5, rng.integers(1, 3, n)
    status[0], frequency[0] = True, 2
    start, offset = np.floor(time * rng.random(n)) * (seed % 3 == 0), rng.normal(size=n) * (seed % 4 == 0)
    stratum, times = rng.integers(1 + (seed % 5 == 0), size=n), np.unique(time[status])
    basis = rng.choice([-1.0, 2.0], (len(times), 2)) if seed % 7 == 0 else None
    rows, sets = np.repeat(np.arange(n), frequency), []
    for g, t in sorted(set(zip(stratum[status], time[status], strict=True))):
        at_risk = rows[((stratum == g) & (start < t) & (t <= time))[rows]]
        failed = at_risk[(status & (time == t))[at_risk]]
        terms = np.column_stack([offset, x * (1 if basis is None else basis[times == t])])
        totals = [terms[list(subset)].sum(axis=0) for subset in itertools.combinations(at_risk, len(failed))]
        sets.append(np.array(totals) - terms[failed].sum(axis=0))
    return RiskSets.from_data(
        SurvivalData(time, status, x, offset, start, False, stratum, "exact", basis, frequency)
    ), sets


@pytest.mark.parametrize("seed", range(36))
def test_derivatives_cone_and_limits_agree_with_a_list_of_the_subsets(seed):
    (risk, sets), rng = generated(seed), np.random.default_rng(seed)
    rows, cone = np.vstack(sets)[:, 1:], Cone.from_rows(risk.differences(), 2)
    for c in np.vstack([np.eye(2), -np.eye(2)]):
        assert cone.rises_along(c) == (optimize.linprog(-c, rows, 0 * rows[:, 0], bounds=(-1, 1)).fun < -1e-7)
    z, weights = rng.normal(size=(4, 2)) * [[1], [1], [1], [300]], rng.random((4, len(sets)))
    recession = cone.project(rng.normal(size=(4, 2)))[0] if cone.dim and identify(risk)[0].all() else None
    value, mean, variance = [], [], []
    for totals in sets:
        eta = totals[:, 0] + z @ totals[:, 1:].T
        eta = eta if recession is None else np.where(recession @ totals[:, 1:].T < -1e-9, -np.inf, eta)
        chance = special.softmax(eta, axis=1)
        value.append(special.logsumexp(eta, axis=1))
        mean.append(chance @ totals[:, 1:])
        variance.append([np.cov(totals[:, 1:].T, aweights=row, ddof=0) for row in chance])
    for events in both_forms(risk):
        actual = events.expand(z, recession)
        assert_allclose(actual.value, np.transpose(value), atol=1e-10)
        assert_allclose(actual.gradient, np.swapaxes(mean, 0, 1), atol=1e-10)
        assert_allclose(actual.curvature(weights), np.einsum("pk,kpab->pab", weights, variance), atol=1e-10)


@pytest.mark.parametrize("b", [0.0, 0.7, -40.0, 3000.0])
def test_hundreds_of_tied_events_follow_the_hypergeometric_law(b):
    # 170 of 300 exposed and 130 of 400 unexposed fail. A second column, with no effect, keeps all rows distinct.
    exposed, status = np.repeat([1.0, 0], [300, 400]), np.repeat([True, False, True, False], [170, 130, 130, 270])
    k = np.arange(301)
    eta = np.log(special.comb(300, k)) + np.log(special.comb(400, 300 - k)) + b * (k - 170)
    chance = special.softmax(eta)
    expected = special.logsumexp(eta), chance @ k - 170, chance @ (k - chance @ k) ** 2
    for x in np.column_stack([exposed, np.arange(700)]), np.column_stack([exposed, 0 * exposed]):
        value, gradient, curvature = cox_events(one_set(x, status), np.zeros(2), np.eye(2)).expand(np.array([[b, 0]]))
        actual = value[0, 0], gradient[0, 0, 0], curvature(np.ones((1, 1)))[0, 0, 0]
        assert_allclose(actual, expected, rtol=1e-10, atol=1e-9)


def test_a_population_given_by_frequencies_follows_the_binomial_law():
    # Among 3e12 and 1e12 people, each of 10 cases is exposed with chance 3 / 4 at b = 0, and so is whitened by that.
    x, status = np.array([[1.0], [1], [0], [0]]), np.array([True, False, True, False])
    risk = one_set(x, status, np.array([4, 3 * 10**12, 6, 10**12]))
    for events in both_forms(risk):
        change = np.diff(events.values(np.array([[0], [np.log(1 / 3)]]))[:, 0])
        assert_allclose(change, stats.binom.logpmf(4, 10, 0.75) - stats.binom.logpmf(4, 10, 0.5), atol=1e-9)
    assert_allclose(identify(risk)[-1], (10 * 0.75 * 0.25) ** -0.5)


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_scs_finds_the_same_vertex_on_the_lattice(seed):
    case = {name: np.array(part[:16]) for name, part in R["late"]["data"].items()}
    x = np.column_stack([case["z"], case["arm"]])
    data = SurvivalData(
        case["time"], case["status"] == 1, x, case["o"], case["start"] * (seed % 2), False, 0 * case["g"], "exact"
    )
    actual = []
    for events, scs_first in zip(both_forms(RiskSets.from_data(data)), (True, False), strict=True):
        rng, region = np.random.default_rng(seed), Region(events, np.empty((0, 2)), np.empty(0))
        thresholds = region.values(np.zeros((2, 2))) + rng.exponential(size=(2, events.size))
        with Solver(scs_first) as solver:
            actual.append(solver.solve(CoxProblems(region, thresholds, rng.normal(size=(2, 2)), np.zeros((2, 2)))).z)
        assert solver.counts == {"scs" if scs_first else "newton": 2}
    assert_allclose(*actual, atol=1e-6)


def recursion_oracle(eta, x, d):
    """Return the log total risk of the subsets of d rows, and the mean and variance of their x, a row at a time."""
    log_total = np.append(0, np.full(d, -np.inf))
    mean, variance = np.zeros((d + 1, x.shape[1])), np.zeros((d + 1, x.shape[1], x.shape[1]))
    for i, row in enumerate(x):
        k = np.arange(1, min(i + 1, d) + 1)
        with_row = log_total[k - 1] + eta[i]
        log_total[k] = np.logaddexp(log_total[k], with_row)
        share, gap = np.exp(with_row - log_total[k])[:, None], mean[k - 1] + row - mean[k]
        between = (1 - share[..., None]) * gap[:, :, None] * gap[:, None, :]
        variance[k] += share[..., None] * (variance[k - 1] - variance[k] + between)
        mean[k] += share * gap
    return log_total[d], mean[d], variance[d]


def large_cohort(kind):
    """Return a cohort whose last column marks some who never fail. Its tied sets hold from 1 to 100 events."""
    rng, n = np.random.default_rng(1), 260
    time = np.where(rng.random(n) < 0.4, 20.0, rng.integers(1, 20, n))
    status = rng.random(n) < np.where(time == 20, 0.7, 0.3)
    x = np.column_stack([rng.normal(size=n), rng.integers(2, size=n), ~status & (rng.random(n) < 0.2)])
    start = np.floor(time * rng.random(n) ** 3) * (kind == "late")
    basis = rng.uniform(0.5, 2, (len(np.unique(time[status])), 3)) if kind == "basis" else None
    frequency = rng.integers(1, 3, n) if kind == "counts" else np.ones(n, dtype=int)
    stratum = rng.integers(1 + (kind == "late"), size=n)
    return SurvivalData(time, status, x, rng.normal(size=n) / 3, start, False, stratum, "exact", basis, frequency)


@pytest.mark.parametrize("kind,scale", [("plain", 0.3), ("late", 0.3), ("counts", 3), ("basis", 0.3), ("plain", 900)])
def test_large_tied_sets_agree_with_the_recursion(kind, scale, monkeypatch):
    monkeypatch.setattr(subsets, "_POWER_OVERHEAD", 0)
    data, rng = large_cohort(kind), np.random.default_rng(2)
    origin, transform = rng.normal(size=3) / 5, rng.normal(size=(3, 2))
    events = SubsetEvents(RiskSets.from_data(data), origin, transform)
    assert len(events._by_powers)
    assert len(events._by_fourier)
    z, weights = scale * rng.normal(size=(2, 2)), rng.random((2, events.size))
    # The second point lies at infinity, where the marked rows have no risk.
    recession = np.array([[0, 0, 0], [0, 0, -1.0]])
    expansion, hessian = events.expand(z, recession), np.zeros((2, 2, 2))
    rows = np.repeat(np.arange(len(data.time)), data.frequency)
    groups = sorted(set(zip(data.stratum[data.status], data.time[data.status], strict=True)))
    for point, (k, (g, t)) in itertools.product(range(2), enumerate(groups)):
        present = (data.stratum == g) & (data.start < t) & (t <= data.time) & (data.x @ recession[point] == 0)
        at_risk = rows[present[rows]]
        failed = (data.status & (data.time == t))[at_risk]
        x = data.x[at_risk] * (1 if data.basis is None else data.basis[data.event_times == t])
        eta = x @ (origin + transform @ z[point]) + data.offset[at_risk]
        log_total, mean, variance = recursion_oracle(eta, x @ transform, failed.sum())
        assert_allclose(expansion.value[point, k], log_total - eta[failed].sum(), rtol=1e-11, atol=1e-10)
        assert_allclose(expansion.gradient[point, k], mean - x[failed].sum(axis=0) @ transform, atol=1e-8)
        hessian[point] += weights[point, k] * variance
    assert_allclose(expansion.curvature(weights), hessian, rtol=1e-8, atol=1e-8)
    assert_allclose(events.values(z, recession), expansion.value, rtol=1e-12, atol=1e-11)


def test_the_information_keeps_its_digits_near_separation():
    # Of 40 rows, the 20 with x = 1 fail. For large b only the 400 swaps of one pair count, each with risk e^-b.
    x = np.column_stack([np.repeat([1.0, 0], 20), np.arange(40)])
    events = SubsetEvents(one_set(x, x[:, 0] == 1), np.zeros(2), np.eye(2))
    information = events.expand(np.array([[40.0, 0]])).curvature(np.ones((1, 1)))
    assert_allclose(information[0, 0, 0], 400 * np.exp(-40), rtol=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_cone_of_a_large_separated_set_holds_the_directions_that_separate(dim):
    rng = np.random.default_rng(dim)
    x = rng.normal(size=(400, dim))
    status = x[:, 0] > 0
    x[:, 0] += status
    cone = Cone.from_rows(one_set(x, status).differences(), dim)
    directions = np.eye(dim)[0] + 0.4 * rng.normal(size=(300, dim)) * [8 if dim == 1 else 1]
    separates = (directions @ x[status].T).min(axis=1) > (directions @ x[~status].T).max(axis=1)
    assert 0 < separates.mean() < 1
    assert ((directions @ cone.span @ cone.rows.T < 0).all(axis=1) == separates).all()


def test_what_is_too_large_is_refused_with_advice():
    time = 1.0 + np.arange(200_000) // 500
    zeros = np.zeros(len(time))
    data = SurvivalData(time, time > 0, np.arange(2e5)[:, None], zeros, zeros, False, zeros.astype(int), "exact")
    with pytest.raises(ValueError, match=r"limited to 20,000,000 distinct rows.*Round the covariates"):
        identify(RiskSets.from_data(data))
    assert identify(RiskSets.from_data(replace(data, x=data.x % 7)))[0].all()
    with pytest.raises(ValueError, match="Leave solver at 'auto'"):
        Lattice(one_set(np.arange(1200.0)[:, None], np.arange(1200) < 600))


def test_exact_ties_never_pass_for_breslows():
    with pytest.raises(ValueError, match="ties='exact'"):
        CoxEvents(generated(1)[0], np.zeros(2), np.eye(2)).values(np.zeros((1, 2)))
