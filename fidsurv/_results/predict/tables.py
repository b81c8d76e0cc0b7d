"""From draws of a curve to the columns of its table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from fidsurv._exceptions import DataWarning, warn
from fidsurv._inference.chains.distribution import Tails
from fidsurv._inference.confidence import check_level
from fidsurv._inputs.options import choice
from fidsurv._types import Array, Mask

# Times are read in batches of this many, so that memory does not grow with them.
_BATCH = 100


class Reading(NamedTuple):
    """A quantity at some times: the draws whose median is its estimate, and those behind its limits."""

    estimate: Tails
    limits: Tails


def known(draws: Array) -> Tails:
    """Return the least and greatest that each draw could be: one that is NaN, as inf - inf is, could be anything."""
    if not (unknown := np.isnan(draws)).any():
        return Tails(draws, draws)
    return Tails(np.where(unknown, -np.inf, draws), np.where(unknown, np.inf, draws))


def _median(draws: Array) -> Array:
    return np.partition(draws, (len(draws) - 1) // 2, axis=0)[(len(draws) - 1) // 2]


def _is_pointwise(band: str) -> bool:
    return choice("band", band, ("pointwise", "simultaneous")) == "pointwise"


def limits_of(tails: Tails, alpha: float, band: str) -> Array:
    """Return pointwise limits or a simultaneous band, (times, 2)."""
    return tails.limits(alpha) if _is_pointwise(band) else tails.band(alpha)


def _depth(tails: Tails) -> Array:
    """Return each draw's least rank from either end, over the times."""
    return np.minimum(*(stats.rankdata(side, "max", axis=0).min(axis=1) for side in (tails.low, -tails.high)))


def _band_level(depth: Array, alpha: float) -> float:
    """Return the pointwise level whose limits hold a share 1 - alpha of the draws whole."""
    rank = np.sort(depth)[max(int(alpha * (len(depth) + 1)) - 1, 0)]
    # Draws tied at infinity leave one tail empty, which must not make the band narrower than a pointwise one.
    return min(alpha, 2 * float(rank) / (len(depth) + 1))


def _columns(reading: Reading, alpha: float) -> Array:
    low, high = _median(reading.estimate.low), _median(reading.estimate.high)
    estimate = np.where(low == high, low, np.nan)
    lower, upper = reading.limits.limits(alpha).T
    # The estimate is no draw. It can lie outside them, as Kaplan-Meier's 0 does when others enter afterwards.
    return np.array([estimate, np.fmin(lower, estimate), np.fmax(upper, estimate)])


def within_follow_up(times: Array, end: float) -> Mask:
    """Mark the times up to the end of follow-up, and warn of any others."""
    inside = times <= end * (1 + 1e-12)
    if not inside.all():
        warn(
            f"Follow-up ends at {end:g}, so predictions after it are NaN. "
            "To carry the last hazard on, pass extrapolate=True.",
            DataWarning,
        )
    return inside


def summarise(
    read: Callable[[Array], Sequence[Reading]], times: Array, alpha: float, band: str, end: float = np.inf
) -> Array:
    """Return (quantities, 3, times): the estimate and limits of each quantity that is `read`; NaN after `end`."""
    check_level("two-sided", alpha)
    inside = within_follow_up(times, end)
    grid, place = np.unique(times[inside] if inside.any() else [end], return_inverse=True)
    batches = np.split(grid, range(_BATCH, len(grid), _BATCH))
    first = read(batches[0])
    levels = [alpha] * len(first)
    if not _is_pointwise(band):
        depths = [_depth(reading.limits) for reading in first]
        for batch in batches[1:]:
            depths = [np.minimum(depth, _depth(one.limits)) for depth, one in zip(depths, read(batch), strict=True)]
        levels = [_band_level(depth, alpha) for depth in depths]
    parts = [list(map(_columns, read(batch) if i else first, levels)) for i, batch in enumerate(batches)]
    table = np.full((len(levels), 3, len(times)), np.nan)
    table[..., inside] = np.concatenate(parts, axis=-1)[..., place[: inside.sum()]]
    return table


def long_table(key: str, labels: Sequence[object], name: str, parts: Sequence[Array]) -> pd.DataFrame:
    """Stack the labelled `parts`, each of which holds times, estimates, lower limits and upper limits."""
    table = pd.DataFrame(np.hstack(parts).T, columns=["time", name, "lower", "upper"])
    table.insert(0, key, pd.Series(labels).repeat([part.shape[1] for part in parts]).reset_index(drop=True))
    return table
