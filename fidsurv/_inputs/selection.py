"""Stage 2, select: which rows are fitted. After this stage the user's data are not read again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fidsurv._inputs import columns as clean
from fidsurv._inputs.expression import Expression, unboxed
from fidsurv._inputs.formula import Sources
from fidsurv._inputs.table import Table, as_series, listed
from fidsurv._types import Array, Index, Mask


class Selection(NamedTuple):
    """Which rows of the table are fitted.

    Attributes
    ----------
    kept, dropped, weightless
        Positions of the fitted rows, of those that lack a value, and of those whose weight is 0.
    counts
        How often each row of the table counts.
    weight
        The weights of the kept rows, if there are any.
    left_out
        A sentence on the rows not kept, for use in an error.
    """

    kept: Index
    dropped: Index
    weightless: Index
    counts: Index
    weight: Array | None
    left_out: str

    @property
    def frequency(self) -> Index | None:
        """How often each kept row counts; None if each counts once."""
        counts = self.counts[self.kept]
        return counts if (counts > 1).any() else None

    def omitted(self, among: Mask | bool = True) -> tuple[int, int]:
        """Count, among some rows of the table, those that lack a value and those whose weight is 0."""
        counts = self.counts * among
        return int(counts[self.dropped].sum()), int(counts[self.weightless].sum())


def _subset_rows(subset: Any, table: Table, scope: Mapping[str, Any]) -> Index:
    """Return the positions that an expression, a mask, a slice or a list of index labels selects."""
    if subset is None:
        return np.arange(len(table))
    if isinstance(subset, slice):
        try:
            return np.arange(len(table))[table.index.slice_indexer(subset.start, subset.stop, subset.step)]
        except (TypeError, KeyError) as error:
            raise ValueError(f"subset={subset} is no range of the index of the data. Pass a mask.") from error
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
    clean.factorize(column.rename("subset"))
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


def _evaluated(expression: Expression, table: Table, rows: Index) -> pd.Series:
    columns = {name: clean.normalised(column) for name, column in table.take(expression.columns, rows).items()}
    return clean.as_column(unboxed(expression.fitted(columns)[1]), expression.text, table.index[rows])


def _read_counts(counts: Expression, table: Table, rows: Index, refusal: str | None) -> Index:
    """Return how often each row of the table counts: once, if its count is missing."""
    frequency = np.ones(len(table), dtype=np.intp)
    known = complete_rows(table, counts.columns, rows, refusal)[0]
    frequency[known] = clean.as_counts(_evaluated(counts, table, known))
    if not frequency[known].any():
        raise ValueError(f"No rows are left: freq_weights {counts.text!r} is 0 in all of them. Check that column.")
    return frequency


def _read_weights(weights: Expression, table: Table, rows: Index) -> Array:
    """Return the weight of each row of the table: NaN if it is missing, or the row is not among `rows`."""
    weight = np.full(len(table), np.nan)
    known = complete_rows(table, weights.columns, rows, None)[0]
    weight[known] = clean.as_weights(_evaluated(weights, table, known))
    if not weight[rows].any():
        raise ValueError(f"No rows are left: weights {weights.text!r} is 0 in all of them. Check that column.")
    return weight


def select_rows(
    table: Table, sources: Sources, covariates: list[str], subset: Any, drop: bool, scope: Mapping[str, Any]
) -> Selection:
    """Apply the subset, leave out rows whose count or weight is 0, and drop those that lack a value."""
    refusal = None if drop else "Fill in or remove those rows, or pass missing='drop'."
    rows = _subset_rows(subset, table, scope)
    reasons = [f"subset= leaves out {len(table) - len(rows)}"] * (len(rows) < len(table))

    frequency = np.ones(len(table), dtype=np.intp)
    for counts in sources.get("freq_weights", ()):
        frequency = _read_counts(counts, table, rows, refusal)
        if zeros := np.sum(frequency[rows] == 0):
            reasons.append(f"{counts.text!r} is 0 in {zeros}")
        rows = rows[frequency[rows] > 0]

    weight, weightless = None, rows[:0]
    for weights in sources.get("weights", ()):
        weight = _read_weights(weights, table, rows)
        weightless = rows[weight[rows] == 0]
        if len(weightless):
            reasons.append(f"{weights.text!r} is 0 in {len(weightless)}")
        rows = rows[weight[rows] != 0]

    needed = [name for role, parts in sources.items() if role != "weights" for part in parts for name in part.columns]
    kept, dropped = complete_rows(table, needed + covariates, rows, refusal)
    if len(dropped):
        gaps = {name: clean.is_missing(part).sum() for name, part in table.take(needed + covariates, dropped).items()}
        reasons += [f"{name!r} is missing in {count}" for name, count in gaps.items() if count]
    for weights in sources.get("weights", ()):
        # Dropping a row for want of a weight would change the population that the others stand for.
        complete_rows(table, weights.columns, kept, "Each row needs one of the weights; 0 leaves a row out.")
    left_out = f" Of the data's {len(table)} rows, {', and '.join(reasons)}." * bool(reasons)
    return Selection(kept, dropped, weightless, frequency, None if weight is None else weight[kept], left_out)
