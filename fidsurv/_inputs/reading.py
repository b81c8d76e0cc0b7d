"""Read a formula and a frame, or bare arrays, into checked rows."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fidsurv._exceptions import DataWarning, warn
from fidsurv._inputs import columns as clean
from fidsurv._inputs import outcome
from fidsurv._inputs.analysis import PatientRows, Specification
from fidsurv._inputs.design import as_column, fit_design, parse_formula, parse_terms
from fidsurv._inputs.expression import Columns, Expression, unboxed
from fidsurv._inputs.operators import refuse_combined_columns
from fidsurv._inputs.options import choice
from fidsurv._inputs.outliers import refuse_extreme_values
from fidsurv._inputs.size import check_size
from fidsurv._inputs.table import Table, as_series, listed
from fidsurv._types import Index, SurvivalData


class ModelFrame(NamedTuple):
    """The layout and rows, with the positions in the table of the rows kept and of those dropped as incomplete."""

    spec: Specification
    rows: PatientRows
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
    expression = Expression.parse(value, table, scope)
    if role in ("strata", "by") and not expression.is_column:
        refuse_combined_columns(role, value, expression.columns)
    return (expression,)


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
        subset = expression.fitted({name: clean.nullable(table[name]) for name in expression.columns})[1]
        mask = as_series(subset, expression.text)
        if pd.api.types.infer_dtype(mask.dropna()) not in ("boolean", "empty"):
            raise ValueError(
                f"subset={expression.text!r} must give True or False for each row, not {listed(mask[:3])}. "
                "Compare it with a value, as in 'eligible == 1'."
            )
    return np.arange(len(table)) if subset is None else table.positions(subset)


def _is_text(argument: Any) -> bool:
    return isinstance(argument, str) or (isinstance(argument, list | tuple) and isinstance(argument[0], str))


def _read(
    table: Table,
    covariates: list[list[Expression]] | list[str],
    formula: str | None,
    arguments: dict[str, Any],
    scope: Mapping[str, Any],
) -> ModelFrame:
    ties = choice("ties", arguments["ties"], ("breslow", "efron"))
    missing = choice("missing", arguments["missing"], ("drop", "raise", "none"))
    roles = [role for role in ("time", "status", "entry", "start", "strata", "offset") if arguments[role] is not None]
    if "entry" in roles and "start" in roles:
        raise ValueError("Give entry= (at risk from that time on) or start= (at risk after it), not both.")
    sources: outcome.Sources = {role: read_argument(role, arguments[role], table, scope) for role in roles}
    terms = [term for term in covariates if not isinstance(term, str)]
    names = [name for name in covariates if isinstance(name, str)]
    used = {role: [name for part in parts for name in part.columns] for role, parts in sources.items()}
    used["covariates"] = names + [name for term in terms for part in term for name in part.columns]
    everything = [name for group in used.values() for name in group]
    refusal = None if missing == "drop" else "Fill in or remove those rows, or pass missing='drop'."
    kept, dropped = complete_rows(table, everything, _selected_rows(arguments.get("subset"), table, scope), refusal)
    index = table.index[kept]
    columns = {name: clean.normalised(table[name].iloc[kept]) for name in dict.fromkeys(everything)}

    values: outcome.Values = {}
    for role, parts in sources.items():
        sources[role], found = zip(*(part.fitted(columns) for part in parts), strict=True)
        values[role] = [
            # Strata keep their labels as they came, of whatever type.
            table[part.columns[0]].iloc[kept]
            if role == "strata" and part.is_column
            else as_column(unboxed(value), part.text, index)
            for part, value in zip(parts, found, strict=True)
        ]

    start, time, unit = outcome.follow_up(values)
    status = outcome.events(values)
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
    doubts = outcome.doubts(sources, used["covariates"], start, time, status)
    if "status" in sources and sources["status"][0].is_column:
        # A bare status column may be spelt in any case; within an expression, spelling decides the result.
        del used["status"]
    spelt = dict.fromkeys(name for group in used.values() for name in group)
    doubts += [doubt for name in spelt for doubt in clean.doubts_about_levels(columns[name])]
    if doubts:
        warn(" ".join(doubts), DataWarning)

    data = SurvivalData(time, status, x, offset, start, "start" not in values, stratum, ties)
    spec = Specification(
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
    return ModelFrame(spec, PatientRows(data, x, index, labels), kept, dropped)


def read_formula(formula: str, table: Table, arguments: dict[str, Any], scope: Mapping[str, Any]) -> ModelFrame:
    """Read a model from a formula."""
    description = parse_formula(formula)
    arguments = outcome.left_side(formula, description, arguments)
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


def read_arrays(endog: Any, exog: Any, arguments: dict[str, Any]) -> ModelFrame:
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
