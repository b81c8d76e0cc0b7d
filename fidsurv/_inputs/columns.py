"""Stage 3, clean: turn a column of any dtype into numbers, times, events or levels, or say why it is none of these."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from fidsurv._exceptions import DataWarning, warn
from fidsurv._inputs.rounding import SAME_NUMBER, one_precision
from fidsurv._inputs.table import SAS_ZERO, as_series, listed, named
from fidsurv._types import Array, Index, Mask

# The square of anything smaller, summed over any number of rows, is far from overflow.
_MAX_VALUE = 1e100
# Up to here a double holds every whole number.
_MAX_COUNT = 2**53
_STATUS_WORDS = [
    ({"1", "1.0"}, {"0", "0.0"}),
    ({"yes", "y"}, {"no", "n"}),
    ({"true"}, {"false"}),
    ({"dead", "died", "death", "deceased"}, {"alive", "censored"}),
    ({"event"}, {"censored", "censor", "no event"}),
]


def offending(column: pd.Series, bad: Any) -> str:
    """Describe the first of some rows."""
    place = int(np.argmax(bad))
    value, label = listed(column.iloc[[place]].to_list()), listed(column.index[[place]].to_list())
    return f"{int(np.sum(bad))} of {len(column)} rows (first: {value} at index {label})"


def _text(value: Any) -> str:
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def factorize(column: pd.Series) -> tuple[Index, list[Any]]:
    """Return a code per row, -1 where it is missing, and the distinct values."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise ValueError(f"Column {column.name!r} must hold one plain value per row, not lists or dicts.") from error
    return codes, values.to_list()


def is_missing(column: pd.Series) -> Mask:
    """Mark missing values. Blank text counts, since that is how SAS and Stata write them."""
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype in (np.int64, bool):
        return np.zeros(len(column), dtype=bool)
    if column.dtype.kind in "biumM":
        return column.isna().to_numpy(dtype=bool)
    codes, values = factorize(column)
    blank = [not value.strip() if isinstance(value, str | bytes) else value != value for value in values]
    return np.array([*blank, True], dtype=bool)[codes]


def as_column(value: Any, name: str, index: pd.Index) -> pd.Series:
    """Return an expression's value as a column over the rows it was computed from."""
    column = as_series(value, name)
    if len(column) != len(index):
        raise ValueError(f"{name} gives {len(column)} values for {len(index)} rows. It must give one per row.")
    if isinstance(value, pd.Series) and not value.index.equals(index) and not isinstance(value.index, pd.RangeIndex):
        raise ValueError(f"{name} reorders the rows. It must give one value per row, in the order of the data.")
    column = named(column.set_axis(index), name)
    if (missing := is_missing(column)).any():
        raise ValueError(
            f"{name} is not a number, or is missing, in {offending(column, missing)} whose columns are complete. "
            "Look for the logarithm of a negative number, or a value outside the bins; correct or remove those rows."
        )
    return column


