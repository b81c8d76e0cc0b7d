"""Read a formula and a frame, or bare arrays, into checked rows."""

from __future__ import annotations

import ast
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from fidsurv._exceptions import DataWarning, warn
from fidsurv._inputs import columns as clean
from fidsurv._inputs.design import as_column, fit_design, parse_formula, parse_terms
from fidsurv._inputs.expression import Columns, Expression, unboxed
from fidsurv._inputs.limits import check_size
from fidsurv._inputs.options import choice
from fidsurv._inputs.outliers import refuse_extreme_values
from fidsurv._inputs.rounding import tie_rounded
from fidsurv._inputs.study import Layout, Rows
from fidsurv._inputs.table import Table, as_series, listed
from fidsurv._types import Array, Index, Mask, SurvivalData

Sources = dict[str, tuple[Expression, ...]]
Values = dict[str, list[pd.Series]]


class Reading(NamedTuple):
    """The layout and rows, with the positions in the table of the rows kept and of those dropped as incomplete."""

    layout: Layout
    rows: Rows
    kept: Index
    dropped: Index


def read_argument(role: str, value: Any, table: Table, scope: Mapping[str, Any]) -> tuple[Expression, ...]:
    """Read a column name, an expression or a vector; for strata and subgroups, also several of these."""
    if role in ("strata", "by") and isinstance(value, pd.DataFrame):
        value = [column for _, column in value.items()]
    if role in ("strata", "by") and isinstance(value, list | tuple) and value:
        names = all(isinstance(part, str) for part in value)
        if (names and (len(value) != len(table) or value[0] in table)) or isinstance(value[0], pd.Series | np.ndarray):
            return tuple(read_argument(role, part, table, scope)[0] for part in value)
    if not isinstance(value, str):
        name = table.attach(role, value)
        return (Expression(str(getattr(value, "name", None) or role), "_column0", (name,)),)
    return (Expression.parse(value, table, scope),)


def complete_rows(table: Table, names: Iterable[str], rows: Index, refusal: str | None) -> tuple[Index, Index]:
    """Split some rows into the complete ones and the rest. With a `refusal`, raise on a gap, with that advice."""
    gaps = {}
    for name in dict.fromkeys(names):
        gaps[name] = clean.is_missing(column := table[name].iloc[rows])
        if refusal and gaps[name].any():
            raise ValueError(f"Column {name!r} is missing in {clean.offending(column, gaps[name])}. {refusal}")
    incomplete = np.logical_or.reduce([np.zeros(len(rows), dtype=bool), *gaps.values()])
    if incomplete.all():
        worst = max(gaps, key=lambda name: gaps[name].sum(), default="")
        cause = f"{worst!r} is missing in {gaps[worst].sum()} of {len(rows)} rows" if len(rows) else "none were given"
        raise ValueError(f"No rows are left: {cause}. Check the data, and any subset=.")
    return rows[~incomplete], rows[incomplete]


def strata_of(columns: list[pd.Series]) -> tuple[Index, tuple[Hashable, ...]]:
    """Return a code per row, and the labels in order: tuples if there are several columns."""
    columns = [clean.normalised(column) if column.dtype.kind == "f" else column for column in columns]
    codes, levels = zip(*map(clean.as_levels, columns), strict=True)
    key = codes[0]
    for code, labels in zip(codes[1:], levels[1:], strict=True):
        key = np.unique(key, return_inverse=True)[1] * len(labels) + code
    _, first, stratum = np.unique(key, return_index=True, return_inverse=True)
    found = [tuple(labels[code[row]] for code, labels in zip(codes, levels, strict=True)) for row in first]
    return stratum, tuple(label if len(columns) > 1 else label[0] for label in found)


def _selected_rows(subset: Any, table: Table, scope: Mapping[str, Any]) -> Index:
    if isinstance(subset, str):
        expression = Expression.parse(subset, table, scope)
        subset = expression.fitted({name: table[name] for name in expression.columns})[1]
    return np.arange(len(table)) if subset is None else table.positions(subset)


def _follow_up(values: Values) -> tuple[Array, Array, str | None]:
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


