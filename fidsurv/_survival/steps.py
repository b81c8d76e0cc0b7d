"""Draws of a cumulative hazard that is a step function, and what is read from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from fidsurv._inference.breslow import NUDGE
from fidsurv._survival.curves import product
from fidsurv._types import Array, Mask


class Steps(NamedTuple):
    """Right-continuous step functions, one for each draw, that are 0 before the first of `times`.

    From ``times[k]`` on, the value is column ``place[k + 1]`` of `totals`; a fraction interpolates between two.
    """

    times: Array
    totals: Array
    place: Array

    @classmethod
    def of_values(cls, times: Array, values: Array, place: Array | None = None) -> Steps:
        """Take the value at each time, or at each whole `place`."""
        place = np.arange(1.0, len(times) + 1) if place is None else place
        return cls(times, np.hstack([np.zeros((len(values), 1)), values]), np.append(0, place))

    @classmethod
    def of_jumps(cls, times: Array, jumps: Array, place: Array | None = None) -> Steps:
        """Add some jumps up."""
        with np.errstate(over="ignore"):
            return cls.of_values(times, np.cumsum(jumps, axis=1), place)

    @property
    def knots(self) -> Array:
        """The times whose values are not interpolated."""
        return self.times[self.place[1:] % 1 == 0]

    def at(self, times: Array) -> Array:
        """Return (draws, times), for times that are shared or, as a column, one for each draw."""
        place = self.place[np.searchsorted(self.times, times * NUDGE, "right")]
        draws = np.arange(len(self.totals))[:, None] if times.ndim == 2 else slice(None)
        below, fraction = self.totals[draws, place.astype(np.intp)], place % 1
        if not fraction.any():
            return below
        return below * (1 - fraction) + product(self.totals[draws, np.ceil(place).astype(np.intp)], fraction)


@dataclass(frozen=True, eq=False)
class StepCurve:
    """A `Curve`: `ratio` times the sum of `steps`, the `extra` jump of the `upper` draws, and a last `rate`."""

    start: float
    end: float
    last_follow_up: float
    steps: Steps
    extra: Steps
    rate: Array
    upper: Mask | bool = False
    ratio: Array | float = 1.0

    @property
    def n_draws(self) -> int:
        """Number of draws."""
        return len(self.rate)

    @property
    def knots(self) -> Array:
        """The times that have jumps of their own."""
        return self.steps.knots

    @property
    def only_jumps(self) -> bool:
        """Whether nothing accrues between the knots."""
        return len(self.knots) == len(self.steps.times)

    def lower_end(self, times: Array) -> Array:
        """Return (draws, times), without the extra jump."""
        hazard = self.steps.at(times)
        with np.errstate(over="ignore"):
            if (times > self.last_follow_up).any():
                hazard = hazard + product(self.rate, np.maximum(times - self.last_follow_up, 0))
            return hazard * self.ratio

    def extra_jump(self, times: Array) -> Array:
        """Return (draws, times): what the upper end adds."""
        with np.errstate(over="ignore"):
            return np.where(self.upper, self.extra.at(times), 0) * self.ratio

    def cumulative(self, times: Array) -> Array:
        """Return (draws, times)."""
        with np.errstate(over="ignore"):
            return self.lower_end(times) + self.extra_jump(times)

    def median(self) -> Array:
        """Return when survival first is one half or less, by bisection; infinite if not by the end of follow-up."""
        times = np.union1d(self.steps.times, self.extra.times)
        times = np.append(times[times <= self.end], np.inf)
        low, high = np.zeros(self.n_draws, dtype=np.intp), np.full(self.n_draws, len(times) - 1)
        while (low < high).any():
            middle = (low + high) // 2
            # The margin counts a product that is one half but for rounding.
            reached = self.cumulative(np.minimum(times[middle], self.end)[:, None])[:, 0] > np.log(2) - 1e-10
            low = np.where(reached, low, np.minimum(middle + 1, high))
            high = np.where(reached, middle, high)
        # The extra jump changes just after a time of the data, which is the one to report.
        tidy = np.array([float(f"{time:.12g}") * (time > 1e-290) for time in self.extra.times])
        between = np.isin(times, self.extra.times) & ~np.isin(times, self.steps.times)
        times[between] = tidy[np.searchsorted(self.extra.times, times[between])]
        return times[high]

    def restricted_mean(self, horizon: float) -> Array:
        """Return the area under the survival curve from the path's start to the horizon."""
        within = min(horizon, max(self.last_follow_up, self.start))
        # Each block of events begins just after a knot, and before that the curve is flat.
        begins = self.steps.times[self.steps.place[:-1] % 1 == 0]
        cuts = np.concatenate([self.knots, begins, self.extra.times, [self.start, within]])
        cuts = np.unique(np.clip(cuts, self.start, within))
        area = np.zeros(self.n_draws)
        for low in range(0, len(cuts) - 1, 100):
            some = cuts[low : low + 101]
            area += np.exp(-self.cumulative((some[:-1] + some[1:]) / 2)) @ np.diff(some)
        beyond = horizon - within
        with np.errstate(over="ignore"):
            gained = product(self.rate * self.ratio, np.array(beyond))
        return area + beyond * (np.exp(-self.cumulative(np.array([within]))) * special.exprel(-gained))[:, 0]
