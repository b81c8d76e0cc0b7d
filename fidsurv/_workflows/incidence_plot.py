"""The figure of cumulative incidence."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from fidsurv._api.model import FiducialResults
from fidsurv._inputs.table import listed
from fidsurv._results.plot import drawing
from fidsurv._results.plot.survival import only_column
from fidsurv._results.predict.groups import (
    greatest_height,
    panel_size,
    plotted_times,
    require_members,
    row_groups,
    split_curves,
    stratum_rows,
    write_at_risk,
)
from fidsurv._results.predict.standardized import levels_of
from fidsurv._results.report.labels import time_label
from fidsurv._results.report.terms import Variables, level_caption, level_text
from fidsurv._workflows.incidence import check_causes, cumulative_incidence
from fidsurv.typing import Band, Labels, NewRows, Times, _RowKeywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


def default_rows(fits: Sequence[FiducialResults]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a row for each level of the only column, or else for each stratum, and the options that they need."""
    column = only_column(fits, "new rows, as a frame or a dict")
    if column is None:
        return stratum_rows(fits[0]._analysis)
    analysis = next(results._analysis for results in fits if Variables(results._analysis).factors)
    try:
        return pd.DataFrame({column: levels_of(analysis, column, None)}), {}
    except ValueError:
        raise ValueError(f"Say which values of {column!r} to draw, as in newdata={{{column!r}: [50, 70]}}.") from None


def plot_cumulative_incidence(
    causes: Mapping[Any, FiducialResults],
    newdata: NewRows | None = None,
    times: Times | None = None,
    alpha: float = 0.05,
    band: Band = "pointwise",
    *,
    cause: Hashable = None,
    labels: Sequence[str] | Labels | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    at_risk: bool = False,
    panels: bool = True,
    **options: Unpack[_RowKeywords],
) -> Axes:
    """Plot `cumulative_incidence` on one scale, with a panel for each cause and a colour for each new row.

    Parameters
    ----------
    causes, alpha, band, **options
        As for `cumulative_incidence`.
    newdata : DataFrame or dict, optional
        By default, each level of the models' only column, or each stratum if they have no covariate.
    times : array_like, optional
        By default, the whole of follow-up.
    cause : optional
        The one cause to show. The others still compete with it.
    labels : list or dict, optional
        A name for each row, or names for the time, columns and levels as `FiducialResults.table` takes them. The
        causes are the levels of "cause". By default the rows are named as in `FiducialResults.plot_survival`.
    ax : matplotlib Axes, or a list of one for each cause, optional
    at_risk : bool
        Add the numbers who are free of every cause, counted as in `FiducialResults.plot_survival`.
    panels : bool
        False draws all causes together, each in its own style of line. So does passing one `ax`.

    Returns
    -------
    matplotlib Axes
        The first panel. Its ``figure.axes`` has them all.

    Examples
    --------
    >>> import fidsurv
    >>> trial = fidsurv.datasets.load_dose_trial()
    >>> trial["cause"] = trial["event"] * (1 + trial.index % 2)
    >>> fits = {k: fidsurv.phreg_fiducial("time ~ site", trial, status=f"cause == {k}") for k in (1, 2)}
    >>> ax = fidsurv.plot_cumulative_incidence(fits, labels={1: "Relapse", 2: "Death"}, at_risk=True)
    >>> [panel.get_title("left") for panel in ax.figure.axes]
    ['Relapse', 'Death']
    """
    keywords: dict[str, Any] = dict(options)
    check_causes(causes)
    if cause is not None and cause not in causes:
        raise ValueError(f"There is no cause {cause!r}. Choose one of {listed(causes)}.")
    fits = list(causes.values())
    analysis = fits[0]._analysis
    if newdata is None:
        newdata, strata = default_rows(fits)
        keywords |= strata
    groups, by_key = row_groups(fits, newdata, keywords.get("strata"), labels, {"cause": list(causes)})
    if at_risk:
        require_members(groups)

    # By default all curves are predicted on one grid, and each is then cut at the end of its own follow-up.
    extrapolate = keywords.pop("extrapolate", False)
    cut = times is None and not extrapolate
    grid = plotted_times(fits, groups, times, extrapolate)
    table = cumulative_incidence(causes, newdata, grid, alpha, band, extrapolate=extrapolate or cut, **keywords)
    parts = dict(zip(causes, np.split(np.arange(len(table)), len(causes)), strict=True))
    shown = list(causes) if cause is None else [cause]
    curves = {name: split_curves(table.iloc[parts[name]], groups, cut) for name in shown}
    steps = all(results._fit.product_limit for results in fits)
    top = 1.05 * max(greatest_height(own, "incidence", steps) for own in curves.values()) or 1

    apart = panels and (ax is None or np.ndim(np.array(ax, dtype=object)) > 0)
    by_panel = [[name] for name in shown] if apart else [shown]
    axes = drawing.panels(ax, len(by_panel), *panel_size(groups, at_risk, 6.5 if len(by_panel) == 1 else 4.6))
    for panel, own in zip(axes, by_panel, strict=True):
        lines: list[Line2D] = []
        names = []
        for style, name in zip(cycle(drawing.LINE_STYLES), own):
            if lines:
                panel.set_prop_cycle(color=[line.get_color() for line in lines])
            for line in drawing.bands(panel, curves[name], "incidence", -0.01 * top, top, steps):
                if len(own) > 1:
                    line.set(linestyle=style)
                lines.append(line)
            prefix = f"{level_text('cause', name, by_key)}: " if len(own) > 1 else ""
            names += [(prefix + group.name).removesuffix(": All") for group in groups]
        if len(own) == 1:
            drawing.title(panel, level_caption("cause", own[0], by_key))
        panel.set_xlim(left=0)
        if at_risk:
            write_at_risk(panel, analysis.rows.data, groups, lines[: len(groups)])
        drawing.legend(panel, lines, names)
        drawing.as_percent(panel)
        drawing.label(panel, time_label(analysis, by_key), f"Cumulative incidence ({100 * (1 - alpha):g}% {band} CI)")
    if ax is None:
        for panel in axes[1:]:
            panel.sharey(axes[0])
    return axes[0]