def _events(values: Values) -> Mask:
    if "status" not in values:
        return np.ones(len(values["time"][0]), dtype=bool)
    if not (status := clean.as_status(values["status"][0])).any():
        raise ValueError(
            f"There are no events: status {values['status'][0].name!r} marks all {len(status)} rows as censored. "
            "Check its coding; without an event nothing can be estimated."
        )
    return status


def _is_text(argument: Any) -> bool:
    return isinstance(argument, str) or (isinstance(argument, list | tuple) and isinstance(argument[0], str))


def _outcomes_as_covariates(sources: Sources, covariates: list[str]) -> list[str]:
    # Rows split at every event may use their stop time, as R's survSplit has it.
    roles = [role for role in ("status", "time") if role in sources and not (role == "time" and "start" in sources)]
    outcomes = [columns[0] for role in roles if len(columns := sources[role][0].columns) == 1]
    return [
        f"A covariate uses {name!r}, which is part of the outcome, so the fit looks into the future and is biased. "
        "Remove it; for an effect that changes with time, use time_varying=."
        for name in dict.fromkeys(outcomes)
        if name in covariates
    ]


def _read(
    table: Table,
    covariates: list[list[Expression]] | list[str],
    formula: str | None,
    arguments: dict[str, Any],
    scope: Mapping[str, Any],
) -> Reading:
    ties = choice("ties", arguments["ties"], ("breslow", "efron"))
    missing = choice("missing", arguments["missing"], ("drop", "raise", "none"))
    roles = [role for role in ("time", "status", "entry", "start", "strata", "offset") if arguments[role] is not None]
    if "entry" in roles and "start" in roles:
        raise ValueError("Give entry= (at risk from that time on) or start= (at risk after it), not both.")
    sources: Sources = {role: read_argument(role, arguments[role], table, scope) for role in roles}
    terms = [term for term in covariates if not isinstance(term, str)]
    names = [name for name in covariates if isinstance(name, str)]
    used = {role: [name for part in parts for name in part.columns] for role, parts in sources.items()}
    used["covariates"] = names + [name for term in terms for part in term for name in part.columns]
    everything = [name for group in used.values() for name in group]
    refusal = None if missing == "drop" else "Fill in or remove those rows, or pass missing='drop'."
    kept, dropped = complete_rows(table, everything, _selected_rows(arguments.get("subset"), table, scope), refusal)
    index = table.index[kept]
    columns = {name: clean.normalised(table[name].iloc[kept]) for name in dict.fromkeys(everything)}

    values: Values = {}
    for role, parts in sources.items():
        sources[role], found = zip(*(part.fitted(columns) for part in parts), strict=True)
        values[role] = [
            # Strata keep their labels as they came, of whatever type.
            table[part.columns[0]].iloc[kept]
            if role == "strata" and part.is_column
            else as_column(unboxed(value), part.text, index)
            for part, value in zip(parts, found, strict=True)
        ]

    start, time, unit = _follow_up(values)
    status = _events(values)
    offset = clean.as_numbers(values["offset"][0], "Offset") if "offset" in values else np.zeros(len(time))
    stratum, labels = strata_of(values["strata"]) if "strata" in values else (np.zeros(len(time), dtype=np.intp), (0,))

    design = None
    if terms:
        design, x = fit_design(terms, columns, index, False, int(status.sum()))
    else:
        check_size({"exog": len(names)}, len(index), int(status.sum()))
        x = np.column_stack([clean.as_numbers(columns[name], "Covariate") for name in names])
    coded = tuple(names) if design is None else design.columns
    refuse_extreme_values(x, status, coded)
    doubts = _outcomes_as_covariates(sources, used["covariates"])
    if "status" in sources and sources["status"][0].is_column:
        # A bare status column may be spelt in any case; within an expression, spelling decides the result.
        del used["status"]
    spelt = dict.fromkeys(name for group in used.values() for name in group)
    doubts += [doubt for name in spelt for doubt in clean.doubts_about_levels(columns[name])]
    if "entry" in values and (shared := np.isin(start, time[status]) & (start > 0)).any():
        # No row is quoted, since this note outlives remove_data().
        doubts.append(
            f"Entry {values['entry'][0].name!r} equals an event time in {shared.sum()} of {len(time)} rows, which "
            "count as at risk then. For (start, stop] rows pass start=, or a subject counts twice."
        )
    if doubts:
        warn(" ".join(doubts), DataWarning)

    data = SurvivalData(time, status, x, offset, start, "start" not in values, stratum, ties == "efron")
    layout = Layout(
        formula=formula,
        response=sources["time"][0].text,
        design=design,
        columns=coded,
        given=tuple(roles[1:]),
        sources={role: parts for role, parts in sources.items() if role != "status" and _is_text(arguments[role])},
        ties=ties,
        missing=missing,
        time_unit=unit,
        doubts=tuple(doubts),
    )
    return Reading(layout, Rows(data, x, index, labels), kept, dropped)


