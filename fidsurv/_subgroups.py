"""One fit for each subgroup, coded alike and run through joblib."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fidsurv._exceptions import DataWarning, FidsurvWarning, SolverError, warn
from fidsurv._inference.fit import FitOptions
from fidsurv._inputs.analysis import Analysis
from fidsurv._inputs.assembly import assemble
from fidsurv._inputs.columns import normalised, plain
from fidsurv._inputs.design import as_column
from fidsurv._inputs.expression import caller_scope, unboxed
from fidsurv._inputs.options import read_options, refuse_fit_keywords
from fidsurv._inputs.reading import complete_rows, read_argument, read_formula, strata_of
from fidsurv._inputs.table import Table, listed
from fidsurv._inputs.text import doubts_about_levels
from fidsurv._model import FIT_DEFAULTS, MODEL_DEFAULTS, FiducialResults, PHRegFiducial
from fidsurv._models.base import Scale
from fidsurv._results import drawing
from fidsurv._results.notes import cautions
from fidsurv._types import Index


@dataclass(frozen=True)
class _Outcome:
    """A subgroup's counts, and its results or the reason for having none."""

    rows: int
    events: int
    results: FiducialResults | None = None
    reason: str = ""


def _fit_one(model: PHRegFiducial, options: FitOptions) -> _Outcome:
    counts = model._analysis.counts
    try:
        return _Outcome(counts.rows, counts.events, model._results(options, labelled=True, quiet=True))
    except (ValueError, SolverError) as error:
        return _Outcome(counts.rows, counts.events, reason=str(error))


def _shifted_references(results: FiducialResults) -> dict[str, str]:
    """Name coefficients that mean something else here than elsewhere, because part of their term is missing."""
    analysis, fit, found = results._analysis, results._fit, dict[str, str]()
    aliased = ~fit.parameters.estimable & ~fit.parameters.constant
    for term, places in analysis.spec.vocabulary().terms.items():
        if len(places) > 1 and aliased[places].any():
            note = f"Not comparable with other subgroups: {term} lacks its reference level here, or is aliased."
            found |= {analysis.spec.names[i]: note for i in places}
    return found


class SubgroupResults:
    """The fits of `fit_subgroups`. ``results[label]`` is one subgroup's `FiducialResults`.

    Attributes
    ----------
    results : dict
        The results of each subgroup that could be fitted, by label; a tuple if `by` is a list.
    failures : dict
        The reason for each that could not.
    """

    def __init__(self, by: list[str], outcomes: dict[Hashable, _Outcome], names: tuple[str, ...], kind: Scale) -> None:
        self._by, self._outcomes, self._names, self._scale = by, outcomes, names, kind
        self.results = {label: outcome.results for label, outcome in outcomes.items() if outcome.results is not None}
        self.failures = {label: outcome.reason for label, outcome in outcomes.items() if outcome.results is None}

    def __getitem__(self, label: Hashable) -> FiducialResults:
        if label in self.failures:
            raise ValueError(f"The subgroup {label!r} could not be fitted. {self.failures[label]}")
        return self.results[label]

    def _tables(self, alpha: float) -> pd.DataFrame:
        ratios = ["hr", "hr_lower", "hr_upper"] if self._scale.ratio else []
        tables = []
        for outcome in self._outcomes.values():
            if (results := outcome.results) is None:
                table = pd.DataFrame(np.nan, list(self._names), ["coef", "se", "lower", "upper", *ratios, "p"])
                notes = dict.fromkeys(self._names, outcome.reason)
            else:
                table, shifted = results.summary_frame(alpha), _shifted_references(results)
                table.loc[list(shifted)] = np.nan
                notes = {name: f"Separation: the MLE is {way}." for name, way in results.separation.items()}
                notes |= dict.fromkeys(
                    table.index[~results._fit.parameters.estimable], "Not estimable in this subgroup."
                )
                general = [text for text, _ in cautions(results._analysis, results._fit)]
                notes = {name: " ".join([notes.get(name, ""), *general]).strip() for name in self._names} | shifted
            table = table.assign(note=pd.Series(notes)).rename_axis("term").reset_index()
            table.insert(1, "rows", outcome.rows)
            table.insert(2, "events", outcome.events)
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each subgroup and coefficient.

        The columns are those of `by`, then `term, rows, events`, those of `FiducialResults.summary_frame`, and a
        `note`, which gives the reason for any NaN.
        """
        table = self._tables(alpha)
        labels = [label if len(self._by) > 1 else (label,) for label in self._outcomes for _ in self._names]
        by = [f"{name} (subgroup)" if name in table else name for name in self._by]
        return pd.concat([pd.DataFrame(labels, columns=by), table], axis=1)

    def plot(self, term: str | None = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw a forest plot of one coefficient, or of all, across the subgroups, and return the axes."""
        table = self._tables(alpha)
        groups = [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in self._outcomes]
        table["label"] = np.repeat(groups, len(self._names))
        if term is not None and term not in self._names:
            raise ValueError(f"The model has no coefficient {term!r}. Choose one of {listed(self._names)}.")
        table = table if term is None else table[table["term"] == term]
        labels = [
            f"{row.label}{f': {row.term}' * (table['term'].nunique() > 1)} ({row.events}/{row.rows})"
            for row in table.itertuples()
        ]
        ax = drawing.forest(ax, table, labels, self._scale, alpha)
        ax.set_title(
            f"{term or ', '.join(self._names[:1] * (len(self._names) == 1)) or 'Effects'} by subgroup (events/rows)",
            parse_math=False,
        )
        return ax

    def __repr__(self) -> str:
        return self.summary_frame().to_string(max_colwidth=60)

    def _repr_html_(self) -> str:
        return str(self.summary_frame().to_html(classes="tex2jax_ignore mathjax_ignore"))


