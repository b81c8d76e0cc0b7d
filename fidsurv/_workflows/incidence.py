"""The cumulative incidence of competing causes, from a fit to each cause's hazard."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import TypeVar

import numpy as np
import pandas as pd

from fidsurv._api.model import FiducialResults
from fidsurv._inference.breslow import frequencies
from fidsurv._inference.chains.distribution import Tails
from fidsurv._inputs.profiles import Profiles
from fidsurv._inputs.table import listed
from fidsurv._results.predict.limits import moved_curves
from fidsurv._results.predict.rows import RowCurve, check_lines, check_rule, new_rows, optional_times, row_curves
from fidsurv._results.predict.tables import Reading, long_table, summarise
from fidsurv._survival.aalen_johansen import AalenJohansen
from fidsurv._survival.curves import Curve
from fidsurv._types import Array
from fidsurv.typing import Band, NewRows, PerRow, Times

Cause = TypeVar("Cause", bound=Hashable)


def check_causes(causes: Mapping[Cause, FiducialResults]) -> None:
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


def _product(causes: Sequence[Hashable], curves: Sequence[Curve]) -> AalenJohansen:
    """Pair the causes' draws. They are independent, but fits with one seed share random numbers until shuffled."""
    size = min((curve.n_draws for curve in curves if curve.n_draws > 1), default=1)
    streams = (np.random.default_rng(zlib.crc32(str(cause).encode())) for cause in causes)
    orders = [rng.permutation(max(curve.n_draws, size))[:size] for rng, curve in zip(streams, curves, strict=True)]
    return AalenJohansen(curves, orders)


def _summarise_row(
    causes: Mapping[Cause, FiducialResults], rows: Sequence[RowCurve], grid: Array, alpha: float, band: str, end: float
) -> Array:
    """Return (causes, 3, times) for one new row."""
    names = list(causes)
    copies = [
        moved_curves(results, row.baseline, row.path) if results._fit.product_limit else [row.estimate]
        for results, row in zip(causes.values(), rows, strict=True)
    ]
    products = [_product(names, [row.estimate for row in rows])]
    if all(len(sides) == 1 for sides in copies):
        products.append(_product(names, [sides[0] for sides in copies]))
    else:
        # A cause's incidence is least with its own hazard at the lower side, and the others' at the upper.
        for own, side in itertools.product(range(len(names)), (0, 1)):
            chosen = [sides[-side if cause == own else side - 1] for cause, sides in enumerate(copies)]
            products.append(_product(names, chosen))

    def read(times: Array) -> list[Reading]:
        estimate, *draws = (product.incidence(times) for product in products)
        if len(draws) == 1:
            draws *= 2 * len(names)
        limits = [Tails(draws[2 * cause][cause], draws[2 * cause + 1][cause]) for cause in range(len(names))]
        return [Reading(Tails(middle, middle), tails) for middle, tails in zip(estimate, limits, strict=True)]

    return summarise(read, grid, alpha, band, end)


def _read_rows(
    fits: Sequence[FiducialResults], newdata: NewRows | None, strata: PerRow | None
) -> list[tuple[Profiles, PerRow | None]]:
    """Return the new rows as each fit reads them, and their strata. A cause may have strata where another has none."""
    stratified = [results for results in fits if "strata" in results._analysis.spec.given] or list(fits)
    if newdata is None:
        # A fit with covariates comes first, so that it is refused.
        first = next((results for results in fits if results._analysis.spec.columns), stratified[0])
        rows, labels = new_rows(first, None, strata)
        profiles = [replace(rows, analysis=results._analysis) for results in fits]
    else:
        profiles, labels = [Profiles.read(results._analysis, newdata) for results in fits], strata
    return [(own, labels if results in stratified else None) for own, results in zip(profiles, fits, strict=True)]


def _naming_columns(profiles: Sequence[Profiles]) -> dict[str, pd.Series]:
    """Return the columns of the new rows that any cause's covariates or strata use."""
    columns: dict[str, pd.Series] = {}
    for rows in profiles:
        spec = rows.analysis.spec
        names = [*(spec.design.inputs if spec.design else spec.columns)]
        names += [name for part in spec.sources.get("strata", ()) for name in part.columns]
        columns |= {name: rows.table[name] for name in names if name in rows.table}
    return columns


def cumulative_incidence(
    causes: Mapping[Cause, FiducialResults],
    newdata: NewRows | None = None,
    times: Times | None = None,
    alpha: float = 0.05,
    band: Band = "pointwise",
    *,
    strata: PerRow | None = None,
    offset: PerRow | None = None,
    extrapolate: bool = False,
) -> pd.DataFrame:
    """Predict the chance of having failed of each of some competing causes, with limits.

    The estimate is the Aalen-Johansen product of the causes' product-limit curves. With no covariates it is the
    usual nonparametric estimate. For one model of a cause's incidence itself, see `finegray_fiducial`.

    Parameters
    ----------
    causes : dict
        For every cause, its label and a fit in which it alone is the event. The fits must share their rows, but may
        differ in their covariates. A cause may have no event in one arm.
    newdata : DataFrame or dict, optional
        The rows to predict for. Fits with no covariates need none, and give a row for each stratum.
    times : float or array_like, optional
        By default, the event times. The other arguments are those of `FiducialResults.predict_survival`.

    Returns
    -------
    DataFrame
        `cause`, `row` (the index label), `time`, `incidence`, `lower` and `upper`; then the columns of `newdata`
        that the fits use, to name the groups.

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov chains based on
    censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Examples
    --------
    >>> import fidsurv
    >>> data = {"time": [1, 2, 3, 4, 5], "cause": [1, 2, 1, 0, 0]}
    >>> fits = {k: fidsurv.phreg_fiducial("time ~ 1", data, status=f"cause == {k}") for k in (1, 2)}
    >>> fidsurv.cumulative_incidence(fits, times=3)["incidence"].round(3).tolist()
    [0.4, 0.2]
    """
    check_causes(causes)
    fits = list(causes.values())
    for results in fits:
        check_rule(results)
    given = optional_times(fits[0], times)
    read = _read_rows(fits, newdata, strata)
    labels = read[0][0].table.index.to_list()
    events = sum(len(results._analysis.rows.data.event_times) for results in fits)
    check_lines(len(fits) * len(labels) * (events if given is None else len(given)))
    curves = [
        row_curves(results, *rows, offset, given, in_order=True, passes=4 * len(fits))
        for results, rows in zip(fits, read, strict=True)
    ]
    by_row = []
    done: dict[Hashable, list[Array]] = {}
    for numbered in zip(*curves, strict=True):
        row = [curve for _, curve in numbered]
        if (key := tuple(curve.key for curve in row)) not in done:
            end = np.inf if extrapolate else min(curve.end for curve in row)
            grid = reduce(np.union1d, [curve.event_times for curve in row]) if given is None else given
            done[key] = [np.vstack([grid, part]) for part in _summarise_row(causes, row, grid, alpha, band, end)]
        by_row.append(done[key])

    tables = []
    position = np.repeat(np.arange(len(labels)), [parts[0].shape[1] for parts in by_row])
    for cause, parts in zip(causes, zip(*by_row, strict=True), strict=True):
        table = long_table("row", labels, "incidence", parts)
        table.insert(0, "cause", [cause] * len(table))
        for name, column in _naming_columns([profiles for profiles, _ in read]).items():
            table[f"{name} (newdata)" if name in table else name] = column.array[position]
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
