"""The baseline hazard and the residuals at one coefficient vector, as R's survival package defines them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fidsurv._geometry.risksets import locate_rows
from fidsurv._models.base import RiskModel
from fidsurv._types import Array, Index, SurvivalData

# Numbers in a block, which then stays near the cache.
_CELLS = 1_000_000


def frequencies(data: SurvivalData) -> Index:
    """Return how many times each row counts."""
    return np.ones(len(data.time), dtype=np.intp) if data.frequency is None else data.frequency


@dataclass(frozen=True, eq=False)
class Breslow:
    """By group (an event time within a stratum): its stratum, time, log hazard and mean covariates; then by row.

    The residuals of a row with a frequency are those of one of its copies.
    """

    stratum: Index
    time: Array
    log_hazard: Array
    averages: Array
    martingale: Array
    score: Array
    schoenfeld: Array

    def log_cumulative(self, stratum: int, times: Array, log_risk: Array | float = 0.0) -> Array:
        """Return the right-continuous log cumulative hazard. `log_risk` may differ between the stratum's groups."""
        mine = self.stratum == stratum
        steps = np.concatenate([[-np.inf], np.logaddexp.accumulate(self.log_hazard[mine] + log_risk)])
        # The nudge lets 0.3 reach an event recorded at 0.1 + 0.2.
        return steps[np.searchsorted(self.time[mine], times * (1 + 1e-13), side="right")]


def breslow(data: SurvivalData, model: RiskModel, params: Array) -> Breslow:
    """Sum over the risk sets in blocks, each with its own shift, so that no estimate is too extreme."""
    stratum, time, first, last = locate_rows(data)
    efron, counts = data.ties == "efron", frequencies(data)
    deaths = np.bincount(last[data.status], counts[data.status], len(time)).astype(np.intp)
    # Efron's rule has a term for each of d tied events, in which the tied rows keep a share 1 - r / d of their risk.
    group = np.repeat(np.arange(len(time)), deaths if efron else 1)
    share = 1 - (np.arange(len(group)) - np.searchsorted(group, group)) / deaths[group]
    events = np.ones(len(group)) if efron else deaths.astype(float)
    basis = (
        np.ones((len(time), len(params))) if data.basis is None else data.basis[np.searchsorted(data.event_times, time)]
    )
    centre = data.x.mean(axis=0) * model.log_linear
    x = data.x - centre

    log_hazard, averages = np.full(len(time), -np.inf), np.zeros_like(basis)
    expected, score = np.zeros(len(x)), np.zeros_like(x)
    for terms in np.array_split(np.arange(len(group)), min(len(group), -(-len(group) * len(x) // _CELLS))):
        at = group[terms, None]
        rows = np.flatnonzero((first <= at[-1]) & (last >= at[0]))
        weight = (first[rows] <= at) & (at <= last[rows])
        weight = weight * np.where(data.status[rows] & (last[rows] == at), share[terms, None], 1)
        multiplier = basis[group[terms]]
        eta = model.log_risk(np.where(weight > 0, (multiplier * params) @ x[rows].T, 0)) + data.offset[rows]
        eta[weight == 0] = -np.inf
        risk = weight * np.exp(eta - (peak := eta.max(axis=1, keepdims=True)))
        total = risk @ counts[rows, None]
        mean = risk * counts[rows] @ x[rows] / total * multiplier
        log_total = (np.log(total) + peak)[:, 0] + (multiplier * params) @ centre
        np.logaddexp.at(log_hazard, group[terms], np.log(events[terms]) - log_total)
        np.add.at(averages, group[terms], mean * (events / deaths[group])[terms, None])
        risk *= events[terms, None] / total
        expected[rows] += risk.sum(axis=0)
        score[rows] -= risk.T @ multiplier * x[rows] - risk.T @ mean

    schoenfeld = np.full_like(x, np.nan)
    schoenfeld[data.status] = x[data.status] * basis[last[data.status]] - averages[last[data.status]]
    score[data.status] += schoenfeld[data.status]
    return Breslow(stratum, time, log_hazard, averages + centre * basis, data.status - expected, score, schoenfeld)
