"""Coefficients that change with time: each covariate column times a basis in t."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fidsurv._inputs.design import Design, fit_design
from fidsurv._inputs.formula import Formula
from fidsurv._inputs.table import Table
from fidsurv._types import Array


@dataclass(frozen=True, eq=False)
class TimeEffects:
    """For each covariate column, its basis in t, or None if its coefficient is constant."""

    bases: tuple[Design | None, ...]

    @property
    def source(self) -> list[int]:
        """The covariate column behind each coefficient."""
        return [i for i, basis in enumerate(self.bases) for _ in (basis.columns if basis else [None])]

    def names(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        """Name the coefficients; a basis's intercept takes the column's own name."""
        return tuple(
            column if part == "Intercept" else f"{column}:{part}"
            for column, basis in zip(columns, self.bases, strict=True)
            for part in (basis.columns if basis else ["Intercept"])
        )

    def at(self, times: Array) -> Array:
        """Return each coefficient's multiplier at each time."""
        table = Table({"t": times})
        values = {basis: basis.matrix({"t": table["t"]}, table.index) for basis in dict.fromkeys(self.bases) if basis}
        return np.hstack([values[basis] if basis else np.ones((len(times), 1)) for basis in self.bases])


def fit_basis(text: str, event_times: Array, scope: Mapping[str, Any]) -> Design:
    """Learn a patsy right side in t from the event times, which place a spline's knots."""
    # A vector of the caller's, such as knots, is never a column here, whatever its length.
    formula, table = Formula(text, Table({"t": np.empty(0)}), scope), Table({"t": event_times})
    try:
        terms, intercept = formula.terms()
        if formula.left or not (terms or intercept):
            raise ValueError("It must be the right side of a formula, such as 'np.log(t)'.")
        return fit_design([[]] * intercept + terms, {"t": table["t"]}, table.index, True, len(event_times))[0]
    except ValueError as error:
        raise ValueError(f"The basis {text!r} cannot be used at the event times t. {error}") from error
