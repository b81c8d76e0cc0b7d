"""The groups behind plotted curves: their names, their fitted rows, their follow-up and their numbers at risk."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from fidsurv._inputs.analysis import Analysis
from fidsurv._inputs.profiles import Profiles, read_times
from fidsurv._inputs.rounding import SAME_NUMBER, TIE_TOLERANCE
from fidsurv._results.fitted import Fitted
from fidsurv._results.plot import drawing
from fidsurv._results.report.labels import Levels, read_labels, split_labels, stratum_columns
from fidsurv._results.report.terms import Variables, level_text
from fidsurv._survival import observed
from fidsurv._types import Array, Index, Mask, SurvivalData
from fidsurv.typing import Labels, NewRows, Times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


# More points than this along a curve, or marks of censoring on one, cannot be told apart in print.
MAX_POINTS = 100


class CurveGroup(NamedTuple):
    """A curve's name, the fitted rows that it stands for, and the time at which its follow-up ends."""

    name: str
    members: Mask
    end: float


def follow_up_end(data: SurvivalData, stratum: int) -> float:
    """Return the last time at which a stratum has a row at risk."""
    return float(data.time[data.stratum == stratum].max())


def same_rows(fitted: Array, wanted: Array) -> Mask:
    """Mark the fitted rows that equal those wanted, but for the rounding of a transform."""
    return np.asarray((np.abs(fitted - wanted) <= SAME_NUMBER * np.abs(fitted).max(axis=0)).all(axis=1))


