"""Predicted survival curves, with what was observed beside them."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fidsurv._inference import observed
from fidsurv._inputs.analysis import Analysis
from fidsurv._inputs.profiles import Profiles, read_times
from fidsurv._inputs.rounding import SAME_NUMBER, TIE_TOLERANCE
from fidsurv._results import drawing
from fidsurv._results.curve_tables import curve_table
from fidsurv._results.fitted import Fitted
from fidsurv._results.prediction import tabulate
from fidsurv._results.row_curves import (
    row_curves,
    stratum_hazards,
)
from fidsurv._results.standardized import fitted_population, levels_of, mean_survival, populations
from fidsurv._results.terms import Labels, Variables, level_caption, level_text, variable_name
from fidsurv._types import Array, Mask, SurvivalData

# More points than this along a curve, or marks of censoring on one, cannot be told apart in print.
_MOST_POINTS = 100


class Predicted(NamedTuple):
    """A curve's name, its table as `predict_survival` gives it, and the fitted rows that it stands for."""

    name: str
    table: pd.DataFrame
    members: Mask


class _Request(NamedTuple):
    """The arguments that every curve shares. `observed` is whether the fitted rows behind each are needed."""

    times: Any
    alpha: float
    band: str
    extrapolate: bool
    labels: Labels
    observed: bool


def time_label(analysis: Analysis) -> str:
    """Return the name of the time, with its unit if that is known."""
    return analysis.spec.response + (f" ({analysis.spec.time_unit})" if analysis.spec.time_unit else "")


