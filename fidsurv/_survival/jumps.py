"""Draws of a cumulative hazard that jumps at the event times, about the product-limit estimate.

An event adds Exp(1) / S, with S the risk total at its time. The sum up to t is the lower end of the cumulative
hazard. The upper end adds one more such jump, for those still at risk at t. With no covariates and no censoring
the two ends give Clopper and Pearson's (1934) limits, and pooled they give the mid-p limits.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fidsurv._geometry.sums import RiskSums
from fidsurv._inference.breslow import NUDGE
from fidsurv._inference.confidence import UPPER
from fidsurv._survival.curves import Path, product
from fidsurv._survival.product_limit import ProductLimit
from fidsurv._survival.steps import StepCurve, Steps
from fidsurv._survival.stratum import Risk, Risks, Stratum
from fidsurv._survival.tied_hazard import leaving_one_by_one
from fidsurv._types import Array, Index

# Up to so many event times, each has a draw of its own. Past that, neighbours share one, in blocks of at most this
# share of the events so far and of the rows at risk. That changes no variance by more than about 1%.
_MAX_SINGLE, _BLOCK_SHARE = 200, 0.04
# Blocks grow further where they would pass this count, so that memory is bounded whatever the data.
MAX_BLOCKS = 500
# Past the end of follow-up, the mean hazard over so many of the last event times is carried on.
_LAST_EVENTS = 10
# An effect that changes smoothly has its contrast read in so many periods; one that changes in few steps, in each.
_PERIODS, _MAX_STEPS = 3, 6
# For differences in the sampler's coordinates, whose unit is about a standard error.
_STEP = 1e-5
# Curves to cache. A row whose hazard is proportional to one of them only rescales it.
_MAX_KEPT = 3


def _blocks(change: Array, allowed: Array) -> Index:
    """Return where each block begins: neighbours are joined until their changes add up to what is allowed."""
    part = np.minimum(change / np.maximum(allowed, 1), 1)
    if part.sum() > MAX_BLOCKS:
        part = part * MAX_BLOCKS / part.sum()
    begins = (np.diff(np.ceil(np.cumsum(part) - 1e-9), prepend=-1) > 0) | (part == 1)
    begins[1:] |= (part[:-1] == 1) & (part[1:] > 0)
    return np.flatnonzero(begins)


def _just_after(times: Array) -> Array:
    return times * NUDGE**3 + 1e-300


def _risk_set_means(at_estimate: Risks, sets: RiskSums, bases: Array) -> Array:
    """Return (sets, free coefficients): the slope of each set's log total, which is its risk-weighted mean row."""
    sample = at_estimate.sample
    points = sample.finite + _STEP * np.vstack([np.zeros(len(sample.transform)), sample.transform.T])
    log = Risks(at_estimate.stratum, sample.with_draws(points, np.zeros(points.shape))).totals(sets, bases).log
    log = np.where(np.isfinite(log).all(axis=0), log, 0)
    return (log[1:] - log[0]).T / _STEP


