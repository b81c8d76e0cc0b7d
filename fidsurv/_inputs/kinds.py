"""What an expression's columns were in the fit, so that new rows are read in the same way."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from fidsurv._inputs import columns as clean

# New rows are checked against at most so many labels.
_MAX_LEVELS = 30
# With more values a column may identify patients, so that remove_data() keeps neither them nor a lookup by them.
MAX_SHARED_LEVELS = 12


@dataclass(frozen=True)
class ColumnKind:
    """A column's type, and its values if they are few.

    `name` is "number", "boolean", "text", "category" or "ordered"; or "other", which is not checked.
    """

    name: str
    levels: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, column: pd.Series, n_rows: int) -> ColumnKind:
        """Describe a fitted column that stands for `n_rows` rows."""
        if column.dtype.kind in "if":
            values = column.dropna().unique()
            return cls("number", tuple(sorted(values.tolist())) if len(values) <= MAX_SHARED_LEVELS else ())
        if column.dtype.kind == "b":
            return cls("boolean", (False, True))
        if isinstance(column.dtype, pd.CategoricalDtype):
            name, levels = "ordered" if column.cat.ordered else "category", column.cat.categories.to_list()
        else:
            name, levels = "text", clean.factorize(column)[1]
        few = len(levels) <= _MAX_LEVELS and len(levels) < n_rows
        if few and all(isinstance(level, str | int | float) for level in levels):
            return cls(name, tuple(sorted(levels, key=str) if name == "text" else levels))
        return cls("other")

    def conformed(self, column: pd.Series) -> pd.Series:
        """Return a new column with the fitted type: as text, 'high' >= 'low' is false, whatever their order was."""
        if self.name == "other" or (self.name == "number" and column.dtype.kind in "if"):
            return column
        if self.name == "number":
            return pd.Series(clean.as_numbers(column, "Column"), column.index, name=column.name)
        codes = clean.level_codes(column, {level: i for i, level in enumerate(self.levels)})
        values = pd.Series(pd.Categorical.from_codes(codes, self.levels, self.name == "ordered"), column.index)
        return values.astype({"boolean": bool, "text": object}.get(self.name, values.dtype)).rename(column.name)
