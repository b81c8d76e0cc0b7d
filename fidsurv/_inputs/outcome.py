"""The outcome: the left side of a formula, each row's follow-up, and its status."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np
import pandas as pd
import patsy

from fidsurv._inputs import columns as clean
from fidsurv._inputs.expression import Expression
from fidsurv._inputs.rounding import tie_rounded
from fidsurv._types import Array, Mask

Sources = dict[str, tuple[Expression, ...]]
Values = dict[str, list[pd.Series]]


def _is_sum(text: str) -> bool:
    try:
        node = ast.parse(text.strip(), mode="eval").body
    except SyntaxError:
        return False
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def left_side(formula: str, description: patsy.ModelDesc, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments with what the left side supplies: the time, and from Surv() the start and status."""
    factors = [factor.name() for term in description.lhs_termlist for factor in term.factors]
    # Patsy reads 'exit - entry' as 'exit', without the term 'entry'.
    if len(factors) != 1 or _is_sum(formula.partition("~")[0]):
        raise ValueError(
            "The formula needs one time on the left of the ~, as in 'time ~ dose', 'Surv(time, status) ~ dose' "
            "or, for any arithmetic, 'I(exit - entry) ~ dose'."
        )
    call = ast.parse(factors[0], mode="eval").body if factors[0].startswith("Surv(") else None
    if not isinstance(call, ast.Call):
        return arguments | {"time": factors[0]}
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    parts = call.args + [named.pop(key) for key in ("time", "time2", "event", "status") if key in named]
    if named or not 1 <= len(parts) <= 3:
        raise ValueError(f"{factors[0]} must be Surv(time, status) or Surv(start, stop, status).")
    roles = ("start", "time", "status") if len(parts) == 3 else ("time", "status")
    found = dict(zip(roles, map(ast.unparse, parts), strict=False))
    if twice := [role for role in found if arguments.get(role) is not None]:
        raise ValueError(f"The {twice[0]} is given both in {factors[0]} and as {twice[0]}=. Give it once.")
    return arguments | found


def follow_up(values: Values) -> tuple[Array, Array, str | None]:
    """Return the start and end of each row's follow-up, and their unit."""
    time, unit = clean.as_times(values["time"][0], "Time")
    role = "start" if "start" in values else "entry"
    if role not in values:
        return np.full(len(time), -np.inf), tie_rounded(time), unit
    column, time_name = values[role][0], values["time"][0].name
    start, start_unit = clean.as_times(column, role.capitalize())
    if start_unit != unit:
        raise ValueError(f"Only one of {column.name!r} and {time_name!r} holds timedeltas. Give both the same type.")
    start, time = np.split(tie_rounded(np.concatenate([start, time])), 2)
    if (bad := start >= time if role == "start" else start > time).any():
        raise ValueError(
            f"{role}={column.name!r} must be before the time {time_name!r}, but is not in "
            f"{clean.offending(column, bad)}, where the time is {time[bad][0]:g}. Correct or remove those rows."
        )
    return start, time, unit


def events(values: Values) -> Mask:
    """Return True for each row that ends in an event: for all, if no status was given."""
    if "status" not in values:
        return np.ones(len(values["time"][0]), dtype=bool)
    if not (status := clean.as_status(values["status"][0])).any():
        raise ValueError(
            f"There are no events: status {values['status'][0].name!r} marks all {len(status)} rows as censored. "
            "Check its coding; without an event nothing can be estimated."
        )
    return status


def doubts(sources: Sources, covariates: list[str], start: Array, time: Array, status: Mask) -> list[str]:
    """Describe what looks like a mistake in the outcome. No row is quoted, since the notes outlive remove_data()."""
    # Rows split at every event may use their stop time, as R's survSplit has it.
    roles = [role for role in ("status", "time") if role in sources and not (role == "time" and "start" in sources)]
    outcomes = [columns[0] for role in roles if len(columns := sources[role][0].columns) == 1]
    found = [
        f"A covariate uses {name!r}, which is part of the outcome, so the fit looks into the future and is biased. "
        "Remove it; for an effect that changes with time, use time_varying=."
        for name in dict.fromkeys(outcomes)
        if name in covariates
    ]
    if "status" not in sources and np.array_equal(np.unique(time), [0, 1]):
        found.append(
            f"The time {sources['time'][0].text!r} holds only 0 and 1. If it is the status, pass it as status=, "
            "and put the follow-up time on the left of the ~."
        )
    if "entry" in sources and (shared := np.isin(start, time[status]) & (start > 0)).any():
        found.append(
            f"Entry {sources['entry'][0].text!r} equals an event time in {shared.sum()} of {len(time)} rows, which "
            "count as at risk then. For (start, stop] rows pass start=, or a subject counts twice."
        )
    return found