class _Timeline:
    """Numbers three *places* at each start or stop time: before its events, after them, and after its censorings."""

    def __init__(self, stratum: Stratum) -> None:
        self.knots = np.unique(np.concatenate([stratum.start, stratum.stop]))
        self.first = 3 * np.searchsorted(self.knots, stratum.start) + 2 * (not stratum.start_inclusive)
        self.last = 3 * np.searchsorted(self.knots, stratum.stop) + ~stratum.status
        self.events = 3 * np.searchsorted(self.knots, stratum.times)
        entering = np.bincount(self.first, stratum.counts, 3 * len(self.knots))
        leaving = np.bincount(self.last + 1, stratum.counts, 3 * len(self.knots))
        self.at_risk = np.cumsum(entering - leaving)
        self._moved = np.cumsum(entering + leaving)

    def survivors(self) -> tuple[Index, Array]:
        """Return the places of the sets behind the upper end, and the time from which each holds.

        A set that censoring has emptied is passed over, since no hazard accrues while nobody is at risk.
        """
        places = np.arange(len(self.at_risk))
        places = places[(places % 3 > 0) & ((self.at_risk > 0) | np.isin(places - 1, self.events))]
        places = places[_blocks(np.diff(self._moved[places], prepend=0), _BLOCK_SHARE * self.at_risk[places])]
        times = self.knots[places // 3]
        return places, np.where(places % 3 == 2, _just_after(times), times)


class _Segments(NamedTuple):
    """The parts of a path over which one contrast decides the hazard: each ends at its `stop`."""

    stop: Array
    spell: Index
    period: Index


class Jumps:
    """One stratum's baseline: the estimate, and draws of the jumps of the events from number `first` on."""

    def __init__(self, estimate: ProductLimit, risks: Risks, entropy: int, first: int = 0) -> None:
        stratum, timeline = risks.stratum, _Timeline(risks.stratum)
        self.product_limit = estimate
        self.risks = risks
        self._events = np.arange(first, len(stratum.times))
        self._begins = np.arange(len(self._events))
        if len(self._events) > _MAX_SINGLE:
            deaths = stratum.deaths[first:]
            fewest = np.minimum(np.cumsum(deaths) - deaths, timeline.at_risk[timeline.events[first:]])
            self._begins = _blocks(deaths.astype(float), _BLOCK_SHARE * fewest)
        self._sizes = np.diff(self._begins, append=len(self._events))
        self._middles = self._events[self._begins + self._sizes // 2]

        survivors, self._extra_times = timeline.survivors()
        places = np.union1d(timeline.events[self._middles], survivors)
        low, high = np.searchsorted(places, timeline.first), np.searchsorted(places, timeline.last, "right") - 1
        # A set between events takes the basis of the block before it.
        latest = np.append(first, self._middles)[np.searchsorted(timeline.events[self._middles], places, "right")]
        bases = stratum.basis_at(latest)
        sets = stratum.sums(low, high, len(places))
        totals, means = risks.totals(sets, bases), _risk_set_means(estimate.risks, sets, bases)
        at_events, after = np.searchsorted(places, timeline.events[self._middles]), np.searchsorted(places, survivors)
        self._totals, self._extra_totals = totals.take(at_events), totals.take(after)
        self._means, self._extra_means = means[at_events], means[after]
        self._extra_basis = bases[after]
        self.size = totals.log.size

        rng = np.random.default_rng([entropy, stratum.code, 3])
        count = len(risks.sample.finite)
        self._extra_noise = -np.log1p(-rng.random((count, 1)))
        self._half = np.argsort(rng.random(count))[:, None] % 2 == 0
        self._noise = self._draw(rng)
        self._period_ends, self._period_basis, self._failing_means = _periods(stratum)
        self._separated = risks.sample.slopes(np.eye(stratum.x.shape[1])).any(axis=0)
        self._kept: dict[bytes, StepCurve] = {}

    def _draw(self, rng: np.random.Generator) -> Array:
        """Return (draws, blocks): a single time's jump times its risk total, or a block's jump over its mean."""
        stratum, estimate = self.risks.stratum, self.product_limit
        noise = np.empty(self._totals.log.shape)
        tied_share = np.zeros(noise.shape)
        if len(tied := np.flatnonzero((self._sizes == 1) & (stratum.deaths[self._middles] > 1))):
            events = self._middles[tied]
            failing = self.risks.totals(stratum.failing_sums(events, len(events)), stratum.basis[events])
            tied_share[:, tied] = np.minimum(self.risks.ratio(failing, self._totals.take(tied)), 1)
        for block, (begin, size) in enumerate(zip(self._begins, self._sizes, strict=True)):
            events = self._events[begin : begin + size]
            if size == 1:
                noise[:, block] = leaving_one_by_one(rng, stratum.deaths[events[0]], tied_share[:, block])[0]
                continue
            # A gamma variable with the mean and variance of the block's sum.
            scale = np.exp(estimate.total.log[0, events].min() - estimate.total.log[0, events])
            shape = (scale @ estimate.means[events]) ** 2 / (scale**2 @ estimate.variances[events])
            noise[:, block] = rng.standard_gamma(shape, len(noise)) / shape
        return noise

    def _segments(self, path: Path) -> _Segments:
        stop = np.append(np.union1d(path.stop[:-1], self._period_ends), np.inf)
        stop = stop[stop >= path.start]
        return _Segments(stop, np.searchsorted(path.stop[:-1], stop), np.searchsorted(self._period_ends, stop))

    def contrasts(self, path: Path) -> Array:
        """Return, for each segment of a path, its covariates less the mean of those who fail."""
        _, spell, period = self._segments(path)
        return path.x[spell] * self._period_basis[period] - self._failing_means[period]

    def _shares(self, path: Path) -> Array:
        spell = np.searchsorted(path.stop[:-1], self.risks.stratum.times[self._events])
        return self.product_limit.shares(path.x[spell], path.offset[spell], self._events)

    def _curve(self, path: Path, steps: Steps, extra: Steps, jumps: Array) -> StepCurve:
        """Return a curve that carries on the mean hazard of the last `jumps`."""
        stratum = self.risks.stratum
        block = max(jumps.shape[1] - _LAST_EVENTS, 0)
        since = steps.knots[block - 1] if block else max(path.start, stratum.start.min())
        last = jumps[:, block:].sum(axis=1) if jumps.size else extra.totals[:, -1] * self._half[: len(jumps), 0]
        rate = last[:, None] / (stratum.last_follow_up - since or 1)
        end = min(float(path.stop[-1]), stratum.last_follow_up)
        return StepCurve(path.start, end, stratum.last_follow_up, steps, extra, rate)

    def estimate(self, path: Path) -> StepCurve:
        """Return the product-limit estimate, as a curve with one draw."""
        times, shares = self.risks.stratum.times[self._events], self._shares(path)[None]
        steps = Steps.of_jumps(times, product(shares, self.product_limit.jumps[self._events]))
        none = Steps.of_jumps(times[:0], np.zeros((1, 0)))
        # The last jump of the estimate is infinite if it leaves nobody, so Breslow's stand in for the hazard after it.
        return self._curve(path, steps, none, shares * self.risks.stratum.deaths[self._events])

    def draws(self, path: Path, moves: Array | None, side: int) -> StepCurve:
        """Return draws of the LOWER or UPPER end, or with `side` 0 half of each.

        `moves`, (segments, draws, free coefficients), are added to the draws in the sampler's coordinates. The
        risk totals follow them to first order, which spares a pass over the rows.
        """
        stratum = self.risks.stratum
        upper = self._half if side == 0 else np.full(self._half.shape, side == UPPER)
        if moves is not None or not (stratum.proportional and np.isinf(path.stop[0])):
            return replace(self._along(path, moves), upper=upper)
        # Hazards are in proportion in every draw, unless the rows differ in a column whose coefficient is infinite.
        x, offset = np.where(self._separated, path.x[0], stratum.centre), stratum.offset.mean()
        if (key := x.tobytes()) not in self._kept:
            if len(self._kept) == _MAX_KEPT:
                self._kept.clear()
            self._kept[key] = self._along(Path.constant(x, offset), None)
        log_ratio = self.risks.sample.finite @ (path.x - x).T + (path.offset - offset)
        return replace(self._kept[key], upper=upper, ratio=np.exp(np.clip(log_ratio, -700, 700)))

    def _along(self, path: Path, moves: Array | None) -> StepCurve:
        stratum, segments = self.risks.stratum, self._segments(path)

        def shares(times: Array, basis: Array, totals: Risk, means: Array) -> Array:
            segment = np.searchsorted(segments.stop, times)
            spell = segments.spell[segment]
            risk = self.risks.of(path.x[spell], basis, path.offset[spell])
            if moves is not None:
                slopes = ((path.x[spell] - stratum.centre) * basis) @ self.risks.sample.transform - means
                for place, move in enumerate(moves):
                    risk.log[:, segment == place] += move @ slopes[segment == place].T
            return self.risks.ratio(risk, totals)

        # A block's draw is made at its middle, and shared out among its event times as the estimate would be.
        block = np.repeat(np.arange(len(self._sizes)), self._sizes)
        at_estimate = self._shares(path)
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = at_estimate / at_estimate[self._begins + self._sizes // 2][block]
        weight = np.where(np.isfinite(relative), relative, 1) * self.product_limit.means[self._events]
        block_weight = np.bincount(block, weight)
        jumps = shares(stratum.times[self._middles], stratum.basis[self._middles], self._totals, self._means)
        jumps *= self._noise
        jumps *= np.where(self._sizes > 1, block_weight, 1)
        accrued = np.cumsum(weight / block_weight[block])
        accrued[self._begins + self._sizes - 1] = np.arange(len(self._sizes)) + 1
        steps = Steps.of_jumps(stratum.times[self._events], jumps, accrued)

        # Survival at the start is 1 for certain, so the extra jump begins just after it, unless events fall on it.
        begin = path.start if path.start in stratum.times[self._events[:1]] else _just_after(np.array(path.start))
        times = np.concatenate([self._extra_times, _just_after(path.stop[:-1])])
        times = np.unique(np.maximum(times, max(begin, self._extra_times[0])))
        sets = np.searchsorted(self._extra_times, times, "right") - 1
        extra = shares(times, self._extra_basis[sets], self._extra_totals.take(sets), self._extra_means[sets])
        extra *= self._extra_noise
        return self._curve(path, steps, Steps.of_values(times, extra), jumps)


def _periods(stratum: Stratum) -> tuple[Array, Array, Array]:
    """Return the ends of all periods but the last; and for each its mean basis, and the mean row of those who fail."""
    if not len(stratum.times):
        return np.zeros(0), np.ones((1, len(stratum.centre))), stratum.centre[None]
    ends = np.flatnonzero((stratum.basis[1:] != stratum.basis[:-1]).any(axis=1))
    if len(ends) >= _MAX_STEPS:
        ends = ends[len(ends) * np.arange(1, _PERIODS) // _PERIODS]
    members = np.searchsorted(ends, stratum.event) == np.arange(len(ends) + 1)[:, None]
    weights = members * stratum.counts[stratum.status]
    weights = weights / weights.sum(axis=1, keepdims=True)
    basis = stratum.basis[stratum.event]
    mean_basis = np.ones((1, basis.shape[1])) if stratum.constant_effects else weights @ basis
    return stratum.times[ends], mean_basis, weights @ (stratum.x[stratum.pattern[stratum.status]] * basis)
