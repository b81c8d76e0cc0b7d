"""Algorithm 2 of the paper: a piecewise constant baseline hazard for each draw of the coefficients.

It picks one hazard from the set (18). A piece's rate is Exp(1) over its exposure, which the paper calls l_k.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from fidsurv._geometry.sums import RiskSums
from fidsurv._survival.stratum import Risk, Risks
from fidsurv._survival.tied_hazard import leaving_one_by_one
from fidsurv._types import Array, Index, Mask


def _clock(start: Array, stop: Array) -> tuple[Array, Array]:
    """Return knots, and at each the time so far during which someone was at risk."""
    knots = np.unique(np.concatenate([start, stop]))
    at_risk = np.searchsorted(np.sort(start), knots[:-1], "right") - np.searchsorted(np.sort(stop), knots[:-1], "right")
    return knots, np.concatenate([[0], np.cumsum(np.diff(knots) * (at_risk > 0))])


class Hazards:
    """The baseline hazard draws of one stratum.

    Piece k ends at event time k, and one more runs on from the last event. Hazard accrues only while someone is
    at risk. A piece in which no time is spent at risk, as with an event at time 0, is a jump.

    Attributes
    ----------
    lengths
        By piece, the time over which its hazard adds up to one event's worth.
    tied_lengths
        (draws, pieces), or None without ties. A piece's rate accounts for the first of its tied events. The others
        add a jump at its end, equal to that rate times this length.
    """

    def __init__(self, risks: Risks, entropy: int) -> None:
        stratum = risks.stratum
        self.risks = risks
        self.times, self.last_follow_up = stratum.times, stratum.last_follow_up
        self._knots, self._elapsed = _clock(stratum.start, stratum.stop)
        idle = np.flatnonzero(np.diff(self._elapsed) == 0)
        self.pauses = self._knots[np.concatenate([[0, -1], idle, idle + 1])]
        self._edges = self.clock(np.concatenate([[stratum.start.min()], self.times, [self.last_follow_up]]))
        self.jumps = np.append(np.diff(self._edges)[:-1] == 0, False)
        widths = np.where(self.jumps, 1, np.diff(self._edges))
        self.lengths = widths.copy()
        self._basis = stratum.basis_at(np.arange(len(widths)))

        deaths = np.append(stratum.deaths, 1)
        total = risks.totals(self._time_at_risk(deaths > 1), self._basis)
        tied_share = np.zeros(total.log.shape)
        if deaths.max() > 1:
            failing = risks.totals(stratum.failing_sums(np.arange(len(self.times)), len(widths)), self._basis)
            tied_share = np.minimum(risks.ratio(failing, total), 1)
        with np.errstate(divide="ignore"):
            exposure = Risk(total.order, total.log + np.log(widths))
        if len(self.times):
            self.lengths[-1] = max(widths[-2], 2 * widths[-1])
            self._close_last_piece(exposure)

        rng = np.random.default_rng([entropy, stratum.code, 2])
        drawn = [leaving_one_by_one(rng, *piece) for piece in zip(deaths, tied_share.T, strict=True)]
        every, first = (np.array(part).T for part in zip(*drawn, strict=True))
        self._inverse_rate = Risk(exposure.order, exposure.log - np.log(first))
        self.tied_lengths = (every / first - 1) * widths if deaths.max() > 1 else None
        self.size = first.size

    def _close_last_piece(self, exposure: Risk) -> None:
        """Give the last piece the exposure of the one before, or twice its own if that is more (step 2)."""
        order, log = exposure
        log[:, -1] += np.log(2)
        gap = order[:, -1] - order[:, -2]
        own = np.where(np.abs(gap) <= self.risks.tolerance[:, 0], log[:, -1] > log[:, -2], gap > 0)
        if self.jumps[-2]:
            own = np.isfinite(log[:, -1])
        for values in exposure:
            values[:, -1] = np.where(own, values[:, -1], values[:, -2])

    def clock(self, times: Array) -> Array:
        """Return the time at risk up to each time. Past the last follow-up it runs on."""
        return np.interp(times, self._knots, self._elapsed) + np.maximum(times - self.last_follow_up, 0)

    def calendar(self, elapsed: Array) -> Array:
        """Return the first time at which the clock shows each value."""
        knot = np.minimum(np.searchsorted(self._elapsed, elapsed), len(self._knots) - 1)
        return self._knots[knot] - (self._elapsed[knot] - elapsed)

    def _time_at_risk(self, tied: Mask) -> RiskSums:
        """Return pieces by patterns: the share of each piece that a pattern's rows spend at risk."""
        stratum, width = self.risks.stratum, np.diff(self._edges)
        begin, end = self.clock(stratum.start), self.clock(stratum.stop)
        first = np.searchsorted(self.times, stratum.start, side="left" if stratum.start_inclusive else "right")
        last = np.searchsorted(self.times, stratum.stop)

        def share(piece: Index) -> Array:
            overlap = np.minimum(end, self._edges[piece + 1]) - np.maximum(begin, self._edges[piece])
            at_end = stratum.stop >= np.append(self.times, np.inf)[piece]
            spent = np.maximum(overlap, 0) / np.where(width > 0, width, 1)[piece]
            return np.where((self.jumps | tied)[piece], at_end, spent) * stratum.counts

        values = np.concatenate([share(first), share(last) * (last > first)])
        places = np.concatenate([first, last]), np.tile(stratum.pattern, 2)
        partial = sparse.csr_array((values, places), shape=(len(width), len(stratum.x)))
        return stratum.sums(first + 1, last - 1, len(width), partial)

    def rates(self, x: Array, offset: float | Array) -> Array:
        """Return one row's hazard in each piece, (draws, pieces); for a jump, its size."""
        basis = self._basis[:1] if self.risks.stratum.constant_effects else self._basis
        return self.risks.ratio(self.risks.of(x, basis, offset), self._inverse_rate)

    def regression_rates(self, selected: Mask) -> Array:
        """Return the additive model's regression function for one covariate, whose coefficients are `selected`."""
        columns, tolerance = self._basis * selected, self.risks.tolerance
        slope = self.risks.sample.recession @ columns.T
        infinite = np.abs(slope) > tolerance
        value = np.where(infinite, slope, self.risks.sample.finite @ columns.T)
        with np.errstate(divide="ignore"):
            size = Risk(infinite * 2 * tolerance, np.log(np.abs(value)))
        return np.sign(value) * self.risks.ratio(size, self._inverse_rate)
