"""Survival curves and their summaries for new rows, with intervals from the draws of the baseline hazard."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fidsurv._inference.curves import Curve, Path
from fidsurv._inputs.options import choice
from fidsurv._inputs.profiles import Profiles, read_times
from fidsurv._inputs.rounding import tie_rounded
from fidsurv._inputs.table import listed
from fidsurv._results.curve_limits import curve_tails, difference_tails
from fidsurv._results.curve_tables import bounds_of_unknown, curve_table, within_follow_up
from fidsurv._results.fitted import Fitted
from fidsurv._results.row_curves import (
    check_rule,
    path_curve,
    row_curves,
    time_grid,
)
from fidsurv._types import Array

_READERS: dict[str, Callable[..., Array]] = {
    "survival": lambda curve, times: np.exp(-curve.cumulative(times)),
    "cumulative_hazard": lambda curve, times: curve.cumulative(times),
    "rmst": lambda curve, times: np.column_stack([curve.restricted_mean(time) for time in times]),
}


def tabulate(
    results: Fitted,
    name: str,
    curves: Iterator[tuple[Hashable, Curve]],
    times: Any,
    alpha: float,
    band: str,
    extrapolate: bool,
) -> pd.DataFrame:
    """Return the estimate and limits of one of `_READERS` for each labelled curve."""
    tables = []
    for label, curve in curves:
        grid = time_grid(results, times, curve)
        if (grid < curve.start).any():
            raise ValueError(f"The path of {label!r} starts at {curve.start:g}, after the time {grid.min():g}.")
        read = partial(_READERS[name], times=grid)
        draws, tails = within_follow_up(read(curve), grid, curve.end, extrapolate), curve_tails(results, curve, read)
        table = curve_table(name, draws, draws, alpha, band, tails)
        tables.append(pd.DataFrame({"row": [label] * len(grid), "time": grid} | table))
    return pd.concat(tables, ignore_index=True)


def predict_survival(
    results: Fitted,
    newdata: Any,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    *,
    strata: Any = None,
    offset: Any = None,
    extrapolate: bool = False,
) -> pd.DataFrame:
    """Predict survival, with limits.

    The estimate is the median of the draws, whose hazard accrues between events. So it differs a little from
    `predict`, which plugs `params` into Breslow's step function, and most in a group with no events.

    Parameters
    ----------
    newdata : DataFrame, dict or array_like
        The rows to predict for.
    times : float or array_like, optional
        By default, the event times of each row's stratum.
    alpha : float
        One less the confidence level.
    band : {"pointwise", "simultaneous"}
        A simultaneous band holds a row's whole curve, at the times asked for.
    strata, offset : optional
        By default, the columns of `newdata` that the fit used.
    extrapolate : bool
        Past the stratum's last follow-up time, carry the last hazard on. Otherwise give NaN, and warn.

    Returns
    -------
    DataFrame
        `row` (the index label), `time`, `survival` (the median of the draws), `lower` and `upper`.
    """
    return tabulate(results, "survival", row_curves(results, newdata, strata, offset), times, alpha, band, extrapolate)


def predict_cumulative_hazard(
    results: Fitted,
    newdata: Any,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    *,
    strata: Any = None,
    offset: Any = None,
    extrapolate: bool = False,
) -> pd.DataFrame:
    """Return `row, time, cumulative_hazard, lower, upper`; the arguments are those of `predict_survival`."""
    return tabulate(
        results, "cumulative_hazard", row_curves(results, newdata, strata, offset), times, alpha, band, extrapolate
    )


def predict_rmst(
    results: Fitted,
    newdata: Any,
    horizon: Any,
    alpha: float = 0.05,
    *,
    strata: Any = None,
    offset: Any = None,
    extrapolate: bool = False,
) -> pd.DataFrame:
    """Return `row, time, rmst, lower, upper`: the mean survival time, restricted to one `horizon` or several."""
    horizon = read_times(horizon, results._analysis.spec)
    return tabulate(
        results, "rmst", row_curves(results, newdata, strata, offset), horizon, alpha, "pointwise", extrapolate
    )


def predict_median(
    results: Fitted, newdata: Any, alpha: float = 0.05, *, strata: Any = None, offset: Any = None
) -> pd.DataFrame:
    """Return `row, median, lower, upper`. A value is infinite if it is not reached within follow-up."""
    tables = []
    for label, curve in row_curves(results, newdata, strata, offset):
        draws, tails = curve.median()[:, None], curve_tails(results, curve, lambda moved: moved.median()[:, None])
        tables.append(pd.DataFrame({"row": [label]} | curve_table("median", draws, draws, alpha, "pointwise", tails)))
    return pd.concat(tables, ignore_index=True)


def _median_difference(one: Curve, other: Curve) -> tuple[Array, Array]:
    a, b = one.median()[:, None], other.median()[:, None]
    return np.minimum(a, one.end) - b, a - np.minimum(b, other.end)


def predict_difference(
    results: Fitted,
    first: Any,
    second: Any,
    quantity: str = "survival",
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    *,
    strata: tuple[Any, Any] = (None, None),
    offset: tuple[Any, Any] = (None, None),
    extrapolate: bool = False,
) -> pd.DataFrame:
    """Predict a quantity for the `first` profile less that for the `second`, draw by draw.

    Parameters
    ----------
    first, second : DataFrame, dict, Series or array_like
        One row each.
    quantity : {"survival", "cumulative_hazard", "rmst", "median"}
        For "rmst", `times` are the horizons. "median" takes no times.
    strata, offset : tuple, optional
        A value for each profile. The other arguments are those of `predict_survival`.

    Returns
    -------
    DataFrame
        `time` (but for the median), `difference`, `lower` and `upper`. A draw that leaves the difference unknown,
        as when a median is not reached, widens the interval; if such draws decide the estimate, it is NaN.
    """
    quantity = choice("quantity", quantity, (*_READERS, "median"))
    found = [list(row_curves(results, *parts)) for parts in zip((first, second), strata, offset, strict=True)]
    if any(len(curves) != 1 for curves in found):
        raise ValueError(
            f"A difference is between two profiles of one row each, not {len(found[0])} and {len(found[1])}."
        )
    one, other = (curves[0][1] for curves in found)
    if quantity == "median":
        if times is not None:
            raise ValueError("The difference in median survival takes no times.")
        tails = difference_tails(results, one, other, _median_difference)
        return pd.DataFrame(curve_table("difference", *_median_difference(one, other), alpha, band, tails))
    end = min(one.end, other.end)
    grid = time_grid(results, times, one) if times is not None else np.union1d(one.event_times, other.event_times)
    grid = grid if times is not None else grid[grid <= end]

    def difference(a: Curve, b: Curve) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore"):
            return bounds_of_unknown(_READERS[quantity](a, grid) - _READERS[quantity](b, grid))

    known = within_follow_up(np.zeros(len(grid)), grid, end, extrapolate)
    low, high = (side + known for side in difference(one, other))
    tails = difference_tails(results, one, other, difference)
    return pd.DataFrame({"time": grid} | curve_table("difference", low, high, alpha, band, tails))


def predict_survival_path(
    results: Fitted,
    path: Any,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    *,
    start: Any = None,
    stop: Any = None,
    subject: str | None = None,
    strata: Any = None,
    offset: Any = None,
    extrapolate: bool = False,
) -> pd.DataFrame:
    """Predict survival along covariates that change with time, given alive at the path's first start.

    Parameters
    ----------
    path : DataFrame
        (start, stop] rows that follow each other with no gap or overlap, in one stratum.
    start, stop : str or array_like, optional
        By default, the columns that the fit used, or else those named "start" and "stop".
    subject : str, optional
        A column that tells several paths apart; it fills `row`. The other arguments, and the result,
        are those of `predict_survival`.
    """
    check_rule(results)
    profiles, spec = Profiles.read(results._analysis, path), results._analysis.spec

    def ends(role: str, given: Any, usual: str) -> Array:
        given = usual if given is None and not profiles.supplies(role) else given
        return read_times(profiles.table[given] if isinstance(given, str) else profiles.role(role, given)[0], spec)

    begin, end = np.split(tie_rounded(np.concatenate([ends("start", start, "start"), ends("time", stop, "stop")])), 2)
    codes, offsets = profiles.strata(strata), profiles.offsets(offset)
    owner, labels = pd.factorize(
        np.zeros(len(begin), dtype=int) if subject is None else profiles.role("subject", profiles.table[subject])[0]
    )

    def curves() -> Iterator[tuple[Hashable, Curve]]:
        for code, label in enumerate(labels):
            rows = np.flatnonzero(owner == code)
            rows = rows[np.argsort(begin[rows])]
            broken = (begin[rows] >= end[rows]) | (begin[rows] != np.append(begin[rows[0]], end[rows[:-1]]))
            if (broken := broken | (codes[rows] != codes[rows[0]])).any():
                raise ValueError(
                    "The rows of a path must lie in one stratum, each starting before its stop and where the last "
                    f"one stops. The row at index {listed(profiles.table.index[rows[broken][:1]])} does not; "
                    "for several subjects, pass subject=."
                )
            steps = Path(profiles.x[rows], offsets[rows], float(begin[rows[0]]), end[rows])
            yield label, path_curve(results, int(codes[rows[0]]), steps, label)

    return tabulate(results, "survival", curves(), times, alpha, band, extrapolate)


def baseline_draws(
    results: Fitted, times: Any = None, stratum: Hashable = None, cumulative: bool = True, *, extrapolate: bool = False
) -> pd.DataFrame:
    """Return draws of the baseline hazard by the paper's Algorithm 2: a row per draw and a column per time.

    The baseline is at covariates of 0; for the additive model, at covariates of 1.

    Parameters
    ----------
    times : float or array_like, optional
        By default, the stratum's event times.
    stratum : optional
        Its label, if the model has strata.
    cumulative : bool
        The cumulative hazard, or else the piecewise constant hazard itself.
    extrapolate : bool
        As in `predict_survival`.
    """
    path = Path.constant(results._fit.parameters.reference)
    curve = path_curve(results, results.model._stratum_code(stratum), path, "baseline")
    grid = time_grid(results, times, curve)
    draws = within_follow_up(curve.cumulative(grid) if cumulative else curve.hazard(grid), grid, curve.end, extrapolate)
    return pd.DataFrame(draws, columns=pd.Index(grid, name="time"))