def _stream(entropy: int, label: Hashable) -> int:
    """Seed a subgroup from its label, so that its numbers do not depend on which others there are."""
    parts = label if isinstance(label, tuple) else (label,)
    key = [float(part) if isinstance(part, int) else part for part in map(plain, parts)]
    return int.from_bytes(hashlib.sha256(repr((entropy, key)).encode()).digest()[:8], "big") // 2


def _groups(
    by: Any, table: Table, rows: Index, scope: Any, missing: str
) -> tuple[list[str], Index, tuple[Hashable, ...]]:
    """Return the names in `by`, each row's subgroup (-1 for none), and the labels."""
    parts = read_argument("by", by, table, scope)
    names = [name for part in parts for name in part.columns]
    rows, unlabelled = complete_rows(table, names, rows, None if missing == "drop" else "Fill in or remove those rows.")
    columns = {name: normalised(table[name].iloc[rows]) for name in names}
    doubts = [doubt for column in columns.values() for doubt in doubts_about_levels(column)]
    if len(unlabelled):
        doubts.append(f"{len(unlabelled)} rows have no value of {listed(names)}, and are in no subgroup.")
    if doubts:
        warn(" ".join(doubts), DataWarning)
    codes = np.full(len(table), -1)
    codes[rows], labels = strata_of(
        [as_column(unboxed(p.fitted(columns)[1]), p.text, table.index[rows]) for p in parts]
    )
    return [part.text for part in parts], codes, labels


def _warn_once(found: SubgroupResults) -> None:
    troubled: dict[tuple[str, type[FidsurvWarning]], dict[Hashable, str]] = {}
    if found.failures:
        troubled["could not be fitted", DataWarning] = found.failures
    for label, results in found.results.items():
        for message, category in cautions(results._analysis, results._fit):
            troubled.setdefault(("have a note", category), {})[label] = message
    for (fault, category), messages in troubled.items():
        warn(f"The subgroups {listed(messages)} {fault}. For the first: {next(iter(messages.values()))}", category)


def fit_subgroups(
    formula: str, data: Any, by: Any, status: Any = None, *, n_jobs: int | None = None, **options: Any
) -> SubgroupResults:
    """Fit one model in each subgroup. One that cannot be fitted keeps its row, with the reason.

    Factors, splines and centring are learnt once, from all rows, so a coefficient means the same throughout.

    Parameters
    ----------
    formula, data, status
        As for `phreg_fiducial`.
    by : str, list or array_like
        The column, columns or expression that defines the subgroups.
    n_jobs : int, optional
        Subgroups fitted at once by joblib, whose `parallel_config` applies. It changes no number.
    **options
        Any other argument of `phreg_fiducial`. Each subgroup has its own stream, from `seed` and its label.

    Returns
    -------
    SubgroupResults
    """
    from joblib import Parallel, delayed

    fit_options = {name: value for name, value in options.items() if name not in MODEL_DEFAULTS}
    refuse_fit_keywords(fit_options, MODEL_DEFAULTS)
    arguments, table = MODEL_DEFAULTS | options | {"status": status}, Table(data)
    scope = caller_scope(arguments["eval_env"])
    frame = read_formula(formula, table, arguments, scope)
    whole = assemble(frame, arguments, scope)
    schedule = read_options(FIT_DEFAULTS | {"progress": False} | fit_options, len(whole.spec.names))
    names, codes, labels = _groups(by, table, np.union1d(frame.kept, frame.dropped), scope, whole.spec.missing)

    outcomes: dict[Hashable, _Outcome] = {}
    studies: dict[Hashable, Analysis] = {}
    for code, label in enumerate(labels):
        rows = np.flatnonzero(codes[frame.kept] == code)
        outcomes[label] = _Outcome(len(rows), 0, reason="There are no events." if len(rows) else "No row is complete.")
        if whole.rows.data.status[rows].any():
            studies[label] = whole.take(rows, int(np.sum(codes[frame.dropped] == code)))
    tasks = (
        delayed(_fit_one)(
            PHRegFiducial._from_analysis(analysis), replace(schedule, entropy=_stream(schedule.entropy, label))
        )
        for label, analysis in studies.items()
    )
    outcomes.update(zip(studies, Parallel(n_jobs=n_jobs)(tasks), strict=True))
    found = SubgroupResults(names, outcomes, whole.spec.names, whole.model.scale)
    _warn_once(found)
    return found
