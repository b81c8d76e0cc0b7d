"""The table of a paper: a row for each level, with its counts, its ratio to the reference level, and p-values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fidsurv._inference.confidence import ConfidenceDistribution, Figure, check_level, p_value
from fidsurv._inputs.analysis import Analysis
from fidsurv._results.contrasts import limit_values
from fidsurv._results.export import PaperTable
from fidsurv._results.fitted import Fitted
from fidsurv._results.joint_tests import joint_test
from fidsurv._results.terms import Labels, Line, Section, Variables, counted, sections
from fidsurv._results.wording import NOT_ESTIMABLE, Measure, p_text
from fidsurv._types import Array


class Effect(NamedTuple):
    """A coefficient's estimate and two limits, or a `remark` that stands in their place, and its p-value."""

    coefficients: Array | None = None
    remark: str = ""
    p: Figure | None = None

    @classmethod
    def of(cls, results: Fitted, contrast: Array, estimate: float, law: ConfidenceDistribution, alpha: float) -> Effect:
        """Read a contrast's limits and p-value. One that the constraints fix has no p-value."""
        values, parameters = np.append(estimate, limit_values([law], alpha)), results._fit.parameters
        fixed = parameters.is_estimable(contrast[None])[0] and not parameters.scales(contrast[None])[0]
        return cls(values, "fixed") if fixed else cls(values, p=p_value(law))

    def text(self, measure: Measure, digits: int) -> str:
        """Return the interval, or the remark."""
        if self.coefficients is None:
            return self.remark
        text = measure.interval_text(self.coefficients, digits)
        return f"{text.partition(' ')[0]} ({self.remark})" if self.remark else text


class Finding(NamedTuple):
    """The effect of each line of a section, and the test of all of them if that differs from the test of one."""

    effects: list[Effect]
    overall: Figure | None = None


class Report(NamedTuple):
    """What a table or a forest plot lists. `counts` are the rows and events of each line, where they are known."""

    sections: list[Section]
    counts: list[list[tuple[int, int] | None]]
    measure: Measure

    @classmethod
    def of(cls, analysis: Analysis, labels: Labels | None) -> Report:
        """List a model's terms."""
        variables, model, formula = Variables(analysis), analysis.model, analysis.spec.formula
        found = sections(variables, labels or {}, formula and formula.partition("~")[2])
        if not found:
            raise ValueError("The model has no covariate, so there is no effect to report. Use predict_survival.")
        # Under another link than exp, only a change from a row of zeros has a ratio that its coefficient gives.
        from_zero = all(
            len(block.factors) == 1 and (coding is None or not coding[variables.reference(block.factors[0])].any())
            for block in variables.blocks
            for coding in block.codings
        )
        measure = Measure(model.scale, model.scale.ratio is not None and (model.log_linear or from_zero))

        def count(line: Line) -> tuple[int, int] | None:
            if not line.cell:
                return analysis.counts.rows, analysis.counts.events
            members = variables.members(line.cell)
            return None if members is None else counted(analysis, members)

        suffix = f", ratio of {measure.short}s" * measure.is_ratio
        named = [part._replace(variable=part.variable + suffix * part.is_interaction) for part in found]
        return cls(named, [list(map(count, part.lines)) for part in found], measure)

    def frame(self) -> PaperTable:
        """Return the labels, as an index, and the counts."""
        labels = [(part.variable, line.level) for part in self.sections for line in part.lines]
        cells = [["", ""] if pair is None else list(map(str, pair)) for pairs in self.counts for pair in pairs]
        index = pd.MultiIndex.from_tuples(labels, names=["variable", "level"])
        return PaperTable(cells, index, ["rows", self.measure.events])

    def columns(self, findings: Sequence[Finding], alpha: float, digits: int) -> dict[str, list[str]]:
        """Return the text of the estimates and the p-values."""
        effects = [effect for finding in findings for effect in finding.effects]
        overall = [p_text(one.overall) * (i == 0) for one in findings for i in range(len(one.effects))]
        columns = {self.measure.heading(alpha): [effect.text(self.measure, digits) for effect in effects]}
        columns["p"] = [p_text(effect.p) for effect in effects]
        return columns | ({"p (overall)": overall} if any(overall) else {})


def _coefficient_rows(analysis: Analysis, contrasts: Array) -> tuple[Array, bool]:
    """Turn contrasts of the covariate columns into those of the coefficients, and tell if they change with time."""
    spec = analysis.spec
    if spec.effects is None or not len(contrasts):
        return contrasts, False
    weights = np.pad(contrasts, [(0, 0), (int(spec.additive), 0)])
    bases = [spec.effects.bases[i] for i in np.flatnonzero(weights.any(axis=0))]
    # The effect is 0 at all times when the weight of each function of time is.
    parts = np.array([part for basis in spec.effects.bases for part in (basis.columns if basis else ["Intercept"])])
    rows = np.vstack([weights[:, spec.source] * (parts == part) for part in dict.fromkeys(parts)])
    return rows[rows.any(axis=1)], any(basis is not None and basis.factors for basis in bases)


def _test(results: Fitted, rows: Array) -> Figure:
    return joint_test(results, rows, np.zeros(len(rows))).p


def findings_of(results: Fitted, parts: Sequence[Section], alpha: float) -> list[Finding]:
    """Estimate and test each line of some sections."""
    check_level("two-sided", alpha)
    lines = [[_coefficient_rows(results._analysis, line.contrasts) for line in part.lines] for part in parts]
    singles = [rows for section in lines for rows, varies in section if len(rows) == 1 and not varies]
    estimates: Iterator[Effect] = iter(())
    if singles:
        contrasts = np.vstack(singles)
        found = zip(contrasts, results._estimates(contrasts)[0], results._distributions(contrasts), strict=True)
        estimates = (Effect.of(results, *parts, alpha) for parts in found)

    def effect(rows: Array, varies: bool) -> Effect:
        if len(rows) == 1 and not varies:
            return next(estimates)
        if not len(rows):
            return Effect(remark="Reference")
        p = _test(results, rows)
        return Effect(remark=NOT_ESTIMABLE if np.isnan(p.value) else "Varies with time" * varies, p=p)

    findings = []
    for section in lines:
        tested = [rows for rows, _ in section if len(rows)]
        free = len(tested) > 1 and results._fit.parameters.scales(np.vstack(tested)).any()
        overall = _test(results, np.vstack(tested)) if free else None
        findings.append(Finding([effect(*line) for line in section], overall))
    return findings


def table(results: Fitted, alpha: float = 0.05, digits: int = 2, *, labels: Labels | None = None) -> pd.DataFrame:
    """Return the table for a paper, as text: a row for each level, reference levels included.

    Each level is compared with its reference, whatever the coding. A variable that is part of an interaction says
    where the others are held. A spline, or an effect that changes with time, has a p-value but no single ratio.

    Parameters
    ----------
    alpha : float
        One less the confidence level.
    digits : int
        Decimals. More are shown where a number would round to 0, or two limits to the same.
    labels : dict, optional
        Other names for variables and levels, as in ``{"age": "Age (years)", ("treated", 1): "Vaccine"}``.

    Returns
    -------
    DataFrame
        Indexed by `variable` and `level`, with `rows`, `events`, ``"HR (95% CI)"``, `p` and, if a variable has
        several effects, ``"p (overall)"``. The heading follows the model: an odds ratio for matched sets, and the
        coefficient where there is no ratio. `to_html`, `to_latex` and `to_excel` keep the labels as text.
    """
    report = Report.of(results._analysis, labels)
    return report.frame().assign(**report.columns(findings_of(results, report.sections, alpha), alpha, digits))
