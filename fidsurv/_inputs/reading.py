"""From a formula and a frame, or from bare arrays, to clean arrays, in one pass.

The stages are parse (formula.py), select (selection.py), clean (columns.py), outcome (outcome.py), design (design.py)
and review (review.py). Each takes only what those before it gave.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fidsurv._exceptions import DataWarning, warn
from fidsurv._inputs import columns as clean
from fidsurv._inputs import review
from fidsurv._inputs.analysis import PatientRows, Specification
from fidsurv._inputs.design import fit_design
from fidsurv._inputs.expression import Columns, Expression, unboxed
from fidsurv._inputs.formula import Formula, Sources, Terms, read_sources, unused_columns
from fidsurv._inputs.options import choice
from fidsurv._inputs.outcome import Values, read_outcome, strata_of
from fidsurv._inputs.selection import Selection, complete_rows, select_rows
from fidsurv._inputs.size import check_size
from fidsurv._inputs.table import Table, as_mapping, as_series, listed
from fidsurv._types import Index, SurvivalData


class ModelFrame(NamedTuple):
    """The specification and the clean rows, and which rows of the table those are."""

    spec: Specification
    rows: PatientRows
    selection: Selection

    @property
    def kept(self) -> Index:
        """Positions in the table of the fitted rows."""
        return self.selection.kept


def _evaluate(
    sources: Sources, raw: Columns, columns: Columns, index: pd.Index, frequency: Index | None
) -> tuple[Sources, Values]:
    """Return each role's expressions with what they learnt from the rows, and their values."""
    learnt: Sources = dict.fromkeys(sources, ())
    values: Values = {role: [] for role in sources}
    for role, parts in sources.items():
        for part in parts:
            # Strata and clusters keep their labels as they came, of whatever type.
            labels = role in ("strata", "groups")
            part, value = part.fitted(raw if labels and part.is_column else columns, frequency)
            if not part.is_column:
                value = clean.as_column(unboxed(value), part.text, index)
                value = value if labels else clean.normalised(value)
            learnt[role] += (part,)
            values[role].append(value)
    return learnt, values


def _is_named(argument: Any, parts: tuple[Expression, ...], table: Table) -> bool:
    """Tell whether new rows can supply what an argument gave, which they cannot if it was a bare vector."""
    return isinstance(argument, str) or all(name in table.own for part in parts for name in part.columns)


def _read(
    table: Table,
    sources: Sources,
    terms: Terms,
    formula: str | None,
    arguments: dict[str, Any],
    scope: Mapping[str, Any],
) -> ModelFrame:
    ties = choice("ties", arguments["ties"], ("breslow", "efron", "exact"))
    missing = choice("missing", arguments["missing"], ("drop", "raise", "none"))
    covariates = [name for term in terms for part in term for name in part.columns]
    used = [name for parts in sources.values() for part in parts for name in part.columns] + covariates

    selection = select_rows(table, sources, covariates, arguments.get("subset"), missing == "drop", scope)
    raw = table.take(used, selection.kept)
    index = table.index[selection.kept]
    frequency = selection.frequency

    columns = {name: clean.normalised(column) for name, column in raw.items()}

    sources, values = _evaluate(sources, raw, columns, index, frequency)
    outcome = read_outcome(values, selection.left_out)

    counts = selection.counts[selection.kept]
    n_events = int(counts @ outcome.status)
    if formula is None:
        check_size({"exog": len(covariates)}, int(counts.sum()), n_events, len(index))
        design, x = None, np.column_stack([clean.as_numbers(columns[name], "Covariate") for name in covariates])
    else:
        # The baseline hazard stands in for an intercept, so factors need a reference level even with "- 1".
        design, x = fit_design([[], *terms], columns, index, False, n_events, frequency)
    coded = tuple(covariates) if design is None else design.columns

    review.refuse_extreme_values(x, outcome.status, coded)
    doubts = review.doubts(sources, covariates, columns, outcome)
    if doubts := doubts + review.doubts_about_gaps(table, selection, sources, terms):
        warn(" ".join(doubts), DataWarning)

    data = SurvivalData(
        time=outcome.time,
        status=outcome.status,
        x=x,
        offset=outcome.offset,
        start=outcome.start,
        start_inclusive="start" not in sources,
        stratum=outcome.stratum,
        ties=ties,
        frequency=frequency,
        cluster=strata_of(values["groups"])[0] if "groups" in values else None,
        weight=selection.weight,
    )
    for_new_rows = [
        role
        for role, parts in sources.items()
        if role not in ("status", "groups") and _is_named(arguments[role], parts, table)
    ]
    spec = Specification(
        formula=formula,
        response=sources["time"][0].text,
        design=design,
        columns=coded,
        given=tuple(sources)[1:],
        sources={role: sources[role] for role in for_new_rows},
        ties=ties,
        missing=missing,
        time_unit=outcome.time_unit,
        doubts=doubts,
    )
    return ModelFrame(spec, PatientRows(data, x, index, outcome.strata), selection)


def read_formula(formula: str, table: Table, arguments: dict[str, Any], scope: Mapping[str, Any]) -> ModelFrame:
    """Read a model from a formula."""
    parsed = Formula(formula, table, scope)
    arguments = parsed.with_clusters(parsed.with_outcome(arguments))
    sources = read_sources(arguments, table, scope)
    others = unused_columns(table, sources, arguments.get("reserved", ())) if parsed.has_dot else []
    terms, _ = parsed.terms(others)
    return _read(table, sources, terms, formula, arguments, scope)


def matrix_columns(exog: Any) -> dict[str, Any]:
    """Split covariates given as an array, a Series or a frame into named columns."""
    if exog is None:
        raise ValueError("exog is None, so the model has no covariate. Pass at least one column.")
    if isinstance(exog, pd.Series):
        exog = exog.to_frame()
    elif hasattr(exog, "get_columns") or hasattr(exog, "column_names"):
        return dict(as_mapping(exog))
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
    arguments = arguments | {"time": response}
    terms = [[Expression.naming(name)] for name in covariates]
    return _read(table, read_sources(arguments, table, {}), terms, None, arguments, {})


def new_columns(table: Table, names: Iterable[str]) -> Columns:
    """Return complete columns of new rows."""
    names = list(names)
    complete_rows(table, names, np.arange(len(table)), "Fill in or remove those rows before predicting.")
    return {name: clean.normalised(table[name]) for name in names}
