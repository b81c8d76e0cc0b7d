"""Stage 2, select: which rows are fitted. After this stage the user's data are not read again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fidsurv._inputs import columns as clean
from fidsurv._inputs.expression import Expression, unboxed
from fidsurv._inputs.table import Table, as_series, listed
from fidsurv._types import Index


class Selection(NamedTuple):
    """Positions in the table of the rows kept and of those dropped as incomplete, and how often each counts.

    `frequency` is None if each kept row counts once. `left_out` tells of the rest, for use in an error.
    """

    kept: Index
    frequency: Index | None
    dropped: Index
    dropped_frequency: Index
    left_out: str


def _subset_rows(subset: Any, table: Table, scope: Mapping[str, Any]) -> Index:
    """Return the positions that an expression, a mask, a slice or a list of index labels selects."""
    if subset is None:
        return np.arange(len(table))
    if isinstance(subset, slice):
        return np.arange(len(table))[table.index.slice_indexer(subset.start, subset.stop, subset.step)]
    if text := isinstance(subset, str) and subset:
        expression = Expression.parse(text, table, scope)
        subset = expression.fitted({name: clean.nullable(table[name]) for name in expression.columns})[1]
    column = as_series(subset, "subset")
    if pd.api.types.infer_dtype(column.dropna()) == "boolean" or (text and column.isna().all()):
        return np.flatnonzero(table.aligned(subset, "subset").astype("boolean").fillna(False).to_numpy(dtype=bool))
    if text:
        raise ValueError(
            f"subset={text!r} must give True or False for each row, not {listed(column[:3])}. "
            "Compare it with a value, as in 'eligible == 1'."
        )
    if len(column) == len(table) > 2 and column.isin([0, 1]).all():
        raise ValueError("subset holds only 0 and 1, which would be read as row labels. For a mask, pass subset == 1.")
    if not table.index.is_unique:
        raise ValueError("subset lists row labels, but the index repeats some. Pass a mask of True and False.")
    place = table.index.get_indexer(pd.Index(column.to_list()))
    if (place < 0).any():
        raise ValueError(f"subset lists {listed(column[place < 0])}, which the index of the data does not hold.")
    return place


def complete_rows(table: Table, names: Iterable[str], rows: Index, refusal: str | None) -> tuple[Index, Index]:
    """Split some rows into the complete ones and the rest. With a `refusal`, raise on a gap, with that advice."""
    gaps = {}
    for name, column in table.take(names, rows).items():
        gaps[name] = clean.is_missing(column)
        if refusal and gaps[name].any():
            raise ValueError(f"Column {name!r} is missing in {clean.offending(column, gaps[name])}. {refusal}")
    incomplete = np.logical_or.reduce([np.zeros(len(rows), dtype=bool), *gaps.values()])
    if incomplete.all():
        worst = max(gaps, key=lambda name: gaps[name].sum(), default="")
        cause = f"{worst!r} is missing in {gaps[worst].sum()} of {len(rows)} rows" if len(rows) else "none were given"
        raise ValueError(f"No rows are left: {cause}. Check the data, and any subset=.")
    return rows[~incomplete], rows[incomplete]


def select_rows(
    table: Table, names: list[str], subset: Any, weights: Expression | None, drop: bool, scope: Mapping[str, Any]
) -> Selection:
    """Apply the subset, leave out rows that count 0 times, and drop those that lack a value of `names`."""
    refusal = None if drop else "Fill in or remove those rows, or pass missing='drop'."
    rows, counts = _subset_rows(subset, table, scope), np.ones(len(table), dtype=np.intp)
    reasons = [f"subset= leaves out {len(table) - len(rows)}"] * (len(rows) < len(table))
    if weights is not None:
        counted = complete_rows(table, weights.columns, rows, refusal)[0]
        columns = {name: clean.normalised(column) for name, column in table.take(weights.columns, counted).items()}
        value = clean.as_column(unboxed(weights.fitted(columns)[1]), weights.text, table.index[counted])
        counts[counted] = clean.as_counts(value)
        if not counts[counted].any():
            raise ValueError(f"No rows are left: freq_weights {weights.text!r} is 0 in all of them. Check that column.")
        if zeros := np.sum(counts[rows] == 0):
            reasons.append(f"{weights.text!r} is 0 in {zeros}")
        rows = rows[counts[rows] > 0]
    kept, dropped = complete_rows(table, names, rows, refusal)
    if len(dropped):
        gaps = {name: clean.is_missing(column).sum() for name, column in table.take(names, dropped).items()}
        reasons += [f"{name!r} is missing in {count}" for name, count in gaps.items() if count]
    left_out = f" Of the data's {len(table)} rows, {', and '.join(reasons)}." * bool(reasons)
    return Selection(kept, counts[kept] if (counts[kept] > 1).any() else None, dropped, counts[dropped], left_out)
