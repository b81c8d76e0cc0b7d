"""Stage 6, review: refuse a covariate that the solvers could not resolve, and say what looks like a mistake."""

from __future__ import annotations

import re

import numpy as np

from fidsurv._inputs.columns import is_missing
from fidsurv._inputs.expression import Columns
from fidsurv._inputs.formula import Sources, Terms
from fidsurv._inputs.outcome import Outcome
from fidsurv._inputs.rounding import SAME_NUMBER
from fidsurv._inputs.selection import Selection
from fidsurv._inputs.table import Table
from fidsurv._inputs.text import doubts_about_levels
from fidsurv._types import Array, Mask

# Separation is decided to a billionth of a column's range, so real differences must stay well above that.
_MIN_SHARE = 1e-8
# Two values this close may be one measurement, computed in two ways in single precision.
_MIN_REAL_GAP = 1e-6
# A spline's columns are 0 to within this share of their range, about 50 units in the last place.
_ARITHMETIC_NOISE = 1e-14
_EXPECTS_GAPS = re.compile(r"\b(isna|notna|isnull|notnull|isnan|isfinite|fillna|nan_to_num|fmin|fmax|combine_first)\(")
# If a larger share of rows lack a column of the status, it is probably one like the cause of death, which is blank
# for the censored. Dropping those rows would bias the fit.
_MANY_GAPS = 0.1


def _is_indistinct(distinct: Array, whole_range: float) -> bool:
    """Tell whether some sorted values are too close to be told apart, and yet differ by more than rounding."""
    span = distinct[-1] - distinct[0]
    real = span > _MIN_REAL_GAP or (len(distinct) > 2 and span > _ARITHMETIC_NOISE * whole_range)
    return bool(real and SAME_NUMBER * np.abs(distinct).max() < span < _MIN_SHARE * whole_range)


def refuse_extreme_values(x: Array, status: Mask, names: tuple[str, ...]) -> None:
    """Raise if half a column's values, or all those of its events, would pass for one value."""
    for name, column in zip(names, x.T, strict=True):
        distinct = np.unique(column)
        half = max(2, (len(distinct) + 1) // 2)
        if len(distinct) <= half:
            continue
        first = int(np.argmin(distinct[half - 1 :] - distinct[: 1 - half]))
        for cluster in (distinct[first : first + half], np.unique(column[status])):
            if _is_indistinct(cluster, distinct[-1] - distinct[0]):
                extreme = distinct[np.argmax(np.abs(distinct - cluster[0]))]
                raise ValueError(
                    f"Covariate {name!r} holds {extreme:.12g}, beside which its values from {cluster[0]:.12g} to "
                    f"{cluster[-1]:.12g} cannot be told apart, and could pass for separation. If that is a code for "
                    "a missing value, set it to NaN; otherwise take a logarithm, or round the column."
                )


def doubts(sources: Sources, covariates: list[str], columns: Columns, outcome: Outcome) -> tuple[str, ...]:
    """Describe what looks like a mistake. No row is quoted, since these notes are kept after remove_data()."""
    start, time = outcome.start, outcome.time
    # Rows split at every event may use their stop time, as R's survSplit has it.
    roles = [role for role in ("status", "time") if role in sources and not (role == "time" and "start" in sources)]
    outcomes = [names[0] for role in roles if len(names := sources[role][0].columns) == 1]
    messages = [
        f"A covariate uses {name!r}, which is part of the outcome, so the fit looks into the future and is biased. "
        "Remove it; for an effect that changes with time, use time_varying= of phreg_fiducial."
        for name in dict.fromkeys(outcomes)
        if name in covariates
    ]
    if "status" not in sources and np.array_equal(np.unique(time), [0, 1]):
        messages.append(
            f"The time {sources['time'][0].text!r} holds only 0 and 1. If it is the status, pass it as status=, "
            "and put the follow-up time on the left of the ~."
        )
    if "entry" in sources and (shared := np.isin(start, time[outcome.status]) & (start > 0)).any():
        messages.append(
            f"Entry {sources['entry'][0].text!r} equals an event time in {shared.sum()} of {len(time)} rows, which "
            "count as at risk then. For (start, stop] rows pass start=, or a subject counts twice."
        )
    # A bare status column may be spelt in any case; within an expression, spelling decides the result.
    spelt = [part for role, parts in sources.items() for part in parts if not (role == "status" and part.is_column)]
    for name in dict.fromkeys([name for part in spelt for name in part.columns] + covariates):
        messages += doubts_about_levels(columns[name])
    return tuple(messages)


def doubts_about_gaps(table: Table, selection: Selection, sources: Sources, terms: Terms) -> tuple[str, ...]:
    """Name the expressions that were meant to see the missing values for which rows were dropped."""
    parts = [(role, part) for role, own in sources.items() for part in own]
    parts += [("covariate", part) for term in terms for part in term]
    many = _MANY_GAPS * (len(selection.kept) + len(selection.dropped))
    messages = {}
    for role, part in parts:
        expects = _EXPECTS_GAPS.search(part.text)
        if not part.is_column and (expects or role == "status"):
            for name, column in table.take(part.columns, selection.dropped).items():
                if (count := is_missing(column).sum()) > (0 if expects else many):
                    messages[name] = (
                        f"{count} rows that lack {name!r} were dropped before {part.text!r} could see them. "
                        "If they belong in the fit, compute that as a column of the data first."
                    )
    return tuple(messages.values())
