"""The cumulative incidence of competing causes, from a fit to each cause's hazard."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from fidsurv._inference.breslow import frequencies
from fidsurv._inference.curves import Curve
from fidsurv._inputs.profiles import read_times
from fidsurv._inputs.table import listed
from fidsurv._model import FiducialResults
from fidsurv._results.curve_tables import curve_table, within_follow_up
from fidsurv._results.row_curves import (
    row_curves,
)
from fidsurv._types import Array, Index


def _check(causes: Mapping[Hashable, FiducialResults]) -> None:
    if (
        not isinstance(causes, Mapping)
        or not causes
        or not all(isinstance(v, FiducialResults) for v in causes.values())
    ):
        raise TypeError(
            "cumulative_incidence takes a dict from each cause to its fit, as in {'relapse': a, 'death': b}."
        )
    (first, rows), *others = ((cause, results._analysis.rows) for cause, results in causes.items())
    failed = rows.data.status.copy()
    for cause, own in others:
        same = zip(*([one.time, one.start, frequencies(one)] for one in (own.data, rows.data)), strict=True)
        if not (own.index.equals(rows.index) and all(np.array_equal(*pair) for pair in same)):
            raise ValueError(
                f"The fits of {first!r} and {cause!r} have different rows, times or frequencies. Fit every "
                "cause to the same rows: drop those that lack any covariate first."
            )
        if (twice := failed & own.data.status).any():
            raise ValueError(
                f"{twice.sum()} rows fail of {cause!r} and of another cause (first: index "
                f"{listed(rows.index[twice][:1])}). Give each fit its own cause alone, as in status='cause == 1'."
            )
        failed |= own.data.status


def _aalen_johansen(curves: Sequence[Curve], orders: Sequence[Index], times: Array) -> Array:
    """Return each cause's incidence, (causes, draws, times), by the product over all causes' event times."""
    grid = reduce(np.union1d, [curve.event_times for curve in curves])
    grid = grid[grid <= times.max()]
    cell = np.searchsorted(grid, times, side="right")

    def hazards(at: Array) -> Array:
        return np.array([curve.cumulative(at)[order] for curve, order in zip(curves, orders, strict=True)])

    def chances(before: Array, after: Array) -> Array:
        with np.errstate(invalid="ignore"):
            chance = np.nan_to_num(-np.expm1(before - after))
        # Causes that take everyone left at one time are drawn apart, and so can add up to more than 1.
        return chance / np.maximum(chance.sum(axis=0), 1)

    def from_zero(values: Array, first: float = 0.0) -> Array:
        return np.concatenate([np.full((*values.shape[:-1], 1), first), values], axis=-1)

    at_events = from_zero(hazards(grid))
    steps = chances(at_events[..., :-1], at_events[..., 1:])
    alive = from_zero(np.cumprod(np.maximum(1 - steps.sum(axis=0), 0), axis=1), 1.0)
    incidence = from_zero(np.cumsum(alive[:, :-1] * steps, axis=2))
    return incidence[..., cell] + alive[:, cell] * chances(at_events[..., cell], hazards(times))


def _tables(
    causes: Mapping[Hashable, FiducialResults],
    newdata: Any,
    times: Any,
    alpha: float,
    band: str,
    strata: Any = None,
    offset: Any = None,
    extrapolate: bool = False,
) -> dict[Hashable, list[pd.DataFrame]]:
    """Return, for each cause, a table for each row."""
    tables: dict[Hashable, list[pd.DataFrame]] = {cause: [] for cause in causes}
    for found in zip(
        *(row_curves(results, newdata, strata, offset, "Fit fewer covariates.") for results in causes.values()),
        strict=True,
    ):
        label, curves = found[0][0], [curve for _, curve in found]
        grid = reduce(np.union1d, [curve.event_times for curve in curves])
        grid = grid if times is None else read_times(times, next(iter(causes.values()))._analysis.spec)
        # The causes are independent, but fits with one seed share their random numbers until these are shuffled.
        streams = (np.random.default_rng(zlib.crc32(str(cause).encode())) for cause in causes)
        size = min(curve.n_draws for curve in curves)
        orders = [rng.permutation(curve.n_draws)[:size] for rng, curve in zip(streams, curves, strict=True)]
        known = within_follow_up(np.zeros(len(grid)), grid, min(curve.end for curve in curves), extrapolate)
        for cause, draws in zip(causes, _aalen_johansen(curves, orders, grid) + known, strict=True):
            keys = {"cause": [cause] * len(grid), "row": [label] * len(grid), "time": grid}
            tables[cause].append(pd.DataFrame(keys | curve_table("incidence", draws, draws, alpha, band)))
    return tables


def cumulative_incidence(
    causes: Mapping[Hashable, FiducialResults],
    newdata: Any,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    *,
    strata: Any = None,
    offset: Any = None,
    extrapolate: bool = False,
) -> pd.DataFrame:
    """Predict the chance of having failed of each of some competing causes, with limits.

    Parameters
    ----------
    causes : dict
        For every cause, its label and a fit in which it alone is the event. The fits must share their rows, but may
        differ in their covariates. A cause may have no event in one arm.
    newdata : DataFrame or dict
        The rows to predict for.
    times : float or array_like, optional
        By default, the event times. The other arguments are those of `FiducialResults.predict_survival`.

    Returns
    -------
    DataFrame
        `cause`, `row` (the index label), `time`, `incidence` (the median of the draws), `lower` and `upper`.
    """
    _check(causes)
    tables = _tables(causes, newdata, times, alpha, band, strata, offset, extrapolate)
    return pd.concat([table for found in tables.values() for table in found], ignore_index=True)
