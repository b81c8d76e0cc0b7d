"""Survival averaged over rows, with one column set to each of its levels in turn."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fidsurv._exceptions import DataWarning, SamplingWarning, SlowFitWarning, warn
from fidsurv._geometry.risksets import distinct_rows
from fidsurv._inference.aliases import has_hazard
from fidsurv._inference.breslow import frequencies
from fidsurv._inference.curves import Curve, Path
from fidsurv._inputs import columns as clean
from fidsurv._inputs.analysis import Analysis
from fidsurv._inputs.profiles import Profiles, read_times, stratum_codes
from fidsurv._inputs.table import Table, as_series, nearest
from fidsurv._results.curve_tables import curve_table, within_follow_up
from fidsurv._results.fitted import Fitted
from fidsurv._results.row_curves import (
    stratum_hazards,
    warn_if_too_short,
)
from fidsurv._results.terms import Variables, variable_name
from fidsurv._samplers.progress import Progress
from fidsurv._types import Array, Index

# A number with more distinct values is a measurement, of which the user must choose some.
_MOST_LEVELS = 10
# Numbers worked on at once, which then stay near the cache.
_CELLS = 200_000
# Seconds for one row in one draw at one time, and the wait that is announced.
_CELL_SECONDS, _LONG = 5e-9, 60
# A ratio must be neither 0 nor infinite, since the hazard that it multiplies may be either.
_LARGEST_LOG = 700


class Population(NamedTuple):
    """Rows to average over, with a column of `x` per coefficient."""

    x: Array
    offset: Array
    stratum: Index
    weight: Array | Index


def _needs_data(reason: str) -> ValueError:
    return ValueError(f"{reason} Pass the rows to average over, one for each subject, as data=.")


def _strata_place(analysis: Analysis, column: str) -> int | None:
    parts = analysis.spec.sources.get("strata", ())
    return next((i for i, part in enumerate(parts) if part.is_column and part.columns[0] == column), None)


def _strata(analysis: Analysis) -> list[tuple[Any, ...]]:
    several = len(analysis.spec.sources.get("strata", ())) > 1
    return [label if several and isinstance(label, tuple) else (label,) for label in analysis.rows.strata]


def levels_of(analysis: Analysis, column: str, levels: Any) -> list[Hashable]:
    """Return the values to set a column to: those given, or else its fitted levels with the reference first."""
    analysis.model.require_follow_up()
    variables, strata = Variables(analysis), _strata(analysis)
    parts = [*(factor.expression for factor in variables.factors), *analysis.spec.sources.get("strata", ())]
    if column not in (known := [name for part in parts for name in part.columns]):
        raise ValueError(f"The model's covariates and strata use no column {column!r}. {nearest(str(column), known)}")
    if levels is not None:
        if not len(found := as_series([levels] if np.ndim(levels) == 0 else levels, "levels").to_list()):
            raise ValueError("levels is empty. Pass at least one value.")
        return found
    for i, factor in enumerate(variables.factors):
        if factor.levels and factor.seen and variable_name(factor) == column:
            order = dict.fromkeys([variables.reference(i), *np.flatnonzero(factor.seen)])
            return [factor.levels[k] for k in order]
        bare = factor.expression.is_column and factor.expression.columns[0] == column
        if bare and i in variables.values and len(values := np.unique(variables.values[i])) <= _MOST_LEVELS:
            return [int(value) if value.is_integer() else value for value in values.tolist()]
    if (place := _strata_place(analysis, column)) is not None:
        return list(dict.fromkeys(label[place] for label in strata))
    if kinds := [part.kinds[column].levels for part in parts if column in part.kinds and part.kinds[column].levels]:
        return list(kinds[0])
    raise ValueError(f"{column!r} has no short list of levels. Say which values to set it to, as in levels=[50, 70].")


def fitted_population(analysis: Analysis, column: str, level: Hashable) -> Population:
    """Return the fitted rows with a column set to a level."""
    spec, rows, variables = analysis.spec, analysis.rows, Variables(analysis)
    others = [*spec.sources.get("offset", ()), *(p for p in spec.sources.get("strata", ()) if not p.is_column)]
    touched = {i: factor for i, factor in enumerate(variables.factors) if column in factor.expression.columns}
    for part in [*others, *(f.expression for f in touched.values() if len(f.expression.columns) > 1)]:
        if column in part.columns:
            raise _needs_data(f"The fit does not keep what {part.text} was computed from.")
    one = clean.normalised(clean.as_column([level], column, pd.RangeIndex(1)))
    changed = {i: f.coded(f.expression.evaluate({column: one}), one.index) for i, f in touched.items()}
    covariates = variables.recoded(rows.covariates, {i: getattr(v, "codes", v) for i, v in changed.items()})
    if covariates is None:
        raise _needs_data(f"{column!r} interacts with a column that has no main effect, which the fit does not keep.")
    labels: list[tuple[Any, ...]] = [(label,) for label in rows.strata]
    if (place := _strata_place(analysis, column)) is not None:
        labels = [(*label[:place], level, *label[place + 1 :]) for label in _strata(analysis)]
    elif analysis.counts.eventless_strata:
        raise _needs_data("A stratum with no event has no baseline hazard, so its rows must be left out.")
    present, stratum = np.unique(rows.data.stratum, return_inverse=True)
    codes = stratum_codes(analysis, [pd.Series(part) for part in zip(*(labels[i] for i in present), strict=True)])
    return Population(spec.expanded(covariates), rows.data.offset, codes[stratum], frequencies(rows.data))


def _new_population(analysis: Analysis, column: str, level: Hashable, table: Table) -> Population:
    spec = analysis.spec
    needed = [*(spec.design.inputs if spec.design else spec.columns)]
    needed += [name for parts in spec.sources.values() for part in parts for name in part.columns if name in table]
    columns = {name: [level] * len(table) if name == column else table[name] for name in [*needed, column]}
    profiles = Profiles.read(analysis, pd.DataFrame(columns, table.index))
    weight: Array | Index = np.ones(len(table))
    if profiles.supplies("freq_weights"):
        weight = clean.as_counts(profiles.role("freq_weights", None)[0])
    return Population(profiles.x, profiles.offsets(None), profiles.strata(None), weight)


def populations(results: Fitted, column: str, levels: Sequence[Hashable], data: Any) -> list[Population]:
    """Return the rows of `data`, or else the fitted ones, with a column set to each level."""
    analysis, parameters, table = results._analysis, results._fit.parameters, None if data is None else Table(data)
    if (rule := results._fit.prediction_interval) != "paper":
        warn(
            f"The limits of standardized survival come from the draws, not from interval={rule!r}, and with few events "
            "they can be too short. Those of predict_survival and predict_difference follow the rule.",
            SamplingWarning,
        )
    else:
        warn_if_too_short(results, "Those of predict_survival follow a rule that you name, such as 'conservative'.")
    found = [
        fitted_population(analysis, column, level) if table is None else _new_population(analysis, column, level, table)
        for level in levels
    ]
    for level, (x, offset, strata, weight) in zip(levels, found, strict=True):
        if table is None and "start" in analysis.spec.given and np.ptp(np.c_[x, offset, strata], axis=0).any():
            raise _needs_data("The fitted rows are (start, stop] spells, of which a subject may have several.")
        if not weight.any():
            raise ValueError("There is no row to average over: every frequency is 0.")
        for stratum in np.unique(strata):
            if not has_hazard(parameters, analysis.rows.data, stratum, x[strata == stratum], -np.inf, np.inf).all():
                raise ValueError(
                    f"With {column} = {level!r}, some rows need the coefficient of "
                    f"{', '.join(np.array(results._names)[~parameters.estimable])}, which the data could not identify. "
                    "Choose other levels=, or pass as data= the rows for which every level can be predicted."
                )
    return found


def mean_survival(results: Fitted, population: Population, times: Array, extrapolate: bool) -> Array:
    """Return (draws, times): for each draw of the coefficients and the baseline, the rows' mean survival."""
    distinct, place = distinct_rows([*population.x.T, population.offset, population.stratum])
    x, offset, stratum = population.x[distinct], population.offset[distinct], population.stratum[distinct]
    weight = np.bincount(place, population.weight) / population.weight.sum()
    # Rows whose hazards are in proportion in every draw share one curve: all but those that an infinite draw parts.
    shared = results._analysis.model.log_linear and results._analysis.rows.data.basis is None
    parting = results._fit.law.draws.slopes(results._fit.identity).any(axis=0) | (not shared)
    leaders, group = distinct_rows([stratum, *x[:, parting].T])
    total, end, negative = np.zeros(1), np.inf, 0.0
    if (seconds := len(x) * len(results._fit.law.draws.finite) * len(times) * _CELL_SECONDS) > _LONG:
        warn(
            f"Averaging {len(x):,} distinct rows at {len(times)} times will take roughly {seconds / 60:.0f} minutes "
            "for each level. Ask for fewer times, or pass a random sample of the rows as data=.",
            SlowFitWarning,
        )
    left, step = len(x), max(1, _CELLS // (len(results._fit.law.draws.finite) * len(times)))
    with Progress(results._fit.options.progress and "auto", "Averaging", "batch") as progress:
        for k, leader in enumerate(leaders):
            hazards, members = stratum_hazards(results, int(stratum[leader])), np.flatnonzero(group == k)
            curve = Curve.along(hazards, Path.constant(x[leader]))
            hazard, end = curve.cumulative(times), min(end, curve.end)
            negative = max(negative, hazards.negative_share(x[leader]))
            for some in np.split(members, range(step, len(members), step)):
                log_ratio = (x[some] - x[leader]) @ hazards.sample.finite.T + offset[some, None]
                ratio = np.exp(np.clip(log_ratio, -_LARGEST_LOG, _LARGEST_LOG))
                with np.errstate(over="ignore"):
                    total = total + np.tensordot(weight[some], np.exp(-ratio[:, :, None] * hazard), 1)
                progress.step((left := left - len(some)) // step)
    if negative:
        warn(
            f"For some rows the linear risk is negative, and counts as 0, in up to {negative:.1%} of the draws.",
            DataWarning,
        )
    return within_follow_up(np.minimum(total, 1), times, end, extrapolate)


def predict_standardized(
    results: Fitted,
    column: str,
    times: Any,
    data: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    *,
    levels: Any = None,
    extrapolate: bool = False,
) -> pd.DataFrame:
    """Predict survival had every row had each level of a column, and the differences between the levels.

    The other covariates stay as they are, and their distribution counts as known: the limits are for these rows.
    They come from the draws, whatever the fit's `interval` is.

    Parameters
    ----------
    column : str
        A column that the covariates or the strata use.
    times : float or array_like
    data : DataFrame, optional
        The rows to average over; by default the fitted ones. Frequencies count.
    alpha, band, extrapolate
        As for `predict_survival`.
    levels : list, optional
        The values to set the column to. By default its fitted levels, with the reference first.

    Returns
    -------
    DataFrame
        `level, time, survival, lower, upper`, then `difference, difference_lower, difference_upper`: the survival
        less that of the first level, draw by draw, and NaN for the first level itself.
    """
    levels, times = levels_of(results._analysis, column, levels), read_times(times, results._analysis.spec)
    draws = [mean_survival(results, rows, times, extrapolate) for rows in populations(results, column, levels, data)]
    tables = []
    for level, survival in zip(levels, draws, strict=True):
        gap = np.full_like(survival, np.nan) if survival is draws[0] else survival - draws[0]
        gaps = curve_table("difference", gap, gap, alpha, band)
        table = {"level": [level] * len(times), "time": times} | curve_table(
            "survival", survival, survival, alpha, band
        )
        tables.append(pd.DataFrame(table | {f"difference_{k}" if k in table else k: v for k, v in gaps.items()}))
    return pd.concat(tables, ignore_index=True)
