"""Stage 4, outcome: each row's follow-up, status, offset and stratum, as arrays."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from fidsurv._inputs import columns as clean
from fidsurv._inputs.rounding import tie_rounded
from fidsurv._types import Array, Index, Mask

Values = dict[str, list[pd.Series]]


class Outcome(NamedTuple):
    """All that is known of the rows but their covariates. `stratum` holds places in `strata`."""

    start: Array
    time: Array
    time_unit: str | None
    status: Mask
    offset: Array
    stratum: Index
    strata: tuple[Hashable, ...]


def _follow_up(values: Values) -> tuple[Array, Array, str | None]:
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


def strata_of(columns: list[pd.Series]) -> tuple[Index, tuple[Hashable, ...]]:
    """Return a code per row, and the labels in order: tuples if there are several columns."""
    columns = [clean.normalised(column) if column.dtype.kind == "f" else column for column in columns]
    codes, levels = zip(*map(clean.as_levels, columns), strict=True)
    key = codes[0]
    for code, labels in zip(codes[1:], levels[1:], strict=True):
        key = np.unique(key, return_inverse=True)[1] * len(labels) + code
    _, first, stratum = np.unique(key, return_index=True, return_inverse=True)
    combined = [tuple(labels[code[row]] for code, labels in zip(codes, levels, strict=True)) for row in first]
    return stratum, tuple(label if len(columns) > 1 else label[0] for label in combined)


def read_outcome(values: Values, left_out: str) -> Outcome:
    """Check the values of each role. With no status, every row ends in an event."""
    start, time, unit = _follow_up(values)
    status = clean.as_status(values["status"][0]) if "status" in values else np.ones(len(time), dtype=bool)
    if not status.any():
        raise ValueError(
            f"There are no events: status {values['status'][0].name!r} marks all {len(status)} rows as censored."
            f"{left_out} Check {'that, and ' * bool(left_out)}its coding; without an event nothing can be estimated."
        )
    offset = clean.as_numbers(values["offset"][0], "Offset") if "offset" in values else np.zeros(len(time))
    strata = strata_of(values["strata"]) if "strata" in values else (np.zeros(len(time), dtype=np.intp), (0,))
    return Outcome(start, time, unit, status, offset, *strata)
