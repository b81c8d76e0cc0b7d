"""The plots of a fit's coefficients. Each takes `ax=` and returns the axes; matplotlib is imported only to draw."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from fidsurv._inference.confidence import p_value
from fidsurv._results import drawing
from fidsurv._results.contrasts import contrast, efficacy_contrast, limit_values
from fidsurv._results.fitted import Fitted
from fidsurv._results.forest import Row, forest
from fidsurv._results.survival_plot import plot_survival as plot_survival
from fidsurv._results.survival_plot import time_label
from fidsurv._results.tables import Report, findings_of
from fidsurv._results.terms import Labels
from fidsurv._results.time_effects import coefficient_curve, cumulative_regression
from fidsurv._results.wording import p_text
from fidsurv._types import Array


def _one(results: Fitted, term: Any) -> Any:
    if term is None and len(results._names) != 1:
        raise ValueError(f"Name the coefficient or contrast to plot: {', '.join(results._names) or 'there is none'}.")
    return results._names[0] if term is None else term


def plot_forest(
    results: Fitted, alpha: float = 0.05, ax: Any = None, *, digits: int = 2, labels: Labels | None = None
) -> Any:
    """Plot each row of `table` as an interval, between columns of its counts, its numbers and its p-value.

    An arrow marks an end that is open, or off the plot. The p-value beside a variable's name tests all its levels.

    Parameters
    ----------
    alpha : float
        One less the confidence level.
    ax : matplotlib Axes, optional
        The text lies outside the axes, so give their figure ``layout="constrained"`` and room to spare.
    digits, labels
        As for `table`.

    Returns
    -------
    matplotlib Axes
    """
    report, rows = Report.of(results._analysis, labels), []
    measure, findings = report.measure, findings_of(results, report.sections, alpha)
    counts, interval = f"{measure.events.capitalize()}/rows", measure.heading(alpha)
    for section, pairs, (effects, overall) in zip(report.sections, report.counts, findings, strict=True):
        if not (alone := len(effects) == 1):
            rows.append(Row(section.variable, True, {"p": p_text(overall)}))
        for line, pair, effect in zip(section.lines, pairs, effects, strict=True):
            cells = {counts: f"{pair[1]}/{pair[0]}" if pair else "", interval: effect.text(measure, digits)}
            label = f"{section.variable} ({line.level})" if alone else line.level
            rows.append(Row(label, alone, cells | {"p": p_text(effect.p)}, effect.coefficients))
    return forest(ax, rows, [counts], [interval, "p"], measure, alpha)


def _mark_interval(ax: Any, ends: Array, is_open: Array, alpha: float, unit: str) -> None:
    """Draw an interval at the height `alpha`, with the value of each end, or an arrow where it is open."""
    places = np.clip(ends, *ax.get_xlim())
    ax.axhline(alpha, **drawing.GUIDE)
    drawing.legend(ax, ax.plot(places, [alpha, alpha], color="black", linewidth=2), [f"{100 * (1 - alpha):g}% CI"])
    for end, place, unlimited, side in zip(ends, places, is_open, (-1, 1), strict=True):
        ax.plot(place, alpha, "<>"[side > 0] if unlimited else "o", color="black", markersize=6, clip_on=False)
        # Outside the interval the text is clear of the curve; at an open end there is no outside.
        way, text = (-side, "no limit") if unlimited else (side, f"{end:.3g}{unit}".replace("-", "−"))
        drawing.write(ax, text, (place, alpha), "data", (4 * way, 9), ha="left" if way > 0 else "right")


def plot_confidence_curve(
    results: Fitted, term: Any = None, efficacy: bool = False, alpha: float = 0.05, ax: Any = None, *, null: float = 0
) -> Any:
    """Plot the two-sided p-value of every value of a coefficient or contrast, with its limits and the null marked.

    The curve is above the line at `alpha` exactly within that interval, and never comes down on an open side.

    Parameters
    ----------
    term : str or array_like, optional
        A coefficient or a contrast. A model with one coefficient needs none.
    efficacy : bool
        Plot against 1 - HR, in percent.
    alpha : float
        One less the confidence level.
    ax : matplotlib Axes, optional
    null : float
        The value to mark: of the coefficient, or of the efficacy as a proportion, such as a margin of 0.3.

    Returns
    -------
    matplotlib Axes
    """
    found = (efficacy_contrast if efficacy else contrast)(results, _one(results, term))
    if not -np.inf < null < (1 if efficacy else np.inf):
        raise ValueError(f"null must be finite, and as an efficacy a proportion below 1, such as 0.3; not {null!r}.")
    (estimate, law), origin = (found._ratio, 1 - null) if efficacy else ((found.estimate, found._tails), null)
    limits, draws = limit_values([law], alpha)[0], found.draws[np.isfinite(found.draws)]
    marks = np.array([mark for mark in (*limits, estimate, origin) if (0 if efficacy else -np.inf) < mark < np.inf])
    if efficacy:
        left, right = marks.min() / 100, max(marks.max(), 1) * (1.3 if np.isfinite(limits[1]) else 3)
    else:
        left, right = drawing.span(np.append(draws.quantile([0.002, 0.998]), marks))
    grid, unit = np.union1d(np.linspace(left, right, 250), marks), "%" * efficacy

    def shown(values: Any) -> Any:
        return 100 * (1 - values) if efficacy else values

    ax, order = drawing.axes(ax), -1 if efficacy else 1
    ax.plot(shown(grid), [p_value(law, value).value for value in grid], linewidth=1.8)
    ax.set(xlim=(shown(right), 100) if efficacy else (left, right), ylim=(0, 1.02))
    _mark_interval(ax, shown(limits)[::order], (np.isinf(limits) | (efficacy & (limits <= 0)))[::order], alpha, unit)
    ax.axvline(shown(origin), color="0.35", linewidth=0.8, zorder=0)
    p = p_text(p_value(law, origin))
    note = f"null {shown(origin):.3g}{unit}: p {p[0] + ' ' + p[1:] if p[0] in '<>' else '= ' + p}"
    drawing.write(ax, note, (shown(origin), 1), ("data", "axes fraction"), (0, 7), ha="center")
    name = f"{'Efficacy (%)' if efficacy else results._scale.axis}: {found.draws.name}"
    return drawing.label(ax, name, "Two-sided p-value")


def plot_draws(results: Fitted, term: Any = None, ax: Any = None) -> Any:
    """Plot a histogram of the draws of a coefficient or contrast, with a bar on the same scale for each infinity.

    Parameters
    ----------
    term : str or array_like, optional
        A coefficient or a contrast. A model with one coefficient needs none.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    draws = contrast(results, _one(results, term), "paper").draws
    ax = drawing.histogram(ax, draws.to_numpy())
    return drawing.label(ax, f"{results._scale.axis}: {draws.name}", "Share of draws")


