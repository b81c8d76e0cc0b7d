"""Give one value to numbers that differ only by rounding."""

from __future__ import annotations

import numpy as np

from fidsurv._types import Array

# What R's survival takes for a tie: half the digits of a double.
TIE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))
# A relative gap that a few thousand operations in double precision can leave between equal numbers.
SAME_NUMBER = 1e-12
# Two values that differ by more than this share of their column's range are never taken for copies.
_MAX_ROUNDING = 1e-3
# Above this a double can hardly hold a fraction, so a whole number there may still be a rounded one.
_EXACT_WHOLE = 2**50


def one_precision(values: Array) -> Array:
    """Where a number appears in both single and double precision, as after joining two files, keep the double."""
    with np.errstate(over="ignore", invalid="ignore"):
        single = values.astype(np.float32).astype(float)
    finite, exact = np.isfinite(single), single == values
    copies, others = np.flatnonzero(finite & exact & (values != np.round(values))), np.flatnonzero(finite & ~exact)
    if not (len(copies) and len(others)):
        return values
    others = others[np.argsort(values[others])]
    copies = copies[np.isin(single[copies], single[others])]
    low, high = (
        values[others[np.searchsorted(single[others], single[copies], side) - (side == "right")]]
        for side in ("left", "right")
    )
    # Far from 0, distinct measurements can share one single-precision value. They are not copies of each other.
    alone = high - low <= SAME_NUMBER * np.abs(low)
    gap = np.abs(low - values[copies])
    same = alone & (gap > SAME_NUMBER * np.abs(low)) & (gap <= _MAX_ROUNDING * np.ptp(values[finite]))
    restored = values.copy()
    restored[copies[same]] = low[same]
    return restored


def tie_rounded(times: Array) -> Array:
    """Give one value to times that differ only by rounding. Whole numbers are exact, however large."""
    distinct = np.unique(times := one_precision(times))
    whole = (distinct == np.round(distinct)) & (distinct < _EXACT_WHOLE)
    apart = (np.diff(distinct) > TIE_TOLERANCE * distinct[1:]) | (whole[1:] & whole[:-1])
    if apart.all():
        return times
    # Few times move, so looking each row up among those is much quicker than sorting the rows.
    is_first = np.append(True, apart)
    moved, target = distinct[~is_first], distinct[is_first][np.cumsum(is_first)[~is_first] - 1]
    place = np.minimum(np.searchsorted(moved, times), len(moved) - 1)
    return np.where(moved[place] == times, target[place], times)
