"""The plots of a fit. Each takes `ax=` and returns the axes; matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fidsurv._results import drawing
from fidsurv._results.contrasts import contrast, efficacy_contrast
from fidsurv._results.estimates import summary_frame
from fidsurv._results.fitted import Fitted
from fidsurv._results.prediction import row_curves, tabulate
from fidsurv._results.time_effects import coefficient_curve, cumulative_regression


def _time_label(results: Fitted) -> str:
    spec = results._analysis.spec
    return spec.response + (f" ({spec.time_unit})" if spec.time_unit else "")


def _one(results: Fitted, term: Any) -> Any:
    if term is None and len(results._names) > 1:
        raise ValueError(f"Name the coefficient or contrast to plot: {', '.join(results._names)}.")
    return results._names[0] if term is None else term


def plot_forest(results: Fitted, alpha: float = 0.05, ax: Any = None) -> Any:
    """Plot each hazard ratio with its interval; an arrow marks an open end."""
    return drawing.forest(ax, summary_frame(results, alpha), results._names, results._scale, alpha)


def plot_confidence_curve(
    results: Fitted, term: Any = None, efficacy: bool = False, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Plot the two-sided p-value of every value of a coefficient or contrast, or of its efficacy.

    The curve is above the line at `alpha` exactly within that interval.
    """
    found = (efficacy_contrast if efficacy else contrast)(results, _one(results, term))
    values = found.draws.to_numpy()
    if not len(values := values[np.isfinite(values)]):
        raise ValueError(f"Every draw of {found.draws.name} is infinite, so it has no curve. Use plot_draws.")
    grid = np.quantile(values, np.linspace(0.002, 0.998, 300))
    p, name, ax = [found.pvalue(null) for null in grid], str(found.draws.name), drawing.axes(ax)
    if efficacy and results._scale.ratio is not None:
        ax.plot(100 * (1 - results._scale.ratio(grid)), p)
        lowest = 100 * (1 - results._scale.ratio(found.conf_int(alpha)[1]))
        ax.set_xlim(max(ax.get_xlim()[0], min(1.5 * lowest, -100)), min(ax.get_xlim()[1], 100))
    else:
        ax.plot(grid, p)
    ax.axhline(alpha, color="0.6", linestyle="--", linewidth=1)
    ax.axvline(0, color="0.6", linewidth=1, zorder=0)
    ax.set_ylim(0, 1.02)
    return drawing.label(ax, f"{'Efficacy (%)' if efficacy else results._scale.axis}: {name}", "Two-sided p-value")


def plot_draws(results: Fitted, term: Any = None, ax: Any = None) -> Any:
    """Plot the distribution of a coefficient or contrast, with any mass at infinity as a bar of its own."""
    draws = contrast(results, _one(results, term), "paper").draws
    return drawing.label(
        drawing.histogram(ax, draws.to_numpy()), f"{results._scale.axis}: {draws.name}", "Share of draws"
    )


def plot_trace(results: Fitted, term: Any = None, ax: Any = None) -> Any:
    """Plot the draws of a coefficient or contrast, chain after chain."""
    draws = contrast(results, _one(results, term), "paper").draws
    ax = drawing.traces(ax, draws.to_numpy().reshape(-1, results._fit.law.report.n_chains).T)
    return drawing.label(ax, "Draw, chain after chain", str(draws.name))


def plot_survival(
    results: Fitted,
    newdata: Any,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    labels: Sequence[str] | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Plot `predict_survival` for each row. `labels` replace the index in the legend; `options` are passed on."""
    strata, offset, extrapolate = (
        options.pop("strata", None),
        options.pop("offset", None),
        options.pop("extrapolate", False),
    )
    if options:
        raise TypeError(f"Unexpected keyword {next(iter(options))!r}. The options are strata, offset and extrapolate.")
    tables, names = [], []
    for place, (name, curve) in enumerate(row_curves(results, newdata, strata, offset)):
        grid = np.union1d(curve.event_times, np.linspace(0, curve.end, 50)) if times is None else times
        tables.append(tabulate(results, "survival", iter([(place, curve)]), grid, alpha, band, extrapolate))
        names.append(name)
    if labels is not None and len(labels) != len(names):
        raise ValueError(f"There are {len(labels)} labels for {len(names)} rows. Give one for each.")
    ax = drawing.bands(ax, pd.concat(tables), "row", "survival", names if labels is None else list(labels))
    return drawing.label(ax, _time_label(results), f"Survival ({100 * (1 - alpha):g}% {band} band)")


def plot_coefficient_curve(
    results: Fitted,
    term: str | None = None,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    ax: Any = None,
) -> Any:
    """Plot `coefficient_curve`."""
    ax = drawing.bands(ax, coefficient_curve(results, term, times, alpha, band), "term", "coef")
    return drawing.label(ax, _time_label(results), f"{results._scale.axis} ({100 * (1 - alpha):g}% {band} band)")


def plot_cumulative_regression(
    results: Fitted,
    term: str | None = None,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    stratum: Hashable = None,
    ax: Any = None,
) -> Any:
    """Plot `cumulative_regression`."""
    ax = drawing.bands(
        ax, cumulative_regression(results, term, times, alpha, band, stratum=stratum), "term", "estimate"
    )
    return drawing.label(ax, _time_label(results), f"Cumulative hazard added ({100 * (1 - alpha):g}% {band} band)")
