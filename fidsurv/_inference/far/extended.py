"""The distribution of the draws or ends, carried on where too few of them lie beyond to be counted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fidsurv._inference.confidence import SMALLEST_TAIL, Figure
from fidsurv._inference.distribution import Empirical
from fidsurv._inference.far.table import RULES, FarTail
from fidsurv._types import Array

# Counting stops at this many values, whose error is a tenth; but a 95% limit always comes from the count alone.
_LAST_COUNT, _LARGEST_SHARE = 100, 0.02
# With fewer values beyond the join, chance alone could put every tail out by a factor of 2.
_LEAST_COUNT = 8


class _Joined(NamedTuple):
    """Values, counted outward from the join, with the logs of their tails; and the relative error at the join."""

    values: Array
    log_tails: Array
    closed: bool
    error: float


@dataclass(frozen=True, eq=False)
class Extended:
    """A `ConfidenceDistribution` that takes the level of each far tail from `counted`, and its shape from a table.

    Its errors are those of the level, which is all that a seed moves. docs/precision.md gives that of the shape.

    Attributes
    ----------
    rule
        The one of `RULES` that `counted` follows.
    far_tail
        Gives the table of ``side * quantity``. It is called only when a count will not do.
    """

    counted: Empirical
    rule: str
    far_tail: Callable[[int], FarTail]

    def drawn(self) -> Empirical:
        """Return the values from which bands and joint tests are read."""
        return self.counted

    @property
    def _join_share(self) -> float:
        # Counted in states, not in values, so that a mid tail stays below the conservative one from the same ends.
        states, per_state = self.counted.low.shape
        count = min(_LAST_COUNT, int(_LARGEST_SHARE * states))
        return count * per_state / (states * per_state + 1) if count >= _LEAST_COUNT else 0.0

    def _joined(self, side: int) -> _Joined | None:
        """Scale the table to the counted tail at the join, or return None if it does not reach there."""
        join = self.counted.limit(self._join_share, side).value
        if not np.isfinite(join):
            return None
        table, start = self.far_tail(side), side * join
        if not (len(table.values) and table.values[0] <= start < table.values[-1]):
            return None
        shape, beyond = table.log_tails[RULES.index(self.rule)], table.values > start
        log_tails = np.append(0, shape[beyond] - np.interp(start, table.values, shape)) + np.log(self._join_share)
        error = self.counted.tail(join, side).error / self._join_share
        return _Joined(np.append(start, table.values[beyond]), log_tails, table.closed, error)

    def tail(self, value: float, side: int) -> Figure:
        """Return the probability at or beyond a value."""
        counted = self.counted.tail(value, side)
        if not counted.value <= self._join_share or (joined := self._joined(side)) is None:
            return counted
        beyond = side * value > joined.values[-1]
        if beyond and joined.closed:
            return Figure(0.0)
        log_tail = float(np.interp(side * value, joined.values, joined.log_tails))
        tail = max(float(np.exp(log_tail)), SMALLEST_TAIL)
        if beyond and counted.value < tail:
            return counted
        return Figure(tail, 0.0, True) if beyond or tail == SMALLEST_TAIL else Figure(tail, tail * joined.error)

    def limit(self, share: float, side: int) -> Figure:
        """Return the limit that has `share` beyond it."""
        if share >= self._join_share:
            return self.counted.limit(share, side)
        if (joined := self._joined(side)) is None:
            join = self.counted.limit(self._join_share, side)
            return join if join == (side * np.inf, 0, False) else self.counted.limit(share, side)
        if np.log(share) < joined.log_tails[-1] and joined.closed:
            return Figure(float(side * joined.values[-1]))
        if np.log(share) < joined.log_tails[-1] or share < SMALLEST_TAIL:
            return self.counted.limit(share, side)
        depths = joined.error * np.array([0, 1]) - np.log(share)
        value, further = np.interp(depths, -joined.log_tails, joined.values)
        return Figure(float(side * value), float(further - value))
