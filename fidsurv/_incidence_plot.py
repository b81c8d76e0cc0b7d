"""The figure of cumulative incidence."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from fidsurv._incidence import _check, _tables
from fidsurv._inputs.profiles import Profiles
from fidsurv._inputs.table import listed
from fidsurv._model import FiducialResults
from fidsurv._results import drawing
from fidsurv._results.survival_plot import row_names, time_label


def plot_cumulative_incidence(
    causes: Mapping[Hashable, FiducialResults],
    newdata: Any,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    *,
    cause: Hashable = None,
    labels: Sequence[str] | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Plot `cumulative_incidence`, with a colour for each row and a style of line for each cause.

    Parameters
    ----------
    causes, newdata, times, alpha, band, **options
        As for `cumulative_incidence`.
    cause : optional
        The one cause to show. The others still compete with it.
    labels : list of str, optional
        The rows' names in the legend; by default their index if that is text, or else what sets them apart.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    _check(causes)
    if cause is not None and cause not in causes:
        raise ValueError(f"There is no cause {cause!r}. Choose one of {listed(causes)}.")
    first = next(iter(causes.values()))
    profiles, rows = Profiles.read(first._analysis, newdata), first._analysis.rows
    index = row_names(
        first._analysis, profiles, [rows.strata[code] for code in profiles.strata(options.get("strata"))], {}
    )
    if labels is not None and len(labels) != len(index):
        raise ValueError(f"There are {len(labels)} labels for {len(index)} rows. Give one for each.")
    tables = _tables(causes, newdata, times, alpha, band, **options)
    shown = {name: found for name, found in tables.items() if cause is None or name == cause}
    ax, lines, names = drawing.axes(ax), list[Any](), list[str]()
    top = max(np.nan_to_num(table["upper"].max()) for found in shown.values() for table in found)
    for style, (name, found) in zip(cycle(("-", "--", ":", "-.")), shown.items()):
        if lines:
            ax.set_prop_cycle(color=[line.get_color() for line in lines])
        for line, row in zip(
            drawing.bands(ax, found, "incidence", 0, 1.05 * top or 1), index if labels is None else labels, strict=True
        ):
            line.set_linestyle(style)
            lines.append(line)
            names.append(f"{name}: {row}" if len(index) > 1 or labels is not None else str(name))
    drawing.legend(ax, lines, names)
    drawing.as_percent(ax)
    ax.set_xlim(left=0)
    return drawing.label(ax, time_label(first._analysis), f"Cumulative incidence ({100 * (1 - alpha):g}% {band} band)")
