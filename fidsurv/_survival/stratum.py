"""The rows of one stratum, and their total risks at each draw of the coefficients.

Under separation a draw is ``finite + t * recession`` as t grows without end. A risk is then a pair (order, log): its
logarithm tends to ``order * t + log``, and of two risks the one of lower order is negligible.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fidsurv._geometry.risksets import distinct_rows, locate_rows
from fidsurv._geometry.sums import RiskSums
from fidsurv._inference.aliases import has_hazard
from fidsurv._inference.breslow import frequencies
from fidsurv._inference.draws import Draws, Parameters
from fidsurv._models.base import RiskModel
from fidsurv._types import Array, Index, SurvivalData

# Numbers in a batch, which then stays near the cache.
_CELLS = 500_000
# Recession directions are known to 1e-9 of their length, so orders ten times further apart really differ.
_SAME_ORDER = 1e-8
# A smaller total is summed again under its own shift, long before it loses digits.
_UNDERFLOW = 1e-100


class Stratum:
    """One stratum's rows. Equal rows share a `pattern`, and `x` and `offset` are by pattern.

    Attributes
    ----------
    times, deaths, basis
        The event times, with the number of events and the multiplier of each column at each.
    proportional
        Whether the ratio of two rows' hazards is exp of a fixed contrast.
    event
        For each failing row, the place of its time in `times`.
    """

    def __init__(self, data: SurvivalData, model: RiskModel, parameters: Parameters, code: int) -> None:
        rows = np.flatnonzero(data.stratum == code)
        if parameters.null_space.size:
            # A row that is in no risk set may have a risk that the data cannot tell. It then adds no exposure.
            _, _, first_set, last_set = locate_rows(data)
            rows = rows[(first_set <= last_set)[rows] | has_hazard(parameters, data, code, data.x[rows])]
        self.code = code
        self.model = model
        self.counts = frequencies(data)[rows]
        # A row that starts before 0 is at risk at 0, even where the others are at risk only after their start.
        self.start = np.maximum(data.start[rows], 0 if data.start_inclusive else -1e-300)
        self.start_inclusive = data.start_inclusive
        self.stop = data.time[rows]
        self.status = data.status[rows]
        self.last_follow_up = float(self.stop.max())
        self.times, self.event = np.unique(self.stop[self.status], return_inverse=True)
        self.deaths = np.bincount(self.event, self.counts[self.status]).astype(np.intp)
        self.basis = np.ones((len(self.times), data.x.shape[1]))
        if data.basis is not None:
            self.basis = data.basis[np.searchsorted(data.event_times, self.times)]
        self.constant_effects = data.basis is None
        self.proportional = self.constant_effects and model.log_linear
        self.centre = model.centre(data.x[rows])
        patterns, self.pattern = distinct_rows([*data.x[rows].T, data.offset[rows]])
        self.x = data.x[rows[patterns]]
        self.offset = data.offset[rows[patterns]]

    @cached_property
    def distinct_bases(self) -> Array:
        """The rows of `basis`, once each."""
        return np.unique(self.basis[:1] if self.constant_effects else self.basis, axis=0)

    def basis_at(self, events: Index) -> Array:
        """Return the basis at some places in `times`; before the first and after the last, the nearest."""
        if not len(self.times):
            return np.ones((len(events), self.x.shape[1]))
        return self.basis[np.clip(events, 0, len(self.times) - 1)]

    def sums(self, first: Index, last: Index, size: int, partial: sparse.csr_array | None = None) -> RiskSums:
        """Return sets by patterns: each row is in the sets from `first` to `last`, and `partial` is added."""
        partial = sparse.csr_array((size, len(self.x))) if partial is None else partial
        return RiskSums(self.pattern, first, last, self.counts, np.arange(size), np.ones(size), partial)

    def failing_sums(self, events: Index, size: int) -> RiskSums:
        """Return sets by patterns, of which set k holds the rows that fail at the k-th of some sorted `events`."""
        place = np.full(len(self.status), -1)
        place[self.status] = self.event
        return self.sums(np.searchsorted(events, place), np.searchsorted(events, place, "right") - 1, size)


class _DenseSums(NamedTuple):
    """A few rows of a RiskSums, with its two maps."""

    weights: Array

    def total(self, values: Array) -> Array:
        return values @ self.weights.T

    def spread(self, values: Array) -> Array:
        return values @ self.weights


class Risk(NamedTuple):
    """Risks, or totals of them, by draw."""

    order: Array
    log: Array

    def take(self, columns: Index) -> Risk:
        """Keep some columns."""
        return Risk(self.order[:, columns], self.log[:, columns])


class Risks:
    """A stratum's risks at some draws of the coefficients."""

    def __init__(self, stratum: Stratum, sample: Draws) -> None:
        self.stratum = stratum
        self.sample = sample
        # Orders are compared, so all are measured against the largest that a row of the data could have.
        multipliers = np.abs(stratum.basis_at(np.arange(len(stratum.times) + 1))).max(axis=0)
        largest = np.abs(stratum.x - stratum.centre).max(axis=0) * multipliers
        self.tolerance = _SAME_ORDER * (np.abs(sample.recession) @ largest)[:, None]

    def of(self, x: Array, basis: Array, offset: Array | float = 0.0, draws: slice = slice(None)) -> Risk:
        """Return (draws, rows) for covariates, each multiplied by a basis."""
        columns = (x - self.stratum.centre) * basis
        eta = self.sample.finite[draws] @ columns.T
        order, log = self.stratum.model.growth(eta, self.sample.recession[draws] @ columns.T, self.tolerance[draws])
        return Risk(order, log + offset)

    def ratio(self, risk: Risk, total: Risk) -> Array:
        """Return the limit of one risk over another: 0, infinite or finite."""
        gap = risk.order - total.order
        with np.errstate(over="ignore", invalid="ignore"):
            finite = np.exp(risk.log - total.log)
        ratio = np.where(np.abs(gap) <= self.tolerance, finite, np.where(gap > 0, np.inf, 0))
        return np.where(np.isneginf(risk.log), 0, np.where(np.isneginf(total.log), np.inf, ratio))

    def negative_share(self, x: Array) -> float:
        """Return the share of draws in which a row's linear risk is clearly negative at some event time."""
        stratum = self.stratum
        rows = (x - stratum.centre) * stratum.distinct_bases
        return stratum.model.negative_share(self.sample.finite, self.sample.recession, rows, self.tolerance)

    def totals(self, sets: RiskSums, bases: Array) -> Risk:
        """Return the total risk of each set, (draws, sets), at that set's row of `bases`."""
        stratum, shape = self.stratum, (len(self.sample.finite), sets.shape[0])
        totals = Risk(np.zeros(shape), np.full(shape, -np.inf))
        distinct, rank = distinct_rows([np.zeros(len(bases)), *bases.T])
        for i, basis in enumerate(bases[distinct]):
            columns, present = np.flatnonzero(rank == i), np.arange(len(stratum.x))
            sums: RiskSums | _DenseSums = sets
            if len(distinct) > 1:
                weights = sets.rows(columns)
                present = np.flatnonzero(weights.any(axis=0))
                sums = _DenseSums(weights[:, present])
            step = max(1, _CELLS // (len(present) + len(columns)))
            for low in range(0, shape[0] if len(present) else 0, step):
                draws = slice(low, low + step)
                risk = self.of(stratum.x[present], basis, stratum.offset[present], draws)
                totals.order[draws, columns], totals.log[draws, columns] = _totals(sums, risk, self.tolerance[draws])
        return totals


def _totals(sums: RiskSums | _DenseSums, risk: Risk, tolerance: Array) -> Risk:
    """Sum risks over sets. Each pass shifts by the largest risk left, and finishes the sets that do not underflow.

    The sums are `RiskSums`', as in the likelihood. Only the shifts differ: here each draw has its own direction.
    """
    if not tolerance.any() and np.ptp(risk.log.clip(-1e300)) < -np.log(_UNDERFLOW):
        # No risk is negligible beside another, so one pass does.
        peak = risk.log.max().clip(-1e300)
        with np.errstate(divide="ignore"):
            log = np.log(sums.total(np.exp(risk.log - peak))) + peak
        return Risk(np.zeros(log.shape), log)
    relevant = np.isfinite(risk.log) & (sums.spread(sums.total(np.ones((1, risk.log.shape[1])))) > 0)
    pending = sums.total(relevant.astype(float)) > 0
    order, log = np.zeros(pending.shape), np.full(pending.shape, -np.inf)
    while pending.any():
        highest = np.where(relevant, risk.order, -1e300).max(axis=1, keepdims=True)
        visible = np.where(relevant & (risk.order >= highest - tolerance), risk.log, -np.inf)
        peak = np.maximum(visible.max(axis=1, keepdims=True), -1e300)
        total = sums.total(np.exp(visible - peak))
        settled = pending & (total > _UNDERFLOW)
        order = np.where(settled, highest, order)
        log = np.where(settled, np.log(total + ~settled) + peak, log)
        pending &= ~settled
        if pending.any():
            relevant &= sums.spread(pending.astype(float)) > 0
    return Risk(order, log)
