"""The user's data, read a column at a time and never changed."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fidsurv._types import Index

# pandas.read_sas gives the smallest IBM float, 5.4e-79, for every 0 in a transport file.
SAS_ZERO = 16.0**-65


def nearest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the nearest known name, or lists some."""
    folded = {str(option).strip().casefold(): option for option in known}
    if close := difflib.get_close_matches(name := name.strip().casefold(), folded):
        # The same letters in another order is the commonest slip.
        best = next((option for option in close if sorted(option) == sorted(name)), close[0])
        return f"Did you mean {folded[best]!r}?"
    return f"The choices are {listed(folded.values())}." if folded else "There is none to choose from."


def listed(values: Iterable[Any], most: int = 8) -> str:
    """Quote the first few of some values."""
    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    return ", ".join(map(repr, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def named(column: pd.Series, name: str) -> pd.Series:
    """Return a column under a name, without a copy if it has it already."""
    return column if isinstance(column.name, str) and column.name == name else column.rename(name)


def _comes_from(values: Any, package: str) -> bool:
    return type(values).__module__.split(".")[0] == package


def _as_meant(column: pd.Series) -> pd.Series:
    """Undo what a file format did to a column: Arrow's form of ordered categories, and SAS's zero."""
    if getattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered", False):
        column = pd.Series(column.array.__arrow_array__().to_pandas().array, column.index, name=column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.categories.dtype.kind == "f" and SAS_ZERO in column.cat.categories:
            levels = _as_meant(column.cat.categories.to_series()).unique()
            return _as_meant(column.astype(float)).astype(pd.CategoricalDtype(levels, column.cat.ordered))
    elif column.dtype.kind == "f" or (column.dtype == object and "float" in pd.api.types.infer_dtype(column)):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if (zero := np.abs(values) == SAS_ZERO).any():
            return pd.Series(np.where(zero, 0, values), column.index, name=column.name)
    return column


def as_series(values: Any, name: str) -> pd.Series:
    """Return a column as a Series, without copying where that can be helped."""
    return _as_meant(_series(values, name))


def _series(values: Any, name: str) -> pd.Series:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    if _comes_from(values, "polars") and hasattr(values, "dtype"):
        if hasattr(values.dtype, "categories") and type(values.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True))
        return pd.Series(values.to_numpy())
    if _comes_from(values, "pyarrow") and hasattr(values, "type"):
        return pd.Series(pd.arrays.ArrowExtensionArray(values))
    if not isinstance(values, list | tuple | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asanyarray(values)
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0] if isinstance(values, np.ma.MaskedArray) else np.asarray(values)[:, 0]
        if values.ndim != 1:
            raise ValueError(f"{name} must hold one value per row, but has shape {values.shape}.")
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return pd.Series(values.to_flat_index() if isinstance(values, pd.MultiIndex) else values)


def as_mapping(data: Any) -> Mapping[Any, Any]:
    """Return the columns of any table but a pandas frame, by name."""
    if _comes_from(data, "polars") and hasattr(data, "get_columns"):
        data = {column.name: column for column in data.get_columns()}
    elif _comes_from(data, "pyarrow") and hasattr(data, "column_names"):
        data = dict(zip(data.column_names, data.columns, strict=True))
    elif getattr(getattr(data, "dtype", None), "names", None):
        data = {name: data[name] for name in data.dtype.names}
    elif hasattr(data, "to_pydict"):
        data = data.to_pydict()
    if not isinstance(data, Mapping) or not data:
        raise TypeError(f"The data must be a pandas or polars data frame or a dict of columns, not {data!r:.60}.")
    return data


class Table:
    """Named columns over one index: the data's `own`, and any vectors attached to it."""

    def __init__(self, data: Any) -> None:
        # A frame's column stays a position until it is asked for, since there may be thousands; a repeated one is None.
        self._columns: dict[str, pd.Series | int | None] = {}
        self._data, self._labelled = data, isinstance(data, pd.DataFrame)
        if self._labelled:
            self.index = data.index
            for place, name in enumerate(map(str, data.columns)):
                self._columns[name] = None if name in self._columns else place
        else:
            data = as_mapping(data)
            series = [column for column in data.values() if isinstance(column, pd.Series | pd.DataFrame)]
            self._labelled = bool(series)
            name, first = next(iter(data.items()))
            self.index = series[0].index if series else pd.RangeIndex(len(as_series(first, repr(name))))
            for name, column in data.items():
                self.attach(str(name), column)
        self.own = self.names

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    @property
    def names(self) -> list[str]:
        """Names of the columns."""
        return list(self._columns)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._columns:
            raise self.absent(name)
        if (column := self._columns[name]) is None:
            raise ValueError(f"The data have more than one column named {name!r}. Rename or drop all but one.")
        if isinstance(column, int):
            column = self._columns[name] = _as_meant(self._data.iloc[:, column])
        return named(column, name)

    def take(self, names: Iterable[str], rows: Index) -> dict[str, pd.Series]:
        """Return some rows of some columns."""
        whole = np.array_equal(rows, np.arange(len(self)))
        return {name: self[name] if whole else self[name].iloc[rows] for name in dict.fromkeys(names)}

    def absent(self, name: str) -> ValueError:
        """Return the error for a column that is not there."""
        advice = nearest(name, self._columns)
        if any(mark in column and name.casefold() in column.casefold() for column in self._columns for mark in ";\t|"):
            advice = f"The columns are {listed(self._columns)}: was the file read with the right sep=?"
        elif any(column.startswith("Unnamed: 1") for column in self._columns):
            advice += " If the file has title rows, read it with skiprows=."
        return ValueError(f"The data have no column {name!r}. {advice}")

    def aligned(self, values: Any, name: str) -> pd.Series:
        """Match a vector to the rows: a Series by its index, anything else by position."""
        column = as_series(values, name)
        if len(column) != len(self):
            raise ValueError(
                f"{name} has {len(column)} values, but the data have {len(self)} rows: the lengths must match. "
                "To use some of the rows, pass whole columns and subset=."
            )
        if self._labelled and isinstance(values, pd.Series | pd.DataFrame) and not column.index.equals(self.index):
            unique = column.index.is_unique and self.index.is_unique and column.index.nlevels == self.index.nlevels
            place = column.index.get_indexer(self.index) if unique else np.full(len(self), -1)
            if (place < 0).any():
                raise ValueError(
                    f"The index of {name} does not match that of the data (first: {listed(self.index[place < 0][:1])} "
                    "is absent or repeated). Give both the same index, or pass .to_numpy() to match by position."
                )
            column = column.iloc[place]
        return column.set_axis(self.index)

    def source_of(self, values: Any) -> str | None:
        """Return the name of the data's own column that a Series is a copy of, if there is one."""
        name = getattr(values, "name", None)
        if not isinstance(name, str) or self._columns.get(name) is None or name not in self.own:
            return None
        try:
            return name if self[name].equals(self.aligned(values, name)) else None
        except ValueError:
            return None

    def attach(self, name: str, values: Any) -> str:
        """Add a vector as a column, and return a name for it that no other column has."""
        column = self.aligned(values, name)
        while name in self._columns:
            name += " (argument)"
        self._columns[name] = column
        return name
