"""Draws of one subject's cumulative hazard, and what is read from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from fidsurv._inference.confidence import UPPER
from fidsurv._inference.hazard import Hazards
from fidsurv._types import Array, Index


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


def _product(rates: Array, lengths: Array) -> Array:
    """Multiply, with an infinite rate over no time giving 0."""
    with np.errstate(over="ignore"):
        return np.where(lengths > 0, rates, 0) * lengths


class Curve:
    """A hazard that is constant on segments of the stratum's clock, with jumps between them. Arrays are by draw.

    `rates` has the hazard in each piece for each spell of the `path`. The data say only that a piece's hazard has
    accrued by its end: with `side` LOWER it all comes then, with UPPER at its start, and with 0 evenly.
    """

    def __init__(self, hazards: Hazards, rates: list[Array], path: Path, side: int = 0) -> None:
        self.path, start, stop = path, path.start, path.stop
        # With no event to place the hazard, half the draws take each side, as under separation.
        halved = not (side or len(hazards.times))
        side = UPPER if halved else side
        self.hazards, self.end = hazards, min(float(stop[-1]), hazards.last_follow_up)
        self.start, self.event_times = start, hazards.times[(start <= hazards.times) & (hazards.times <= self.end)]
        if not len(self.event_times):
            self.event_times = np.array([max(self.end, start)])
        cuts = np.unique(np.concatenate([hazards.times, stop[:-1], [hazards.last_follow_up] * bool(side)]))
        self._cuts = np.concatenate([[start], cuts[cuts > start]])
        ends = np.append(self._cuts[1:], np.inf)
        piece, spell = np.searchsorted(hazards.times, ends), np.searchsorted(stop[:-1], ends)
        self._rates = np.empty((len(rates[0]), len(piece)))
        for i, values in enumerate(rates):
            self._rates[:, spell == i] = values[:, piece[spell == i]]
        if halved:
            self._rates[::2] = 0
        ends_piece = np.isin(ends, hazards.times)
        self._clock = hazards.clock(self._cuts)
        lengths = np.where((hazards.jumps[piece] & ends_piece)[:-1], 1, np.diff(self._clock))
        if side:
            lengths = (hazards.reaches[piece] * ends_piece)[:-1]
        first = rates[0][:, :1] if start == 0 and 0 in hazards.times[:1] else np.zeros((len(rates[0]), 1))
        if hazards.tied_lengths is not None:
            lengths = lengths + (hazards.tied_lengths[:, piece] * ends_piece)[:, :-1]
            first = first * (1 + hazards.tied_lengths[:, :1])
        with np.errstate(over="ignore", invalid="ignore"):
            self._totals = np.cumsum(np.hstack([first, _product(self._rates[:, :-1], lengths)]), axis=1)
            if side == UPPER:
                self._totals += _product(self._rates, hazards.reaches[piece])
        self._rates[:, hazards.jumps[piece] | (bool(side) & (ends <= hazards.last_follow_up))] = 0

    @classmethod
    def along(cls, hazards: Hazards, path: Path) -> Curve:
        """Follow a covariate path."""
        return cls(hazards, [hazards.rates(*spell) for spell in zip(path.x, path.offset, strict=True)], path)

    def moved(self, shifts: list[Array], side: int = 0) -> Curve:
        """Return the curve with a number added to each draw's log risk in each spell."""
        spells = zip(self.path.x, self.path.offset, shifts, strict=True)
        rates = [self.hazards.rates(x, offset + shift[:, None]) for x, offset, shift in spells]
        return Curve(self.hazards, rates, self.path, side)

    @property
    def n_draws(self) -> int:
        """Number of draws."""
        return len(self._rates)

    def _segment(self, times: Array) -> Index:
        return np.maximum(np.searchsorted(self._cuts, times, side="right") - 1, 0)

    def hazard(self, times: Array) -> Array:
        """Return (draws, times), left-continuous and without the jumps."""
        return self._rates[:, np.maximum(np.searchsorted(self._cuts, times) - 1, 0)]

    def cumulative(self, times: Array) -> Array:
        """Return (draws, times)."""
        segment = self._segment(times)
        lengths = np.maximum(self.hazards.clock(times) - self._clock[segment], 0)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._totals[:, segment] + _product(self._rates[:, segment], lengths)

    def median(self) -> Array:
        """Return when survival falls to one half; infinite if it does not by the end of follow-up."""
        draws, segment = np.arange(len(self._totals)), np.maximum((self._totals < np.log(2)).sum(axis=1) - 1, 0)
        left = np.maximum(np.log(2) - self._totals[draws, segment], 0)
        with np.errstate(divide="ignore", over="ignore"):
            wait = left / np.where(left > 0, self._rates[draws, segment], 1)
        time = np.minimum(
            self.hazards.calendar(self._clock[segment] + wait), np.append(self._cuts[1:], np.inf)[segment]
        )
        return np.where(time <= self.end, np.maximum(time, self._cuts[segment]), np.inf)

    def restricted_mean(self, horizon: float) -> Array:
        """Return the area under the survival curve from the path's start to the horizon."""
        grid = np.unique(np.clip(np.concatenate([self._cuts, self.hazards.pauses, [horizon]]), self._cuts[0], horizon))
        gained = _product(self._rates[:, self._segment(grid[:-1])], np.diff(self.hazards.clock(grid)))
        return (np.exp(-self.cumulative(grid[:-1])) * special.exprel(-gained)) @ np.diff(grid)
