"""What `fit_subgroups` returns."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fidsurv._inference.calibration.joint import JointTest
from fidsurv._inputs.analysis import Analysis
from fidsurv._model import FiducialResults
from fidsurv._results.cautions import cautions
from fidsurv._results.drawing import WRAP
from fidsurv._results.export import PaperTable
from fidsurv._results.forest import Row, forest
from fidsurv._results.tables import Effect
from fidsurv._results.terms import Labels, Variables, counted, level_text, sections
from fidsurv._results.wording import NOT_ESTIMABLE, Measure, p_text
from fidsurv._subgroups.interaction import interaction_test, untested
from fidsurv._types import Index, Mask

OVERALL = "Overall"
_P_INTERACTION = "p (interaction)"


class Subgroup(NamedTuple):
    """The `levels` of the columns `by`, which are empty for all rows; its `rows` in the whole; and how its fit went."""

    by: tuple[str, ...]
    levels: tuple[Hashable, ...]
    rows: Index
    results: FiducialResults | None = None
    reason: str = ""

    def faults(self, width: int) -> list[str]:
        """For each coefficient, why it has no value that means what it does in the other subgroups; or ""."""
        if self.results is None:
            return [self.reason] * width
        analysis, fit = self.results._analysis, self.results._fit
        own, meant = fit.parameters.estimable, fit.parameters.is_estimable(fit.identity)
        # Only the exponential link lets the baseline absorb a constant without a change in the other coefficients.
        if not analysis.model.log_linear and analysis.kept_rows and analysis.rows.data.x[:, ~own].any():
            meant = np.zeros(width, dtype=bool)
        other = (
            "Not comparable with other subgroups: a reference level or a combination of levels is missing here, or "
            "columns are aliased, so this coefficient would mean something else."
        )
        return [
            "" if ok else other if fitted else "Not estimable in this subgroup."
            for ok, fitted in zip(meant, own, strict=True)
        ]


class _Arms(NamedTuple):
    """The variable, and the names and rows of the level that a coefficient compares, and of its reference."""

    variable: str
    levels: list[str]
    captions: list[str]
    members: tuple[Mask, Mask]


def _arms(whole: Analysis, labels: Labels) -> dict[int, _Arms]:
    """Find the coefficients that compare one level with another."""
    variables, spec, found = Variables(whole), whole.spec, dict[int, _Arms]()
    for variable, line in ((part.variable, line) for part in sections(variables, labels) for line in part.lines):
        if len(line.cell) == 1 == len(line.contrasts) == np.count_nonzero(line.contrasts) == line.contrasts.sum():
            ((i, code),) = line.cell.items()
            codes, column = (code, variables.reference(i)), int(line.contrasts.argmax())
            one, other = (variables.members({i: k}) for k in codes)
            if one is None or other is None or whole.rows.covariates[one, column].min() != 1:
                continue
            levels, captions = ([name(i, k, labels) for k in codes] for name in (variables.level, variables.caption))
            found |= dict.fromkeys(
                np.flatnonzero(spec.source == column + spec.additive), _Arms(variable, levels, captions, (one, other))
            )
    return found


class SubgroupResults:
    """The fits of `fit_subgroups`. ``results[label]`` is one subgroup's `FiducialResults`.

    Attributes
    ----------
    results : dict
        The results of each subgroup that could be fitted, by label: a tuple if `by` is a list. With ``cross=False``
        the labels are "Overall" and pairs (column, level).
    failures : dict
        The reason for each that could not.
    """

    def __init__(self, whole: Analysis, groups: dict[Hashable, Subgroup], cross: bool, entropy: int) -> None:
        self._whole, self._groups, self._cross, self._entropy = whole, list(groups.values()), cross, entropy
        self._names, self._tests = whole.spec.names, dict[tuple[tuple[str, ...], int], JointTest]()
        self._measure = Measure(
            whole.model.scale, whole.model.scale.ratio is not None and not whole.spec.varies_with_time
        )
        self.results = {label: group.results for label, group in groups.items() if group.results is not None}
        self.failures = {label: group.reason for label, group in groups.items() if group.results is None}

    def __getitem__(self, label: Hashable) -> FiducialResults:
        if label in self.failures:
            raise ValueError(f"The subgroup {label!r} could not be fitted. {self.failures[label]}")
        return self.results[label]

    def _interaction(self, by: tuple[str, ...], coefficient: int) -> JointTest:
        if not by:
            return untested("")
        if (by, coefficient) not in self._tests:
            rows = [g.rows for g in self._groups if g.by == by and not g.faults(len(self._names))[coefficient]]
            self._tests[by, coefficient] = interaction_test(self._whole, rows, coefficient, self._entropy)
        return self._tests[by, coefficient]

    def _counts(self, group: Subgroup, arms: _Arms) -> list[tuple[int, int]]:
        return [counted(self._whole, group.rows[members[group.rows]]) for members in arms.members]

    def _estimates(self, group: Subgroup, alpha: float) -> pd.DataFrame:
        faults = pd.Series(group.faults(len(self._names)), self._names)
        if (results := group.results) is None:
            ratios = ["hr", "hr_lower", "hr_upper"] * (self._whole.model.scale.ratio is not None)
            return pd.DataFrame(np.nan, faults.index, ["coef", "se", "lower", "upper", *ratios, "p"]).assign(
                note=faults
            )
        separated = {name: [f"Separation: the MLE is {way}."] for name, way in results.separation.items()}
        general = [text for text, _ in cautions(results._analysis, results._fit)]
        notes = [fault or " ".join(separated.get(name, []) + general) for name, fault in faults.items()]
        return results.summary_frame(alpha).mask(faults != "", axis=0).assign(note=notes)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each subgroup and coefficient.

        The columns are those of `by`, then `term, rows, events`, those of `FiducialResults.summary_frame`, and a
        `note`, which gives the reason for any NaN. With ``cross=False`` the first two are `by` and `subgroup`, and
        there are five more: `rows_level, events_level, rows_reference, events_reference` for a coefficient that
        compares two levels, and `p_interaction`.
        """
        tables, arms, places = [], {} if self._cross else _arms(self._whole, {}), range(len(self._names))
        for group in self._groups:
            table = self._estimates(group, alpha).rename_axis("term").reset_index()
            counts = pd.DataFrame([counted(self._whole, group.rows)] * len(table), columns=["rows", "events"])
            notes, names, levels = (
                table.pop("note"),
                [f"{name} (subgroup)" if name in [*table, *counts, "note"] else name for name in group.by],
                group.levels,
            )
            if not self._cross:
                by_arm = [np.ravel(self._counts(group, arms[i])) if i in arms else [None] * 4 for i in places]
                counts[["rows_level", "events_level", "rows_reference", "events_reference"]] = pd.DataFrame(
                    by_arm, dtype="Int64"
                )
                tests = [self._interaction(group.by, i) for i in places]
                table["p_interaction"] = [test.p.value for test in tests]
                reasons = [f" Test of interaction, {t.method}." * bool(t.method and np.isnan(t.p.value)) for t in tests]
                notes, names = (notes + reasons).str.strip(), ["by", "subgroup"]
                levels = (*group.by, *levels) or (OVERALL, "")
            labels = pd.DataFrame([levels] * len(table), columns=names)
            tables.append(pd.concat([labels, table.pop("term"), counts, table, notes], axis=1))
        return pd.concat(tables, ignore_index=True)

    def _effect(self, group: Subgroup, i: int, alpha: float) -> Effect:
        if group.results is None or group.faults(len(self._names))[i]:
            return Effect(remark=NOT_ESTIMABLE if counted(self._whole, group.rows)[1] else f"No {self._measure.events}")
        fit = group.results._fit
        return Effect.of(
            group.results, fit.identity[i], fit.estimates[i].value, group.results._distributions()[i], alpha
        )

    def _rows(self, term: str | None, alpha: float, digits: int, labels: Labels) -> Iterator[tuple[str, str, Row]]:
        """Yield each row of text, after its coefficient and the name of the columns that define its subgroup."""
        chosen: Sequence[int] = range(len(self._names)) if term is None else self._whole.spec.vocabulary().select(term)
        arms, measure = _arms(self._whole, labels), self._measure
        by_arm, ratio = all(i in arms for i in chosen), f"{measure.events}/rows"
        for i in chosen:
            title = labels.get(self._names[i], self._names[i])
            if i in arms and self._whole.spec.effects is None:
                title = f"{arms[i].variable}: {' vs '.join(arms[i].levels)}"
            for group in self._groups:
                effect, headings, counts = self._effect(group, i, alpha), [ratio], [counted(self._whole, group.rows)]
                if by_arm:
                    names = arms[i].captions if len(chosen) == 1 else ["Level", "Reference"]
                    headings, counts = [f"{name} ({ratio})" for name in names], self._counts(group, arms[i])
                cells = {name: f"{events}/{rows}" for name, (rows, events) in zip(headings, counts, strict=True)}
                cells |= {measure.heading(alpha): effect.text(measure, digits), "p": p_text(effect.p)}
                if not self._cross:
                    cells[_P_INTERACTION] = p_text(self._interaction(group.by, i).p)
                level = ", ".join(level_text(*pair, labels) for pair in zip(group.by, group.levels, strict=True))
                by = ", ".join(labels.get(name, name) for name in group.by) or OVERALL
                yield title, by, Row(level, False, cells, effect.coefficients)

    def table(
        self, term: str | None = None, alpha: float = 0.05, digits: int = 2, *, labels: Labels | None = None
    ) -> pd.DataFrame:
        """Return the table for a paper, as text: for each subgroup its events by arm, its ratio and its p-value.

        Parameters
        ----------
        term : str, optional
            A coefficient, or a term for all of its own; by default every coefficient.
        alpha, digits, labels
            As for `FiducialResults.table`.

        Returns
        -------
        DataFrame
            Indexed by `by` and `subgroup`, and first by `term` if there are several. With ``cross=False``, the first
            row of each column's subgroups has the p-value of the test of interaction.
        """
        terms, by, rows = zip(*self._rows(term, alpha, digits, labels or {}), strict=True)
        index = pd.MultiIndex.from_arrays([terms, by, [row.label for row in rows]], names=["term", "by", "subgroup"])
        table = PaperTable([row.cells for row in rows], index)
        if not self._cross:
            table.loc[index.droplevel("subgroup").duplicated(), _P_INTERACTION] = ""
        return table if len(set(terms)) > 1 else table.droplevel("term")

    def plot(
        self,
        term: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        digits: int = 2,
        labels: Labels | None = None,
    ) -> Any:
        """Draw a forest plot of `table`: the events by arm, the intervals, and their numbers.

        With ``cross=False`` this is the figure of a trial: an overall row, then each column's subgroups under its
        test of interaction, which stands in for the subgroups' own p-values. An arrow marks an open end.

        Parameters
        ----------
        term : str, optional
            A coefficient, or a term for all of its own; by default every coefficient.
        alpha : float
            One less the confidence level.
        ax : matplotlib Axes, optional
            The text lies outside the axes, so give their figure ``layout="constrained"`` and room to spare.
        digits, labels
            As for `FiducialResults.table`.

        Returns
        -------
        matplotlib Axes
        """
        found, rows, last = list(self._rows(term, alpha, digits, labels or {})), [], None
        several = len({name for name, _, _ in found}) > 1
        for name, by, row in found:
            heading = f"{name}, {by if by == OVERALL else 'by ' + by}" if several else by
            if self._cross and not several:
                row = row._replace(label=f"{by} = {row.label}")
            elif by == OVERALL and not row.label:
                row = row._replace(label=heading, leads=True)
            elif (name, by) != last:
                rows.append(Row(heading, True, {_P_INTERACTION: row.cells.get(_P_INTERACTION, "")}))
            rows.append(row._replace(cells=row.cells | {_P_INTERACTION: ""}))
            last = name, by
        columns = list(found[0][2].cells)
        place = columns.index(self._measure.heading(alpha))
        ax = forest(ax, rows, columns[:place], [columns[place], columns[-1]], self._measure, alpha)
        if not several:
            ax.set_xlabel(f"{ax.get_xlabel()}\n{textwrap.fill(found[0][0], WRAP)}", parse_math=False)
        return ax

    def __repr__(self) -> str:
        return self.summary_frame().to_string(max_colwidth=60)

    def _repr_html_(self) -> str:
        return str(self.summary_frame().to_html(classes="tex2jax_ignore mathjax_ignore"))
