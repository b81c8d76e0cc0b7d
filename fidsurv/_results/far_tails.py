"""Far tails are worked out from the rows when first needed, and kept in the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from fidsurv._inference.confidence import LOWER, UPPER, ConfidenceDistribution
from fidsurv._inference.distribution import Empirical
from fidsurv._inference.far.extended import Extended
from fidsurv._inference.far.table import NO_TAIL, RULES, FarTail, TailFinder
from fidsurv._inference.fit import Finding, Fit, unit_contrast
from fidsurv._inference.intervals import INTERVAL_RULES, IntervalRule
from fidsurv._inference.problem import FiducialProblem, numerical_work
from fidsurv._inputs.analysis import Analysis
from fidsurv._results.row_cache import RowCache
from fidsurv._types import Array

_FINDING = "far tail"


class _Results(Protocol):
    """The part of the results that is used here."""

    _fit: Fit
    _row_cache: RowCache

    @property
    def _analysis(self) -> Analysis: ...


def _far_tail(results: _Results, contrast: Array, side: int) -> FarTail:
    """Return the upper tail of ``side * contrast``. Once the rows are gone, only those that were kept are known."""
    unit, factor = unit_contrast(side * contrast)
    fit, analysis, cache, direction = results._fit, results._analysis, results._row_cache, unit * np.sign(factor)
    table = fit.finding(_FINDING, direction)
    if table is None:
        if analysis.kept_rows is None:
            return NO_TAIL
        data, names = analysis.rows.data, analysis.spec.names
        with numerical_work(data, names):
            if cache.tail_finder is None:
                cache.tail_finder = TailFinder(FiducialProblem(data, analysis.model, names, fit.options.standardize))
            table = cache.tail_finder(fit.law.draws, direction)
        results._fit = replace(fit, findings=(*fit.findings, Finding(_FINDING, direction, table)))
    return replace(table, values=table.values * abs(factor))


@dataclass(frozen=True, eq=False)
class _Tables:
    """A contrast's tables by side. A pickle holds the tables themselves, and so none of the rows."""

    results: _Results
    contrast: Array

    def __call__(self, side: int) -> FarTail:
        return _far_tail(self.results, self.contrast, side)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, ({side: self(side) for side in (LOWER, UPPER)}, "__getitem__")


def distribution(results: _Results, rule: IntervalRule, contrast: Array) -> ConfidenceDistribution:
    """Return a rule's distribution, carried on into its far tails if it counts draws or ends."""
    fit, name = results._fit, next((name for name in RULES if INTERVAL_RULES[name] is rule), None)
    found = rule.distribution(fit, contrast)
    if fit.far_tails and name and isinstance(found, Empirical) and fit.parameters.scales(contrast[None])[0]:
        return Extended(found, name, _Tables(results, contrast))
    return found


def keep_far_tails(results: _Results) -> None:
    """Find both tails of every coefficient, so that no p-value of one changes when the rows are removed."""
    fit = results._fit
    if fit.far_tails:
        for row in fit.identity[fit.parameters.estimable & (fit.parameters.scales(fit.identity) > 0)]:
            for side in (LOWER, UPPER):
                _far_tail(results, row, side)
