"""What every interval rule gives for one contrast: tail probabilities, and the limits that invert them."""

from __future__ import annotations

from typing import NamedTuple, Protocol

LOWER, UPPER = -1, 1


class Figure(NamedTuple):
    """A reported number with its Monte Carlo standard error. A p-value that `is_bound` is only known to be smaller."""

    value: float
    error: float = 0.0
    is_bound: bool = False


class ConfidenceDistribution(Protocol):
    """The one-sided p-values and limits of one quantity. A limit excludes a value when that value's tail is smaller."""

    def tail(self, value: float, side: int) -> Figure:
        """Return the probability at or below `value` (LOWER), or at or above it (UPPER)."""

    def limit(self, share: float, side: int) -> Figure:
        """Return the lower or upper limit that has `share` beyond it. It may be infinite."""