def normalised(column: pd.Series) -> pd.Series:
    """Return a column with no missing values as int64, float64, bool, timedelta, date, category or text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        blank = [level for level in column.cat.categories if isinstance(level, str) and not level.strip()]
        return column.cat.remove_categories(blank)
    if column.dtype in (np.int64, bool):
        return column
    kind = column.dtype.kind
    if kind not in "biufmMc":
        column = column.astype(object)
        kinds = {"boolean": "b", "integer": "i", "timedelta": "m", "timedelta64": "m", "complex": "c"}
        kinds |= dict.fromkeys(["date", "datetime", "datetime64", "time", "period"], "M")
        kind = kinds.get(inferred := pd.api.types.infer_dtype(column), "O")
        if kind == "O" and inferred != "string" and all(isinstance(v, numbers.Number | np.bool_) for v in column):
            kind = "f"
    if kind == "c":
        raise ValueError(f"Column {column.name!r} holds complex numbers. Pass real ones.")
    if kind == "M":
        return column
    if kind == "m":
        return pd.Series(pd.to_timedelta(column.astype(object)).to_numpy(), column.index, name=column.name)
    if kind == "O":
        codes, values = factorize(column)
        text = np.array([_text(value) for value in values], dtype=object)[codes]
        return pd.Series(text, column.index, dtype=object, name=column.name)
    array = column.to_numpy(dtype=bool if kind == "b" else float)
    array = one_precision(array) if kind == "f" else array
    exact = kind in "iu" and np.abs(array).max(initial=0) < 2**63
    return pd.Series(column.to_numpy(dtype=np.int64) if exact else array, column.index, name=column.name)


def nullable(column: pd.Series) -> pd.Series:
    """Hold missing values as pd.NA, so that a comparison with one is neither true nor false, whatever the dtype."""
    missing = is_missing(column)
    if not missing.any() or column.dtype.kind in "mM" or getattr(column.dtype, "ordered", False):
        return column
    return column.astype(object).mask(missing, pd.NA).convert_dtypes()


def holds_dates(column: pd.Series) -> bool:
    """Tell whether a normalised column holds dates or times of day."""
    dated = ("date", "datetime", "datetime64", "time", "period")
    return column.dtype.kind == "M" or (column.dtype == object and pd.api.types.infer_dtype(column) in dated)


def _uncategorised(column: pd.Series) -> pd.Series:
    if column.dtype == np.float64:
        return column
    return normalised(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column)


def as_numbers(column: pd.Series, role: str) -> Array:
    """Return finite floats."""
    column, subject = _uncategorised(column), f"{role} {column.name!r}"
    if holds_dates(column):
        raise ValueError(
            f"{subject} holds dates (first: {column.iloc[0]}), where a duration or a number is needed. "
            "Subtract the date of origin, as in df['end'] - df['begin']."
        )
    if column.dtype.kind == "m":
        raise ValueError(f"{subject} holds timedeltas (first: {column.iloc[0]}). Divide it by pd.Timedelta(days=1).")
    if column.dtype == object:
        bad = pd.to_numeric(column, errors="coerce").isna().to_numpy()
        raise ValueError(
            f"{subject} must be numeric, but holds text in {offending(column, bad if bad.any() else ~bad)}. Convert it "
            "with pd.to_numeric, or read the file with the right decimal=, thousands= and na_values=."
        )
    values = column.to_numpy(dtype=float, copy=True)
    if (bad := ~(np.abs(values) < _MAX_VALUE)).any():
        fault = "not a number" if np.isnan(values[bad][0]) else "infinite" if np.isinf(values[bad][0]) else "over 1e100"
        raise ValueError(
            f"{subject} must be finite, but is {fault} in {offending(column, bad)}. "
            "Correct or remove those rows, and check any logarithm or division."
        )
    return values


def as_times(column: pd.Series, role: str) -> tuple[Array, str | None]:
    """Return times that are finite and not negative, and "days" if they were timedeltas."""
    column, unit = _uncategorised(column), None
    if column.dtype.kind == "b":
        raise ValueError(f"{role} {column.name!r} holds True and False. Are the time and the status swapped?")
    if column.dtype.kind == "m":
        column, unit = column / pd.Timedelta(days=1), "days"
    values = as_numbers(column, role)
    if (values < 0).any():
        raise ValueError(
            f"{role} {column.name!r} is negative in {offending(column, values < 0)}. "
            "Measure time from the start of follow-up, and set codes for missing values to NaN."
        )
    return values + 0.0, unit


def as_counts(column: pd.Series) -> Index:
    """Return how many times each row counts."""
    values = as_numbers(column, "freq_weights")
    counts = np.round(values)
    if (bad := (counts < 0) | (np.abs(values - counts) > SAME_NUMBER * counts)).any():
        raise ValueError(
            f"freq_weights {column.name!r} must be a whole number, 0 or more, but is not in {offending(column, bad)}. "
            "It counts identical rows. For sampling or propensity weights, pass weights= to phreg_fiducial."
        )
    if counts.sum() > _MAX_COUNT:
        raise ValueError(f"freq_weights {column.name!r} adds up to more than the limit of 2**53. Check that column.")
    return counts.astype(np.intp)


def as_weights(column: pd.Series) -> Array:
    """Return sampling or propensity weights."""
    values = as_numbers(column, "weights")
    if (values < 0).any():
        raise ValueError(
            f"weights {column.name!r} is negative in {offending(column, values < 0)}. Correct those rows, or give "
            "them the weight 0 to leave them out."
        )
    return values


def as_status(column: pd.Series) -> Mask:
    """Return True for an event and False for a censored row."""
    column, name = _uncategorised(column), column.name
    reference = name if str(name).isidentifier() else f"Q({name!r})"
    if re.fullmatch(r"(is_?)?(censored|cnsr|alive|survived)", str(name), re.IGNORECASE) and column.dtype.kind in "bif":
        warn(
            f"Status {name!r} is read as 1 or True = event, but its name suggests the opposite. If so, pass "
            f'status="{reference} == 0"; if not, status="{reference} == 1" says the same without this warning.',
            DataWarning,
        )
    if column.dtype.kind in "bif":
        ones = column.to_numpy() == 1
        if not (bad := ~ones & (column.to_numpy() != 0)).any():
            return ones
        values = factorize(column)[1]
        example = 2 if set(values) <= {1, 2} else 1
        advice = (
            "If 2 is the event and 1 is censored, as in R, pass" if example == 2 else "Say which is the event, as in"
        )
    else:
        codes, values = factorize(column)
        words = [str(value).strip().casefold() for value in values]
        for events, others in _STATUS_WORDS:
            if set(words) <= events | others:
                return np.array([word in events for word in words])[codes]
        known = max((events | others for events, others in _STATUS_WORDS), key=lambda pair: len(pair & set(words)))
        bad, example = np.array([word not in known for word in words])[codes], values[0]
        advice = "Say which is the event, as in"
    raise ValueError(
        f"Status {name!r} must be 0 (censored) or 1 (event), but holds {listed(sorted(values, key=str))}; it is "
        f'neither in {offending(column, bad)}. {advice} status="{reference} == {example!r}".'
    )


def plain(label: Any) -> Hashable:
    """Return a level or a stratum as JSON can hold it, which is also how new rows are matched to it."""
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    if isinstance(label, np.number | np.bool_ | np.str_) and not isinstance(label, np.timedelta64):
        label = label.item()
    if isinstance(label, float) and abs(label) == SAS_ZERO:
        return 0.0
    return label if label is None or isinstance(label, str | int | float) else _text(label)


def as_levels(column: pd.Series) -> tuple[Index, list[Any]]:
    """Return a code per row and the levels: a categorical's own, or else the distinct values in order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(dtype=np.intp), column.cat.categories.to_list()
    if column.dtype == bool:
        return column.to_numpy(dtype=np.intp), [False, True]
    codes, values = factorize(column)
    try:
        order = sorted(range(len(values)), key=values.__getitem__)
    except TypeError:
        order = sorted(range(len(values)), key=lambda i: repr(values[i]))
    return np.where(codes < 0, -1, np.argsort(order)[codes]), [values[i] for i in order]


def level_codes(column: pd.Series, known: dict[Hashable, int]) -> Index:
    """Return each row's code among the fitted levels, or raise an error that names an unseen one."""
    codes, levels = factorize(column)
    known = {plain(level): code for level, code in known.items()}
    place = np.array([known.get(plain(level), -1) for level in levels], dtype=np.intp)[codes]
    if (place < 0).any():
        raise ValueError(
            f"{column.name} has a level that the fit has not seen, in {offending(column, place < 0)}. "
            f"Use one of {listed(known)}."
        )
    return place
