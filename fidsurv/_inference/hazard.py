"""Algorithm 2 of Cui, Hannig and Edlefsen: a piecewise constant baseline hazard for each draw of the coefficients.

A risk or a hazard is a pair (order, log): its logarithm is ``order * t + log`` as the draw's t grows without end.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fidsurv._geometry.risksets import distinct_rows, locate_rows
from fidsurv._geometry.sums import RiskSums
from fidsurv._inference.aliases import has_hazard
from fidsurv._inference.breslow import frequencies
from fidsurv._inference.draws import Draws
from fidsurv._inference.tied_hazard import leaving_one_by_one
from fidsurv._models.base import RiskModel
from fidsurv._types import Array, Index, Mask, SurvivalData

# Draws times pieces: 160 MB for each array.
MOST_HAZARD_CELLS = 20_000_000
# Numbers in a block, which then stays near the cache.
_CELLS = 1_000_000
# Escapes are found to 1e-9 of their length, so orders ten times further apart than that really differ.
_SAME_ORDER = 1e-8


def _clock(start: Array, stop: Array) -> tuple[Array, Array]:
    """Return knots, and at each the time so far during which someone was at risk."""
    knots = np.unique(np.concatenate([start, stop]))
    at_risk = np.searchsorted(np.sort(start), knots[:-1], "right") - np.searchsorted(np.sort(stop), knots[:-1], "right")
    return knots, np.concatenate([[0], np.cumsum(np.diff(knots) * (at_risk > 0))])


def _spells(first: Index, last: Index, pattern: Index, counts: Index, partial: sparse.csr_array) -> RiskSums:
    """Return pieces by patterns: rows that span whole pieces from `first` to `last`, plus a `partial` table."""
    return RiskSums(pattern, first, last, counts, np.arange(partial.shape[0]), np.ones(partial.shape[0]), partial)


class _DenseSums(NamedTuple):
    """A few rows of a RiskSums, with its two maps."""

    weights: Array

    def total(self, values: Array) -> Array:
        return values @ self.weights.T

    def spread(self, values: Array) -> Array:
        return values @ self.weights


class Hazards:
    """The baseline hazard draws of one stratum.

    Piece k ends at event time k, and one more runs on from the last event. Hazard accrues only while someone is
    at risk. A piece in which no time is spent at risk, as with an event at time 0, is a jump.

    Where events are tied, the piece counts those at risk at its end. It carries the first event; the others make a
    jump there, as large as the piece's hazard over a further time of `tied_lengths`, (draws, pieces).
    A stratum with no event has one piece, with its own exposure.
    """

    def __init__(self, data: SurvivalData, model: RiskModel, sample: Draws, stratum: int, entropy: int) -> None:
        rows = np.flatnonzero(data.stratum == stratum)
        if sample.null_space.size:
            # A row that is in no risk set may have a risk that the data cannot tell. It then adds no exposure.
            _, _, first_set, last_set = locate_rows(data)
            rows = rows[(first_set <= last_set)[rows] | has_hazard(sample, data, stratum, data.x[rows])]
        counts = frequencies(data)[rows]
        start, stop, status = np.maximum(data.start[rows], 0), data.time[rows], data.status[rows]
        self.model, self.sample = model, sample
        self.times, piece = np.unique(stop[status], return_inverse=True)
        deaths = np.bincount(piece, counts[status]).astype(np.intp)
        self.first_entry, self.last_follow_up = float(start.min()), float(stop.max())
        self._knots, self._elapsed = _clock(start, stop)
        idle = np.flatnonzero(np.diff(self._elapsed) == 0)
        self.pauses = self._knots[np.concatenate([[0, -1], idle, idle + 1])]
        self.edges = self.clock(np.concatenate([[self.first_entry], self.times, [self.last_follow_up]]))
        self.jumps = np.append(np.diff(self.edges)[:-1] == 0, False)
        self._widths = np.where(self.jumps, 1, np.diff(self.edges))
        # The time over which a piece's hazard adds up to one event's worth.
        self.reaches = self._widths.copy()
        if len(deaths):
            self.reaches[-1] = max(self._widths[-2], 2 * self._widths[-1])
        self.basis = np.ones((len(deaths) + 1, data.x.shape[1]))
        if data.basis is not None:
            self.basis = data.basis[np.searchsorted(data.event_times, np.append(self.times, self.times[-1]))]
        self.centre = data.x[rows].mean(axis=0) * model.log_linear
        self.failing_mean = counts[status] @ data.x[rows[status]] / max(deaths.sum(), 1)
        # Orders are compared, so all are measured against the largest that a row of the data could have.
        reach = np.abs(data.x[rows] - self.centre).max(axis=0) * np.abs(self.basis).max(axis=0)
        self._tolerance = _SAME_ORDER * (np.abs(sample.escape) @ reach)[:, None]

        patterns, pattern = distinct_rows([*data.x[rows].T, data.offset[rows]])
        x, offset = data.x[rows[patterns]], data.offset[rows[patterns]]
        exposure = self._exposure(start, stop, pattern, counts, data.start_inclusive, np.append(deaths > 1, False))
        self.order, log_exposure = self._totals(exposure, x, offset)
        tied_share = np.zeros((1, len(deaths) + 1))
        if deaths.max(initial=0) > 1:
            failing = _spells(piece, piece, pattern[status], counts[status], sparse.csr_array(exposure.shape))
            order, log = self._totals(failing, x, offset)
            with np.errstate(over="ignore", invalid="ignore"):
                share = np.where(np.abs(order - self.order) <= self._tolerance, np.exp(log - log_exposure), 0)
            tied_share = np.minimum(np.nan_to_num(share), 1)
        if len(deaths):
            self._close_last_piece(log_exposure)
        rng, tied_share = np.random.default_rng([entropy, stratum, 2]), np.broadcast_to(tied_share, log_exposure.shape)
        spent = [leaving_one_by_one(rng, *piece) for piece in zip(np.append(deaths, 1), tied_share.T, strict=True)]
        total, first = (np.array(part).T for part in zip(*spent, strict=True))
        self.log_rate = np.log(first) - log_exposure
        self.tied_lengths = (total / first - 1) * self._widths if deaths.max(initial=0) > 1 else None

    def _close_last_piece(self, log_exposure: Array) -> None:
        """Give the piece that saw no event the exposure of the one before, or twice its own if that is more."""
        log_exposure[:, -1] += np.log(2)
        gap = self.order[:, -1] - self.order[:, -2]
        own = np.where(np.abs(gap) <= self._tolerance[:, 0], log_exposure[:, -1] > log_exposure[:, -2], gap > 0)
        if self.jumps[-2]:
            own = np.isfinite(log_exposure[:, -1])
        for values in (self.order, log_exposure):
            values[:, -1] = np.where(own, values[:, -1], values[:, -2])

    def clock(self, times: Array) -> Array:
        """Return the time at risk up to each time. Past the last follow-up it runs on."""
        return np.interp(times, self._knots, self._elapsed) + np.maximum(times - self.last_follow_up, 0)

    def calendar(self, elapsed: Array) -> Array:
        """Return the first time at which the clock shows each value."""
        knot = np.minimum(np.searchsorted(self._elapsed, elapsed), len(self._knots) - 1)
        return self._knots[knot] - (self._elapsed[knot] - elapsed)

    def _exposure(
        self, start: Array, stop: Array, pattern: Index, counts: Index, inclusive: bool, tied: Mask
    ) -> RiskSums:
        """Return pieces by patterns: the share of each piece that a pattern's rows spend at risk."""
        begin, end, width = self.clock(start), self.clock(stop), np.diff(self.edges)
        first = np.searchsorted(self.times, start, side="left" if inclusive else "right")
        last = np.searchsorted(self.times, stop)

        def share(piece: Index) -> Array:
            overlap = np.minimum(end, self.edges[piece + 1]) - np.maximum(begin, self.edges[piece])
            at_end = stop >= np.append(self.times, np.inf)[piece]
            spent = np.maximum(overlap, 0) / np.where(width > 0, width, 1)[piece]
            return np.where((self.jumps | tied)[piece], at_end, spent) * counts

        values = np.concatenate([share(first), share(last) * (last > first)])
        places = np.concatenate([first, last]), np.tile(pattern, 2)
        partial = sparse.csr_array((values, places), shape=(len(width), pattern.max() + 1))
        return _spells(first + 1, last - 1, pattern, counts, partial)

    def risks(self, columns: Array, draws: slice = slice(None)) -> tuple[Array, Array]:
        """Return (order, log) of the risk, (draws, rows), for rows already centred and multiplied by the basis."""
        eta, slope = self.sample.finite[draws] @ columns.T, self.sample.escape[draws] @ columns.T
        return self.model.growth(eta, slope, self._tolerance[draws])

    def _totals(self, exposure: RiskSums, x: Array, offset: Array) -> tuple[Array, Array]:
        """Return (order, log) of each piece's risk-weighted exposure, (draws, pieces)."""
        count, n_pieces = len(self.sample.finite), exposure.shape[0]
        order, log = np.zeros((count, n_pieces)), np.full((count, n_pieces), -np.inf)
        distinct, rank = distinct_rows([np.zeros(len(self.basis)), *self.basis.T])
        for i, basis in enumerate(self.basis[distinct]):
            pieces, present = np.flatnonzero(rank == i), np.arange(len(x))
            sums: RiskSums | _DenseSums = exposure
            if len(distinct) > 1:
                weights = exposure.rows(pieces)
                present = np.flatnonzero(weights.any(axis=0))
                sums = _DenseSums(weights[:, present])
            step = max(1, _CELLS // (len(present) + len(pieces)))
            for low in range(0, count if len(present) else 0, step):
                draws = slice(low, low + step)
                slope, eta = self.risks((x[present] - self.centre) * basis, draws)
                found = _banded_totals(sums, slope, eta + offset[present], self._tolerance[draws])
                order[draws, pieces], log[draws, pieces] = found
        with np.errstate(divide="ignore"):
            return order, log + np.log(self._widths)

    def _limit(self, order: Array, log: Array) -> Array:
        """Return the limit of a risk times the baseline hazard of each piece: 0, infinite or finite."""
        gap = order - self.order
        with np.errstate(over="ignore", invalid="ignore"):
            rate = np.where(np.abs(gap) <= self._tolerance, np.exp(log + self.log_rate), np.where(gap > 0, np.inf, 0))
        return np.where(np.isneginf(log), 0, rate)

    def _by_piece(self, x: Array) -> Array:
        columns = (x - self.centre) * self.basis
        return columns[:1] if (columns == columns[0]).all() else columns

    def rates(self, x: Array, offset: float | Array) -> Array:
        """Return one profile's hazard in each piece, (draws, pieces); for a jump, its size."""
        order, log = self.risks(self._by_piece(x))
        return self._limit(order, log + offset)

    def negative_share(self, x: Array) -> float:
        """Return the share of draws in which a linear risk is clearly negative for a profile in some piece."""
        columns = self._by_piece(x)
        eta, slope = self.sample.finite @ columns.T, self.sample.escape @ columns.T
        return float(self.model.is_negative(eta, slope, self._tolerance).any(axis=1).mean())

    def regression_rates(self, selected: Mask) -> Array:
        """Return the additive model's regression function for one covariate, whose coefficients are `selected`."""
        columns = self.basis * selected
        slope, value = self.sample.escape @ columns.T, self.sample.finite @ columns.T
        runs = np.abs(slope) > self._tolerance
        value = np.where(runs, slope, value)
        with np.errstate(divide="ignore"):
            return np.sign(value) * self._limit(runs * 2 * self._tolerance, np.log(np.abs(value)))


def _banded_totals(sums: RiskSums | _DenseSums, slope: Array, eta: Array, tolerance: Array) -> tuple[Array, Array]:
    """Sum risks over pieces. Each pass takes the highest rows that an open piece holds, and settles their pieces."""
    total, spread = sums.total, sums.spread
    relevant = np.isfinite(eta) & (spread(total(np.ones((1, eta.shape[1])))) > 0)
    pending = total(relevant.astype(float)) > 0
    order, log = np.zeros(pending.shape), np.full(pending.shape, -np.inf)
    while pending.any():
        top = np.where(relevant, slope, -1e300).max(axis=1, keepdims=True)
        visible = np.where(relevant & (slope >= top - tolerance), eta, -np.inf)
        peak = np.maximum(visible.max(axis=1, keepdims=True), -1e300)
        found = total(np.exp(visible - peak))
        settled = pending & (found > 1e-100)
        order, log = np.where(settled, top, order), np.where(settled, np.log(found + ~settled) + peak, log)
        pending &= ~settled
        if pending.any():
            relevant &= spread(pending.astype(float)) > 0
    return order, log
