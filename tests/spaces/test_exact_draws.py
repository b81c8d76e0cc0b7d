"""Draws under exact ties, against rejection sampling on a list of the subsets."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from oracles import Z, assert_same_distribution, axis, discrepancy, effective, grid, rejection_sample
from samples import fit, tiny
from scipy import special

from fidsurv._geometry import cox

TIED = tiny().assign(time=[1, 1, 3, 2, 2, 6, 7, 3], status=[1, 1, 0, 1, 1, 0, 0, 1])
CASES = {
    "finite": (TIED, [axis(-16, 16, 0.04)] * 2, 0),
    # One of the first pair has a = 1 and no one else has. Breslow's MLE is finite, as the two compete with each other.
    "separated": (TIED.assign(a=[1, 0, 0, 0, 0, 0, 0, 0]), [axis(-14, 1e4, 0.04), axis(-14, 14, 0.04)], 1e-3),
}
SIZE = 1500


@functools.cache
def brute_force(name):
    data, axes, ridge = CASES[name]
    x, points, values, information = data[["a", "z"]].to_numpy(), grid(*axes), [], 0
    for time in data["time"][data["status"] == 1].unique():
        failed = x[(data["time"] == time) & (data["status"] == 1)]
        totals = np.array([sum(rows) for rows in itertools.combinations(x[data["time"] >= time], len(failed))])
        values.append(special.logsumexp(points @ (totals - failed.sum(axis=0)).T, axis=1))
        information += np.cov(totals.T, ddof=0)
    return rejection_sample(points, np.column_stack(values), information, SIZE, seed=0, ridge=ridge)


@pytest.mark.parametrize("form", ["listed", "lattice"])
@pytest.mark.parametrize("name", CASES)
def test_draws_and_ends_match_brute_force(monkeypatch, name, form):
    if form == "lattice":
        monkeypatch.setattr(cox, "_MAX_LISTING_TO_SAMPLE", 0)
    results = fit("time ~ a + z", CASES[name][0], ties="exact", n_draws=4000, interval="conservative")
    assert results.separation == ({"a": "+inf"} if name == "separated" else {})
    draws, low, high = brute_force(name)
    for i, term in enumerate("az"):
        assert discrepancy(results.draws[term], effective(results, term), draws[:, i], SIZE, within=12) < Z
        for alpha in (0.2, 0.6):
            lower, upper = results.conf_int(alpha).loc[term]
            error = Z * np.sqrt(alpha / 2 * (1 - alpha / 2) * (1 / SIZE + 1 / effective(results, term)))
            assert abs(np.mean(low[:, i] < lower) - alpha / 2) < error
            assert (high[:, i] > 12).all() if np.isinf(upper) else abs(np.mean(high[:, i] > upper) - alpha / 2) < error


@pytest.mark.filterwarnings("ignore::fidsurv.SamplingWarning")
def test_scs_follows_the_faces_of_the_lattice(monkeypatch):
    monkeypatch.setattr(cox, "_MAX_LISTING_TO_SAMPLE", 0)
    data = CASES["separated"][0].assign(c=[0, 0, 0, 0, 0, 1, 0, 0])
    options = dict(ties="exact", n_draws=16, n_chains=4, interval="paper")
    conic, fast = (fit("time ~ a + c + z", data, solver=solver, **options) for solver in ("scs", "numpy"))
    solves = conic.sampling["solves"]
    assert solves["scs"] >= 0.9 * sum(solves.values())
    pd.testing.assert_frame_equal(conic.draws, fast.draws, atol=1e-3)


@pytest.mark.parametrize("ties", ["breslow", "efron", "exact"])
def test_frequencies_give_the_draws_of_repeated_rows(ties):
    data = CASES["separated"][0].assign(w=[2, 1, 3, 1, 2, 1, 4, 1])
    repeated = data.loc[data.index.repeat(data["w"])].iloc[::-1]
    weighted = fit("time ~ a + z", data, ties=ties, freq_weights="w", interval="paper")
    pd.testing.assert_frame_equal(weighted.draws, fit("time ~ a + z", repeated, ties=ties, interval="paper").draws)


@pytest.mark.parametrize("listing", [0, 10**6])
def test_exchanging_cases_and_controls_reverses_the_signs(monkeypatch, listing):
    # Choosing who fails is choosing who does not. Neither the units nor a bound that never binds may matter.
    monkeypatch.setattr(cox, "_MAX_LISTING_TO_SAMPLE", listing)
    rng, options = np.random.default_rng(0), dict(ties="exact", strata="g", n_draws=2000, interval="paper")
    data = pd.DataFrame(rng.normal(size=(30, 2)), columns=["a", "z"]).assign(time=1, g=np.arange(30) // 5)
    data["status"] = np.arange(30) % 5 < 2
    swapped = data.assign(status=~data["status"], a=1000 * data["a"] + 1e5, z=1000 * data["z"])
    first, second = fit("time ~ a + z", data, **options), fit("time ~ a + z", swapped, bounds=1, seed=1, **options)
    assert_same_distribution(second, first, transform=lambda draws: -1000 * draws)
