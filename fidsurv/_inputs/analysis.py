"""The record of one model and its data, split so that the patient-level part can be removed."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fidsurv._inputs.constraints import Vocabulary
from fidsurv._inputs.design import Design
from fidsurv._inputs.effects import TimeEffects
from fidsurv._inputs.expression import Expression
from fidsurv._models.base import RiskModel
from fidsurv._types import Array, Index, SurvivalData


@dataclass(frozen=True, eq=False)
class Specification:
    """How the user's columns become coefficients.

    Attributes
    ----------
    columns
        The covariate columns, before any basis in time.
    given
        Which of status, entry, start, strata and offset the model has.
    sources
        The expressions behind the time, start, strata and offset, where new data can supply them.
    doubts
        What the data were warned about.
    ones_outside
        For the additive model, whether a row of ones, at which it is normalised, lies outside the data's convex hull.
    """

    formula: str | None
    response: str
    design: Design | None
    columns: tuple[str, ...]
    given: tuple[str, ...]
    sources: dict[str, tuple[Expression, ...]]
    ties: str
    missing: str
    time_unit: str | None
    doubts: tuple[str, ...]
    effects: TimeEffects | None = None
    additive: bool = False
    ones_outside: bool = False

    @property
    def weighted_columns(self) -> tuple[str, ...]:
        """The columns that have coefficients: the additive model adds its intercept."""
        return ("Intercept",) * self.additive + self.columns

    @property
    def names(self) -> tuple[str, ...]:
        """Names of the coefficients."""
        return self.columns if self.effects is None else self.effects.names(self.weighted_columns)

    @property
    def varies_with_time(self) -> bool:
        """Whether any coefficient does."""
        return self.effects is not None and any(basis is not None and basis.factors for basis in self.effects.bases)

    @property
    def source(self) -> Index:
        """For each coefficient, its place in `weighted_columns`."""
        return np.arange(len(self.columns)) if self.effects is None else np.array(self.effects.source)

    def column_vocabulary(self) -> Vocabulary:
        """Return the names of `weighted_columns`, and the columns of each term."""
        terms = {name: [i] for i, name in enumerate(self.weighted_columns)}
        if self.design is not None:
            places = np.arange(len(self.columns)) + self.additive
            slices = self.design.info().term_name_slices
            terms = {"Intercept": [0]} if self.additive else {}
            terms |= {name: places[part].tolist() for name, part in slices.items() if part.stop > part.start}
        return Vocabulary(self.weighted_columns, terms)

    def vocabulary(self) -> Vocabulary:
        """Return the names of the coefficients, and the coefficients of each term."""
        terms = self.column_vocabulary().terms
        return Vocabulary(
            self.names, {name: np.flatnonzero(np.isin(self.source, at)).tolist() for name, at in terms.items()}
        )

    def expanded(self, covariates: Array) -> Array:
        """Return a column per coefficient. Weights that sum to 1 make the additive risk 1 + (x - 1)'b."""
        if self.additive:
            covariates = np.column_stack([np.zeros(len(covariates)), covariates - 1])
        return covariates if self.effects is None else covariates[:, self.source]


@dataclass(frozen=True, eq=False)
class PatientRows:
    """Everything that is held about individual rows."""

    data: SurvivalData
    covariates: Array
    index: pd.Index
    strata: tuple[Hashable, ...]


@dataclass(frozen=True)
class Counts:
    """What the summary says about the rows."""

    rows: int
    events: int
    dropped: int
    late: int
    strata: int
    eventless_strata: int
    rank: int

    @classmethod
    def of(cls, data: SurvivalData, dropped: int) -> Counts:
        """Count some data."""
        strata, size = len(np.unique(data.stratum)), np.abs(data.x).max(axis=0)
        eventless = strata - len(np.unique(data.stratum[data.status]))
        rank = int(np.linalg.matrix_rank(data.x / np.where(size > 0, size, 1)))
        return cls(
            len(data.time), int(data.status.sum()), dropped, int((data.start > 0).sum()), strata, eventless, rank
        )


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model, ready to fit. `kept_rows` is None after `remove_data`."""

    spec: Specification
    model: RiskModel
    counts: Counts
    kept_rows: PatientRows | None

    @property
    def rows(self) -> PatientRows:
        """The rows, or an error that says they were removed."""
        if self.kept_rows is None:
            raise ValueError(
                "This needs the patient-level rows, which remove_data() has removed. Without them there are no "
                "residuals, baseline hazard, survival predictions, new draws, or mid or conservative limits of new "
                "contrasts. Fit the model again from the data."
            )
        return self.kept_rows

    def take(self, rows: Index, dropped: int) -> Analysis:
        """Keep some rows, coded as all were."""
        whole = self.rows.data
        parts = {name: getattr(whole, name)[rows] for name in ("time", "status", "x", "offset", "start", "stratum")}
        data = replace(whole, **parts)
        if whole.basis is not None:
            data = replace(data, basis=whole.basis[np.searchsorted(whole.event_times, data.event_times)])
        kept = PatientRows(data, self.rows.covariates[rows], self.rows.index[rows], self.rows.strata)
        return Analysis(self.spec, self.model, Counts.of(data, dropped), kept)
