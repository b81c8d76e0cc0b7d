"""Refuse a covariate whose ordinary differences vanish beside its range."""

from __future__ import annotations

import numpy as np

from fidsurv._types import Array, Mask

# Separation is decided to a billionth of a column's range, so real differences must stay well above that.
_LEAST_SHARE = 1e-8


def _is_lost(distinct: Array, whole_range: float) -> bool:
    """Tell whether some sorted values are too close to be told apart, and yet differ by more than rounding."""
    span = distinct[-1] - distinct[0]
    real = span > 1e-6 or (len(distinct) > 2 and span > 1e-14 * whole_range)
    return bool(real and 1e-12 * np.abs(distinct).max() < span < _LEAST_SHARE * whole_range)


def refuse_extreme_values(x: Array, status: Mask, names: tuple[str, ...]) -> None:
    """Raise if half a column's values, or all those of its events, would pass for one value."""
    for name, column in zip(names, x.T, strict=True):
        distinct = np.unique(column)
        half = max(2, (len(distinct) + 1) // 2)
        if len(distinct) <= half:
            continue
        first = int(np.argmin(distinct[half - 1 :] - distinct[: 1 - half]))
        for cluster in (distinct[first : first + half], np.unique(column[status])):
            if _is_lost(cluster, distinct[-1] - distinct[0]):
                extreme = distinct[np.argmax(np.abs(distinct - cluster[0]))]
                raise ValueError(
                    f"Covariate {name!r} holds {extreme:.12g}, beside which its values from {cluster[0]:.12g} to "
                    f"{cluster[-1]:.12g} cannot be told apart, and could pass for separation. If that is a code for "
                    "a missing value, set it to NaN; otherwise take a logarithm, or round the column."
                )