def _left_side(description: patsy.ModelDesc, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments with what the left side supplies: the time, and from Surv() the start and status."""
    factors = [factor.name() for term in description.lhs_termlist for factor in term.factors]
    if len(factors) != 1:
        raise ValueError(
            "The formula needs one time on the left of the ~, as in 'time ~ dose', 'Surv(time, status) ~ dose' "
            "or 'I(days / 365.25) ~ dose'."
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


def read_formula(formula: str, table: Table, arguments: dict[str, Any], scope: Mapping[str, Any]) -> Reading:
    """Read a model from a formula."""
    description = parse_formula(formula)
    arguments = _left_side(description, arguments)
    if not (terms := [term for term in description.rhs_termlist if term.factors]):
        raise ValueError(f"The formula {formula!r} has no covariate. Add at least one after the ~.")
    # The baseline hazard stands in for an intercept, so factors need a reference level even with "- 1".
    return _read(table, [[], *parse_terms(terms, table, scope)], formula, arguments, scope)


def matrix_columns(exog: Any) -> dict[str, Any]:
    """Split covariates given as an array, a Series or a frame into named columns."""
    if exog is None:
        raise ValueError("exog is None, so the model has no covariate. Pass at least one column.")
    if isinstance(exog, pd.Series):
        exog = exog.to_frame()
    elif hasattr(exog, "get_columns"):
        return {column.name: column for column in exog.get_columns()}
    if not isinstance(exog, pd.DataFrame):
        names = getattr(getattr(exog, "design_info", None), "column_names", None)
        array = exog if isinstance(exog, np.ma.MaskedArray) else np.asarray(exog)
        if array.ndim not in (1, 2):
            raise ValueError(f"exog must be rows by covariates, but has shape {array.shape}.")
        array = array[:, None] if array.ndim == 1 else array
        check_size({"exog": array.shape[1]}, len(array), len(array))
        return {names[i] if names else f"x{i + 1}": column for i, column in enumerate(array.T)}
    if exog.columns.has_duplicates:
        raise ValueError(
            f"exog repeats the column {listed(exog.columns[exog.columns.duplicated()])}. Rename or drop one."
        )
    return {name if isinstance(name, str) else f"x{i + 1}": column for i, (name, column) in enumerate(exog.items())}


def read_arrays(endog: Any, exog: Any, arguments: dict[str, Any]) -> Reading:
    """Read a model from times and a matrix of covariates."""
    if not (covariates := matrix_columns(exog)):
        raise ValueError("exog has no column, so the model has no covariate. Pass at least one.")
    response = str(as_series(endog, "endog").name or "y")
    response += " (endog)" * (response in covariates)
    vectors = {role: value for role, value in arguments.items() if isinstance(value, pd.Series)}
    table = Table({response: endog, **covariates, **{f"{role} (argument)": value for role, value in vectors.items()}})
    return _read(table, list(covariates), None, arguments | {"time": response}, {})


def new_columns(table: Table, names: Iterable[str]) -> Columns:
    """Return complete columns of new rows."""
    names = list(names)
    complete_rows(table, names, np.arange(len(table)), "Fill in or remove those rows before predicting.")
    return {name: clean.normalised(table[name]) for name in names}
