"""Draws of one subject's cumulative hazard: what any kind offers, and those of the paper's Algorithm 2."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from fidsurv._inference.confidence import UPPER
from fidsurv._survival.hazard import Hazards
from fidsurv._survival.stratum import Risks
from fidsurv._types import Array


@dataclass(frozen=True, eq=False)
class Path:
    """Covariates `x` and `offset`, a row for each spell. Each spell ends at its `stop`, where the next begins."""

    x: Array
    offset: Array
    start: float
    stop: Array

    @classmethod
    def constant(cls, x: Array, offset: float = 0.0) -> Path:
        """Return one row that holds from time 0 for ever."""
        return cls(x[None], np.array([offset]), 0.0, np.array([np.inf]))


class Curve(Protocol):
    """Draws of the cumulative hazard along a path. An estimate is a curve with one draw."""

    @property
    def n_draws(self) -> int:
        """Number of draws."""

    @property
    def end(self) -> float:
        """The end of the path, or of follow-up if that is sooner."""

    @property
    def knots(self) -> Array:
        """The times at which it may jump."""

    @property
    def only_jumps(self) -> bool:
        """Whether nothing accrues between the knots."""

    def cumulative(self, times: Array) -> Array:
        """Return (draws, times): `lower_end` plus `extra_jump`."""

    def lower_end(self, times: Array) -> Array:
        """Return the part that the events so far account for."""

    def extra_jump(self, times: Array) -> Array:
        """Return the part that allows for an event that was about to happen."""

    def median(self) -> Array:
        """Return when survival falls to one half; infinite if it does not by the end."""

    def restricted_mean(self, horizon: float) -> Array:
        """Return the area under the survival curve from the path's start to the horizon."""


class Baseline(Protocol):
    """One stratum's baseline hazard, from which any row's curves are made."""

    risks: Risks
    size: int

    def estimate(self, path: Path) -> Curve:
        """Return the curve whose median over its draws is the estimate."""

    def contrasts(self, path: Path) -> Array:
        """Return, for each segment of a path, its covariates less the mean of those who fail."""

    def draws(self, path: Path, moves: Array | None, side: int) -> Curve:
        """Return draws of the LOWER or UPPER end, or both if `side` is 0, with any `moves` of each segment."""