def _grid(analysis: Analysis, times: Any, event_times: Array, end: float) -> Array:
    if times is not None:
        return read_times(times, analysis.spec)
    events = event_times[event_times <= end]
    # A point just before each of a few event times keeps a jump upright.
    events = np.append(events, events * (1 - TIE_TOLERANCE)) if 2 * len(events) <= _MOST_POINTS else events
    return np.union1d(events[:: 1 + len(events) // _MOST_POINTS], np.linspace(0, end, _MOST_POINTS // 3))


def _same(fitted: Array, wanted: Array) -> Mask:
    """Mark the rows that are those wanted, but for the rounding of a transform."""
    return np.asarray((np.abs(fitted - wanted) <= SAME_NUMBER * np.abs(fitted).max(axis=0)).all(axis=1))


def _standardized(results: Fitted, column: str, request: _Request, options: dict[str, Any]) -> list[Predicted]:
    analysis, data = results._analysis, results._analysis.rows.data
    levels, found = levels_of(analysis, column, options.get("levels")), []
    for level, rows in zip(levels, populations(results, column, levels, options.get("data")), strict=True):
        end = min(stratum_hazards(results, int(stratum)).last_follow_up for stratum in np.unique(rows.stratum))
        grid = _grid(analysis, request.times, data.event_times, end)
        # The rows that have this level are those that setting it leaves as they were.
        fitted = fitted_population(analysis, column, level) if request.observed else None
        members = np.zeros(0, bool) if fitted is None else _same(data.x, fitted.x) & (data.stratum == fitted.stratum)
        draws = mean_survival(results, rows, grid, request.extrapolate)
        table = pd.DataFrame({"time": grid} | curve_table("survival", draws, draws, request.alpha, request.band))
        found.append(Predicted(level_caption(column, level, request.labels), table, members))
    return found


def row_names(analysis: Analysis, profiles: Profiles, strata: list[Any], labels: Labels) -> list[str]:
    """Name rows by their index if that is text, and otherwise by what sets them apart."""
    spec, table = analysis.spec, profiles.table
    if table.index.dtype.kind not in "iu":
        return list(map(str, table.index))
    inputs = [name for name in (spec.design.inputs if spec.design else spec.columns) if name in table]
    columns = {name: table[name].to_list() for name in inputs}
    if "strata" in spec.given:
        parts = [part.text for part in spec.sources.get("strata", ())] or ["stratum"]
        columns |= dict(zip(parts, map(list, zip(*strata, strict=True)) if len(parts) > 1 else [strata], strict=True))
    columns = {name: values for name, values in columns.items() if len(set(values)) > 1 or len(table) == 1}
    names = [
        ", ".join(
            f"{labels.get(name, name)} = {level_text(name, values[i], labels)}" for name, values in columns.items()
        )
        for i in range(len(table))
    ]
    if len(set(names)) == len(names) and (all(names) or len(names) == 1):
        return [name or "All" for name in names]
    return [f"row {label}: {name}".rstrip(": ") for label, name in zip(table.index, names, strict=True)]


def _profiles(results: Fitted, newdata: Any, request: _Request, options: dict[str, Any]) -> list[Predicted]:
    analysis, data = results._analysis, results._analysis.rows.data
    strata, offset = options.get("strata"), options.get("offset")
    profiles, variables = Profiles.read(analysis, newdata), Variables(analysis)
    codes, spec = profiles.strata(strata), analysis.spec
    # A curve stands for the rows that share the main effects by which it differs from the others; a lone curve,
    # for those that share its levels.
    source, telling = spec.source - spec.additive, np.zeros(profiles.x.shape[1], dtype=bool)
    differs = np.ptp(profiles.x, axis=0) > 0
    for block, place in zip(variables.blocks, variables.places, strict=True):
        own = (place.start <= source) & (source < place.stop)
        if len(block.factors) == 1 and (
            differs[own].any() or (len(codes) == 1 and block.factors[0] in variables.levels)
        ):
            telling |= own
    telling = telling if telling.any() else differs
    by_stratum = len(codes) == 1 or np.ptp(codes) > 0
    names, found = row_names(analysis, profiles, [analysis.rows.strata[code] for code in codes], request.labels), []
    for name, x, code, (_, curve) in zip(
        names, profiles.x, codes, row_curves(results, newdata, strata, offset), strict=True
    ):
        grid = _grid(analysis, request.times, curve.event_times, curve.end)
        table = tabulate(
            results, "survival", iter([(name, curve)]), grid, request.alpha, request.band, request.extrapolate
        )
        members = _same(data.x[:, telling], x[telling]) & ((data.stratum == code) | (not by_stratum))
        found.append(Predicted(name, table, members))
    return found


def _default_rows(analysis: Analysis, options: dict[str, Any]) -> Any:
    """Return the one column of the model, or with no covariate a row for each stratum."""
    rows, factors = analysis.rows, Variables(analysis).factors
    if len(names := dict.fromkeys(name for factor in factors for name in factor.expression.columns)) > 1:
        raise ValueError(
            f"Say which curves to draw: a column such as {variable_name(factors[0])!r}, for survival standardized "
            "to each of its levels, or a frame of new rows."
        )
    if names:
        return next(iter(names))
    strata = [rows.strata[code] for code in np.unique(rows.data.stratum)]
    if "strata" in analysis.spec.given:
        options["strata"] = pd.DataFrame(strata) if isinstance(strata[0], tuple) else pd.Series(strata)
    return pd.DataFrame(index=range(len(strata)))


def _draw_kaplan_meier(ax: Any, data: SurvivalData, members: Mask, incidence: bool, colour: Any) -> float:
    """Draw the steps, with a mark where a row is censored, and return their greatest height."""
    times, survival = observed.kaplan_meier(data, members)
    heights = np.append(0, 1 - survival) if incidence else np.append(1, survival)
    ax.step(np.append(0, times), heights, where="post", color=colour, linewidth=0.9)
    # The end of a spell that another one continues is no censoring.
    ends = data.time[members & ~data.status & (data.start_inclusive | ~np.isin(data.time, data.start))]
    if (censored := np.isin(times, ends)).sum() <= _MOST_POINTS:
        ax.plot(times[censored], heights[1:][censored], "|", color=colour, markersize=5, markeredgewidth=0.8)
    return float(heights[np.append(0, times) <= ax.get_xlim()[1]].max())


def _write_at_risk(ax: Any, data: SurvivalData, curves: list[Predicted], colours: list[Any]) -> None:
    left, right = ax.get_xlim()
    ax.set_xticks(ticks := np.array([tick for tick in ax.get_xticks() if left <= tick <= right]))
    drawing.write(ax, "Number at risk", (0, 0), "axes fraction", (-18, -46), ha="right", weight="bold")
    for place, (curve, colour) in enumerate(zip(curves, colours, strict=True)):
        drop, name = -60 - 13 * place, textwrap.shorten(curve.name, drawing.WRAP, placeholder="…")
        drawing.write(ax, name, (0, 0), "axes fraction", (-18, drop), ha="right", color=colour)
        for tick, count in zip(ticks, observed.at_risk(data, curve.members, ticks), strict=True):
            drawing.write(ax, f"{count:.0f}", (tick, 0), ("data", "axes fraction"), (0, drop), ha="center")


def plot_survival(
    results: Fitted,
    newdata: Any = None,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    labels: Sequence[str] | Labels | None = None,
    ax: Any = None,
    *,
    kaplan_meier: bool = False,
    at_risk: bool = False,
    incidence: bool = False,
    **options: Any,
) -> Any:
    """Plot predicted survival with its limits, and if asked, the observed curves and the numbers at risk.

    Parameters
    ----------
    newdata : str, DataFrame or dict, optional
        A column, for the curves of `predict_standardized`; or new rows, for those of `predict_survival`. A model
        of one column needs neither, and one with no covariate gives a curve for each stratum.
    times : array_like, optional
        By default, the whole of follow-up.
    alpha : float
        One less the confidence level.
    band : {"pointwise", "simultaneous"}
    labels : list or dict, optional
        A name for each curve, or names for the time, columns and levels as `table` takes them. By default new rows
        are named by their index if it is text, and otherwise by the values in which they differ.
    ax : matplotlib Axes, optional
    kaplan_meier, at_risk : bool
        Add thin Kaplan-Meier steps, and numbers at risk under the axis. Both are unadjusted, and count the fitted
        rows that share a curve's level: for new rows, the covariates and stratum in which it differs from the others.
    incidence : bool
        Plot one less the survival, on an axis that suits rare events. It ignores competing risks.
    **options
        `extrapolate`; with a column, `levels` and `data`; with new rows, `strata` and `offset`.

    Returns
    -------
    matplotlib Axes
    """
    analysis, data = results._analysis, results._analysis.rows.data
    analysis.model.require_follow_up()
    newdata = _default_rows(analysis, options) if newdata is None else newdata
    known = "levels, data" if isinstance(newdata, str) else "strata, offset"
    for name in options.keys() - {*known.split(", "), "extrapolate"}:
        raise TypeError(f"Unexpected keyword {name!r}. The options here are {known} and extrapolate.")
    names_of = labels if isinstance(labels, Mapping) else {}
    request = _Request(times, alpha, band, options.get("extrapolate", False), names_of, kaplan_meier or at_risk)
    curves = (_standardized if isinstance(newdata, str) else _profiles)(results, newdata, request, options)
    if labels is not None and not isinstance(labels, Mapping):
        if len(labels) != len(curves):
            raise ValueError(f"There are {len(labels)} labels for {len(curves)} curves. Give one for each.")
        curves = [curve._replace(name=str(name)) for curve, name in zip(curves, labels, strict=True)]
    for curve in curves:
        if request.observed and not curve.members.any():
            raise ValueError(
                f"No fitted row stands behind the curve {curve.name!r}, so it has no Kaplan-Meier curve or numbers at "
                "risk. Choose values that the data hold."
            )
    tables = [curve.table for curve in curves]
    if incidence:
        tables = [t.assign(survival=1 - t["survival"], lower=1 - t["upper"], upper=1 - t["lower"]) for t in tables]

    ax = drawing.axes(ax, 4 + at_risk * (0.3 + 0.18 * len(curves)), 6.5 + 0.6 * at_risk)
    lines = drawing.bands(ax, tables, "survival", -0.02, 1.02)
    ax.set_xlim(ax.get_xlim())
    colours, names = [line.get_color() for line in lines], [curve.name for curve in curves]
    top = float(np.nan_to_num([table["upper"].max() for table in tables]).max())
    if kaplan_meier:
        for curve, colour in zip(curves, colours, strict=True):
            top = max(top, _draw_kaplan_meier(ax, data, curve.members, incidence, colour))
        lines, names = lines + ax.plot([], [], color="0.3", linewidth=0.9), [*names, "Kaplan–Meier"]
    if incidence and top:
        ax.set_ylim(-0.02 * top, 1.02 * min(1.1 * top, 1))
    if at_risk:
        _write_at_risk(ax, data, curves, colours)
    drawing.legend(ax, lines, names)
    drawing.as_percent(ax)
    quantity = "Cumulative incidence" if incidence else "Survival"
    return drawing.label(
        ax, names_of.get(analysis.spec.response, time_label(analysis)), f"{quantity} ({100 * (1 - alpha):g}% {band} CI)"
    )
