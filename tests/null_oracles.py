"""Partial likelihoods and their simulated laws by brute force, row by row. Only the data record is the package's."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
from scipy import optimize
from scipy.special import logsumexp

from fidsurv._geometry.coordinates import LinearConstraints
from fidsurv._types import SurvivalData


def survival(time, status, x, ties="breslow", **more):
    x = np.asarray(x, dtype=float).reshape(len(time), -1)
    plain = dict(offset=np.zeros(len(x)), start=np.full(len(x), -np.inf), stratum=np.zeros(len(x), dtype=np.intp))
    fields = plain | {"start_inclusive": True} | more
    return SurvivalData(time=np.asarray(time, dtype=float), status=np.asarray(status) > 0, x=x, ties=ties, **fields)


def rows_of(data, rows):
    names = ["time", "status", "x", "offset", "start", "stratum"]
    return replace(data, **{name: getattr(data, name)[rows] for name in names})


def at_most(rows=(), bounds=(), width=None):
    rows = np.array(rows, dtype=float).reshape(len(bounds), width or -1)
    return LinearConstraints(rows, np.array(bounds, dtype=float), tuple(f"rule {i}" for i in range(len(bounds))))


def risk_sets(data):
    """Yield the index of the time, the rows at risk and the rows that fail."""
    for stratum, (i, time) in product(np.unique(data.stratum), enumerate(data.event_times)):
        entered = data.start <= time if data.start_inclusive else data.start < time
        at_risk = np.flatnonzero((data.stratum == stratum) & entered & (data.time >= time))
        if len(failing := at_risk[(data.time[at_risk] == time) & data.status[at_risk]]):
            yield i, at_risk, failing


def log_likelihood(data, sets, b):
    total = 0.0
    for i, at_risk, failing in sets:
        eta, d = data.x @ (b if data.basis is None else b * data.basis[i]) + data.offset, len(failing)
        eta = eta - eta[at_risk].max()
        if data.ties == "exact":
            total -= logsumexp(eta[np.array(list(combinations(at_risk, d)))].sum(axis=1))
        else:
            gone = np.arange(d) / d * np.exp(eta[failing]).sum() * (data.ties == "efron")
            total -= np.log(np.exp(eta[at_risk]).sum() - gone).sum()
        total += eta[failing].sum()
    return total


def ratio(data, rules, rows, values):
    sets, tops = list(risk_sets(data)), []
    linear_rows = [optimize.LinearConstraint(rules.rows, ub=rules.bounds)] if len(rules.bounds) else []
    for extra in ([], [optimize.LinearConstraint(rows, values, values)]):
        found = optimize.minimize(
            lambda b: -log_likelihood(data, sets, b),
            np.zeros(data.x.shape[1]),
            method="SLSQP",
            constraints=linear_rows + extra,
            tol=1e-13,
        )
        tops.append(-found.fun)
    return 2 * (tops[0] - tops[1])


def one_root(data, sets, truth):
    """Return the signed root for one coefficient; at +-40 the likelihood of whole numbers is at its limit."""
    top = optimize.minimize_scalar(lambda b: -log_likelihood(data, sets, np.array([b])), bounds=(-40, 40))
    return np.sign(top.x - truth) * np.sqrt(max(-2 * (top.fun + log_likelihood(data, sets, np.array([truth]))), 0))


def histories(data, truth, exits, held):
    """Yield the chance and the risk sets of every way in which the events can fall, given each row's last time."""
    risk, slots = np.exp(data.x[:, 0] * truth + data.offset), list(risk_sets(data))

    def choices(rows, d):
        if data.ties == "exact":
            subsets = list(combinations(rows, d))
            weights = np.array([risk[list(subset)].prod() for subset in subsets])
            yield from zip(weights / weights.sum(), subsets, strict=True)
        elif not d:
            yield 1.0, ()
        else:
            for row in rows:
                for chance, rest in choices([other for other in rows if other != row], d - 1):
                    yield chance * risk[row] / risk[rows].sum(), (row, *rest)

    def from_slot(k, gone):
        if k == len(slots):
            yield 1.0, []
            return
        i, rows, failing = slots[k]
        time = data.event_times[i]
        if not held:
            rows = [row for row in np.flatnonzero((data.start <= time) & (exits >= time)) if row not in gone]
        for chance, chosen in choices(list(rows), min(len(failing), len(rows))):
            for later, sets in from_slot(k + 1, gone + chosen):
                yield chance * later, [(i, np.array(rows), np.array(chosen))] * bool(chosen) + sets

    return from_slot(0, ())