def product(rates: Array, lengths: Array) -> Array:
    """Multiply, with 0 times infinity giving 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where((lengths > 0) & (rates != 0), rates * lengths, 0)


class PiecewiseCurve:
    """A `Curve` whose hazard is constant on segments of the stratum's clock, with jumps between them.

    `rates` has the hazard in each piece for each spell of the `path`. The data say only that a piece's hazard has
    accrued by its end: with `side` LOWER it all comes then, with UPPER at its start, and with 0 evenly.
    """

    only_jumps = False

    def __init__(self, hazards: Hazards, rates: list[Array], path: Path, side: int = 0) -> None:
        self._hazards = hazards
        self.end = min(float(path.stop[-1]), hazards.last_follow_up)
        self.knots = hazards.times
        self.n_draws = len(rates[0])
        # A stratum with no events gives only an upper bound: half the draws take it, and half have no hazard.
        halved = not (side or len(hazards.times))
        side = UPPER if halved else side
        cuts = np.unique(np.concatenate([hazards.times, path.stop[:-1], [hazards.last_follow_up] * bool(side)]))
        self._cuts = np.concatenate([[path.start], cuts[cuts > path.start]])
        ends = np.append(self._cuts[1:], np.inf)
        piece, spell = np.searchsorted(hazards.times, ends), np.searchsorted(path.stop[:-1], ends)
        self._rates = np.empty((self.n_draws, len(piece)))
        for i, values in enumerate(rates):
            self._rates[:, spell == i] = values[:, piece[spell == i]]
        if halved:
            self._rates[::2] = 0
        ends_piece = np.isin(ends, hazards.times)
        self._clock = hazards.clock(self._cuts)
        lengths = np.where((hazards.jumps[piece] & ends_piece)[:-1], 1, np.diff(self._clock))
        if side:
            lengths = (hazards.lengths[piece] * ends_piece)[:-1]
        first = rates[0][:, :1] if path.start == 0 and 0 in hazards.times[:1] else np.zeros((self.n_draws, 1))
        if hazards.tied_lengths is not None:
            lengths = lengths + (hazards.tied_lengths[:, piece] * ends_piece)[:, :-1]
            first = first * (1 + hazards.tied_lengths[:, :1])
        with np.errstate(over="ignore", invalid="ignore"):
            self._totals = np.cumsum(np.hstack([first, product(self._rates[:, :-1], lengths)]), axis=1)
            if side == UPPER:
                self._totals += product(self._rates, hazards.lengths[piece])
        self._rates[:, hazards.jumps[piece] | (bool(side) & (ends <= hazards.last_follow_up))] = 0

    def hazard(self, times: Array) -> Array:
        """Return (draws, times), left-continuous and without the jumps."""
        return self._rates[:, np.maximum(np.searchsorted(self._cuts, times) - 1, 0)]

    def cumulative(self, times: Array) -> Array:
        """Return (draws, times)."""
        segment = np.maximum(np.searchsorted(self._cuts, times, "right") - 1, 0)
        lengths = np.maximum(self._hazards.clock(times) - self._clock[segment], 0)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(times < 0, 0, self._totals[:, segment] + product(self._rates[:, segment], lengths))

    lower_end = cumulative

    def extra_jump(self, times: Array) -> Array:
        """Return 0: the rate of the current piece already allows for the event that ends it."""
        return np.zeros((self.n_draws, len(times)))

    def median(self) -> Array:
        """Return when survival falls to one half; infinite if it does not by the end of follow-up."""
        draws, segment = np.arange(self.n_draws), np.maximum((self._totals < np.log(2)).sum(axis=1) - 1, 0)
        left = np.maximum(np.log(2) - self._totals[draws, segment], 0)
        with np.errstate(divide="ignore", over="ignore"):
            wait = left / np.where(left > 0, self._rates[draws, segment], 1)
        time = self._hazards.calendar(self._clock[segment] + wait)
        time = np.minimum(time, np.append(self._cuts[1:], np.inf)[segment])
        return np.where(time <= self.end, np.maximum(time, self._cuts[segment]), np.inf)

    def restricted_mean(self, horizon: float) -> Array:
        """Return the area under the survival curve from the path's start to the horizon."""
        grid = np.unique(np.clip(np.concatenate([self._cuts, self._hazards.pauses, [horizon]]), self._cuts[0], horizon))
        rates = self._rates[:, np.searchsorted(self._cuts, grid[:-1], "right") - 1]
        gained = product(rates, np.diff(self._hazards.clock(grid)))
        return (np.exp(-self.cumulative(grid[:-1])) * special.exprel(-gained)) @ np.diff(grid)


class PiecewiseBaseline(Hazards):
    """Algorithm 2 as a `Baseline`."""

    def estimate(self, path: Path) -> PiecewiseCurve:
        """Return the draws as they are."""
        return self.draws(path, None, 0)

    def contrasts(self, path: Path) -> Array:
        """Return each spell's covariates less the mean of those who fail."""
        stratum = self.risks.stratum
        failing = stratum.counts[stratum.status] @ stratum.x[stratum.pattern[stratum.status]]
        return path.x - failing / max(stratum.deaths.sum(), 1)

    def draws(self, path: Path, moves: Array | None, side: int) -> PiecewiseCurve:
        """Return the curve with `moves`, (spells, draws, 1), added to the log risk."""
        spells = zip(path.x, path.offset, np.zeros(len(path.x)) if moves is None else moves, strict=True)
        return PiecewiseCurve(self, [self.rates(x, offset + move) for x, offset, move in spells], path, side)