def plot_trace(results: Fitted, term: Any = None, ax: Any = None) -> Any:
    """Plot the draws of a coefficient or contrast, chain after chain, with infinite ones as marks on the edges.

    Parameters
    ----------
    term : str or array_like, optional
        A coefficient or a contrast. A model with one coefficient needs none.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    draws = contrast(results, _one(results, term), "paper").draws
    ax = drawing.traces(ax, draws.to_numpy().reshape(-1, results._fit.law.report.n_chains).T)
    return drawing.label(ax, "Draw, chain after chain", str(draws.name))


def plot_coefficient_curve(
    results: Fitted,
    term: str | None = None,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    ax: Any = None,
) -> Any:
    """Plot coefficients that change with time, with their limits. A band that is open runs to the edge of the plot.

    Parameters
    ----------
    term : str, optional
        A term or one of its columns; by default all that change with time.
    times : array_like, optional
        As for `coefficient_curve`, which gives the numbers.
    alpha : float
        One less the confidence level.
    band : {"pointwise", "simultaneous"}
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    ax = drawing.term_curves(ax, coefficient_curve(results, term, times, alpha, band), "coef")
    return drawing.label(ax, time_label(results._analysis), f"{results._scale.axis} ({100 * (1 - alpha):g}% {band} CI)")


def plot_cumulative_regression(
    results: Fitted,
    term: str | None = None,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    stratum: Hashable = None,
    ax: Any = None,
) -> Any:
    """Plot the additive model's cumulative regression functions, with their limits.

    Parameters
    ----------
    term : str, optional
        A term or one of its columns; by default all.
    times : array_like, optional
        As for `cumulative_regression`, which gives the numbers.
    alpha : float
        One less the confidence level.
    band : {"pointwise", "simultaneous"}
    stratum : optional
        Its label, if the model has strata.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    ax = drawing.term_curves(ax, cumulative_regression(results, term, times, alpha, band, stratum=stratum), "estimate")
    quantity = f"Cumulative hazard added ({100 * (1 - alpha):g}% {band} CI)"
    return drawing.label(ax, time_label(results._analysis), quantity)