def stratum_rows(analysis: Analysis) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a new row for each stratum of a model with no covariate, and the `strata=` that goes with them."""
    columns = stratum_columns(analysis, codes := np.unique(analysis.rows.data.stratum))
    return pd.DataFrame(index=range(len(codes))), {"strata": pd.DataFrame(columns)} if columns else {}


def _members(variables: Variables, x: Array, strata: Index) -> list[Mask]:
    """Mark, for each new row, the fitted rows that share the main effects and stratum that set it apart.

    A lone row stands for those that share its stratum and the levels of its factors.
    """
    spec, data = variables.analysis.spec, variables.analysis.rows.data
    source = spec.source - spec.additive
    differs = np.ptp(x, axis=0) > 0
    compared = np.zeros(x.shape[1], dtype=bool)
    for block, place in zip(variables.blocks, variables.places, strict=True):
        own = (place.start <= source) & (source < place.stop)
        if len(block.factors) == 1 and (differs[own].any() or (len(x) == 1 and block.factors[0] in variables.levels)):
            compared |= own
    compared = compared if compared.any() else differs
    by_stratum = len(x) == 1 or np.ptp(strata) > 0
    return [
        same_rows(data.x[:, compared], row[compared]) & ((data.stratum == stratum) | (not by_stratum))
        for row, stratum in zip(x, strata, strict=True)
    ]


def _row_names(index: pd.Index, columns: Mapping[str, list[Hashable]], labels: Labels) -> list[str]:
    """Name new rows by their index if that is text, and otherwise by their values in some columns."""
    if index.dtype.kind not in "iu":
        return [level_text("row", label, labels) for label in index]
    names = [
        ", ".join(f"{labels.get(name, name)} = {level_text(name, own[i], labels)}" for name, own in columns.items())
        for i in range(len(index))
    ]
    if len(set(names)) == len(names) and (all(names) or len(names) == 1):
        return [name or "All" for name in names]
    return [f"row {label}: {name}".rstrip(": ") for label, name in zip(index, names, strict=True)]


def row_groups(
    fits: Sequence[Fitted], newdata: NewRows, strata: Any, labels: Labels | Sequence[str] | None, shown: Levels
) -> tuple[list[CurveGroup], Labels]:
    """Return the group of each new row under some fits of the same data, and the checked labels."""
    models = [Variables(results._analysis) for results in fits]
    columns: dict[str, list[Hashable]] = {}
    members, ends = [], []
    for variables in models:
        analysis = variables.analysis
        profiles = Profiles.read(analysis, newdata)
        codes = profiles.strata(strata)
        inputs = analysis.spec.design.inputs if analysis.spec.design else analysis.spec.columns
        columns |= {name: profiles.table[name].to_list() for name in inputs if name in profiles.table}
        columns |= stratum_columns(analysis, codes)
        members.append(_members(variables, profiles.x, codes))
        ends.append([follow_up_end(analysis.rows.data, code) for code in codes])
    index = profiles.table.index
    columns = {name: values for name, values in columns.items() if len(set(values)) > 1 or len(index) == 1}
    by_key, names = split_labels(labels, len(index))
    text_index = {} if index.dtype.kind in "iu" else {"row": index}
    checked = read_labels(by_key, *models, shown={**columns, **text_index, **shown})
    names = names or _row_names(index, columns, checked)
    return list(map(CurveGroup, names, np.all(members, axis=0), np.min(ends, axis=0))), checked


def plotted_times(
    fits: Sequence[Fitted], groups: Sequence[CurveGroup], times: Times | None, extrapolate: bool
) -> Array:
    """Return the times given, or else enough to draw every curve from 0 to the end of its follow-up."""
    analysis = fits[0]._analysis
    if times is not None:
        return read_times(times, analysis.spec)
    ends = [analysis.rows.data.time.max()] if extrapolate else [group.end for group in groups]
    events = np.unique(np.concatenate([results._analysis.rows.data.event_times for results in fits]))
    events = events[events <= max(ends)]
    if len(events) > 2 * MAX_POINTS:
        # Keep the last event in each short span of time, and some evenly by rank where events are dense.
        last = np.searchsorted(events, np.linspace(events[0], events[-1], MAX_POINTS), side="right") - 1
        events = np.union1d(events[last], events[:: 1 + len(events) // MAX_POINTS])
    elif 2 * len(events) <= MAX_POINTS and not fits[0]._fit.product_limit:
        # A point just before each event keeps a jump upright, where the points are joined by lines.
        events = np.append(events, events * (1 - TIE_TOLERANCE))
    return np.unique(np.concatenate([events, ends, np.linspace(0, max(ends), MAX_POINTS // 2)]))


def split_curves(table: pd.DataFrame, groups: Sequence[CurveGroup], cut: bool) -> list[pd.DataFrame]:
    """Split a long table into the curve of each group, and if `cut`, end each with its follow-up."""
    curves = [table.iloc[rows].sort_values("time") for rows in np.split(np.arange(len(table)), len(groups))]
    return [curve[curve["time"] <= group.end] if cut else curve for curve, group in zip(curves, groups, strict=True)]


def greatest_height(curves: Sequence[pd.DataFrame], value: str, steps: bool) -> float:
    """Return the top of what some curves and their bands show. The last limit of a step function has no width."""
    shown = [np.append(curve[value], curve["upper"].iloc[: -1 if steps else None]) for curve in curves]
    return float(np.nanmax(np.concatenate(shown), initial=0))


def require_members(groups: Sequence[CurveGroup]) -> None:
    """Refuse to show what was observed for a curve that stands for no fitted row."""
    for group in groups:
        if not group.members.any():
            raise ValueError(
                f"No fitted row stands behind the curve {group.name!r}, so it has no Kaplan-Meier curve or numbers at "
                "risk. Choose values that the data hold."
            )


def write_at_risk(ax: Axes, data: SurvivalData, groups: Sequence[CurveGroup], lines: Sequence[Line2D]) -> None:
    """Write each group's number at risk under each tick of the time axis."""
    left, right = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if left <= tick <= right])
    ax.set_xticks(ticks)
    drawing.write(ax, "Number at risk", (0, 0), "axes fraction", (-18, -46), ha="right", weight="bold")
    for place, (group, line) in enumerate(zip(groups, lines, strict=True)):
        drop = -60 - 13 * place
        # Names that are cut short must still differ, and they differ most often at the end.
        name = group.name if len(group.name) <= drawing.WRAP else f"{group.name[:12]}…{group.name[13 - drawing.WRAP :]}"
        drawing.write(ax, name, (0, 0), "axes fraction", (-18, drop), ha="right", color=line.get_color())
        for tick, count in zip(ticks, observed.at_risk(data, group.members, ticks), strict=True):
            drawing.write(ax, f"{count:.0f}", (tick, 0), ("data", "axes fraction"), (0, drop), ha="center")


def panel_size(groups: Sequence[CurveGroup], at_risk: bool, width: float) -> tuple[float, float]:
    """Return the height and width in inches of a panel of curves, with room for the numbers at risk."""
    if not at_risk:
        return 4.0, width
    longest = min(max(len(group.name) for group in groups), drawing.WRAP)
    return 4.3 + 0.18 * len(groups), width + 0.065 * max(longest, 16) - 0.4
