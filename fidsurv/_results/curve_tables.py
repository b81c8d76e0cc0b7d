"""From draws of a curve to the columns of its table."""

from __future__ import annotations

import numpy as np

from fidsurv._exceptions import DataWarning, warn
from fidsurv._inference.distribution import Tails
from fidsurv._inputs.options import choice
from fidsurv._types import Array


def _median(draws: Array) -> Array:
    return np.partition(draws, (len(draws) - 1) // 2, axis=0)[(len(draws) - 1) // 2]


def limits_of(tails: Tails, alpha: float, band: str) -> Array:
    """Return pointwise limits or a simultaneous band, (times, 2)."""
    return (
        tails.limits(alpha) if choice("band", band, ("pointwise", "simultaneous")) == "pointwise" else tails.band(alpha)
    )


def curve_table(
    name: str, low: Array, high: Array, alpha: float, band: str, tails: Tails | None = None
) -> dict[str, Array]:
    """Return the median and limits of a quantity that each draw places between `low` and `high`.

    The limits come from `tails` if those are given.
    """
    lower, upper = np.where(np.isnan(low[0]), np.nan, limits_of(tails or Tails(low, high), alpha, band).T)
    return {name: np.where(_median(low) == _median(high), _median(low), np.nan), "lower": lower, "upper": upper}


def bounds_of_unknown(draws: Array) -> tuple[Array, Array]:
    """Return the least and greatest that each draw could be: one that is NaN, as inf - inf is, could be anything."""
    return np.where(np.isnan(draws), -np.inf, draws), np.where(np.isnan(draws), np.inf, draws)


def within_follow_up(draws: Array, times: Array, end: float, extrapolate: bool) -> Array:
    """Blank the times past the end of follow-up, with a warning."""
    if extrapolate or not (late := times > end * (1 + 1e-12)).any():
        return draws
    warn(
        f"Follow-up ends at {end:g}, so predictions after it are NaN. "
        "To carry the last hazard on, pass extrapolate=True.",
        DataWarning,
    )
    return np.where(late, np.nan, draws)
