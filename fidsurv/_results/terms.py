"""A model's terms as a reader knows them: variables and levels, each level a contrast against its reference."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fidsurv._inference.breslow import frequencies
from fidsurv._inputs.analysis import Analysis
from fidsurv._inputs.design import Block, Design, Factor, Term
from fidsurv._inputs.expression import Expression
from fidsurv._types import Array, Index, Mask

Labels = Mapping[Any, str]
Cell = dict[int, int]


class Line(NamedTuple):
    """A level, the `cell` of rows that have it, and its contrasts of the covariate columns.

    A reference level has no contrast, and a spline has several.
    """

    level: str
    cell: Cell
    contrasts: Array


class Section(NamedTuple):
    """A variable, or an interaction of several, with its lines and the data's columns that it reads."""

    variable: str
    lines: list[Line]
    is_interaction: bool
    inputs: frozenset[str]


def level_text(name: str, level: Hashable, labels: Labels) -> str:
    """Return a level as the user labelled it, or as it is written."""
    text = f"{level:.12g}" if isinstance(level, float) else str(level)
    text = ("Yes" if level else "No") if isinstance(level, bool | np.bool_) else text
    return labels.get((name, level), labels.get(text, text) if isinstance(level, str) else text)


def level_caption(name: str, level: Hashable, labels: Labels) -> str:
    """Return a level, after its variable if it is a bare number or truth value."""
    text = level_text(name, level, labels)
    return text if isinstance(level, str) or (name, level) in labels else f"{labels.get(name, name)} = {text}"


def variable_name(factor: Factor) -> str:
    """Return a factor's name without the marks that only the formula needs."""
    expression = factor.expression
    wrapped = re.fullmatch(r"(C|bs|cr|cc)\(_column0(, .*)?\)|center\(_column0\)", expression.code)
    if expression.is_column or (wrapped and len(expression.columns) == 1):
        return expression.columns[0]
    return re.sub(r"^[IC]\(([^,]*)\)$", r"\1", expression.text)


def _is_identity(coding: Array | None) -> bool:
    return coding is not None and np.array_equal(coding, np.eye(len(coding)))


class Variables:
    """The factors of a fit, with each fitted row's value of them, read back from the coded columns.

    Attributes
    ----------
    values
        By the factor's position: codes of its levels, or its numeric columns. One that cannot be read is absent.
    levels
        By position, for each factor with levels, and each number that is only ever 0 or 1.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.design = analysis.spec.design or _plain_design(analysis.spec.columns)
        self.factors, self.blocks = self.design.factors, [block for term in self.design.terms for block in term.blocks]
        ends = np.cumsum([0, *(block.width for block in self.blocks)])
        self.places = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.values = {} if analysis.kept_rows is None else self.read(analysis.rows.covariates)
        self.levels: dict[int, Sequence[Hashable]] = {i: f.levels for i, f in enumerate(self.factors) if f.levels}
        for i, values in self.values.items():
            if self.factors[i].width == 1 and values.any() and not values.all() and np.isin(values, (0, 1)).all():
                self.levels[i] = (0, 1)

    def read(self, covariates: Array) -> dict[int, Any]:
        """Return the `values` of some coded rows."""
        found: dict[int, Any] = {}
        for block, place in zip(self.blocks, self.places, strict=True):
            # In site:arm with a column for every site, the columns of the sites add up to those of the arm.
            own = [k for k, coding in enumerate(block.codings) if not _is_identity(coding)] or [0]
            if len(own) > 1:
                continue
            i, coding = block.factors[own[0]], block.codings[own[0]]
            widths = [
                self.factors[j].width or (0 if c is None else c.shape[1])
                for j, c in zip(block.factors, block.codings, strict=True)
            ]
            cube = covariates[:, place].reshape(len(covariates), *widths, order="F")
            columns = cube.sum(axis=tuple(k + 1 for k in range(len(widths)) if k != own[0]))
            if coding is None:
                found[i] = columns
            elif len(np.unique(coding[seen := np.flatnonzero(self.factors[i].seen or ())], axis=0)) == len(seen):
                found[i] = seen[np.argmax(columns @ coding[seen].T - (coding[seen] ** 2).sum(axis=1) / 2, axis=1)]
        return found

    def recoded(self, covariates: Array, changed: dict[int, Any]) -> Array | None:
        """Return the fitted rows' columns with other values of some factors, or None if that cannot be told."""
        covariates, values = covariates.copy(), self.values | changed
        for block, place in zip(self.blocks, self.places, strict=True):
            if changed.keys() & set(block.factors):
                if not set(block.factors) <= set(values):
                    return None
                part = np.ones((len(covariates), 1))
                for i, coding in zip(block.factors, block.codings, strict=True):
                    columns = values[i] if coding is None else coding[values[i]]
                    part = (columns[:, :, None] * part[:, None, :]).reshape(len(part), -1)
                covariates[:, place] = part
        return covariates

    def members(self, cell: Cell) -> Mask | None:
        """Mark the fitted rows that have some levels, or return None if that cannot be told."""
        if not set(cell) <= set(self.values):
            return None
        return np.logical_and.reduce([self.values[i].ravel() == code for i, code in cell.items()])

    def reference(self, i: int) -> int:
        """Return a factor's reference level: the one that its coding leaves out, or else the first with rows."""
        seen = np.flatnonzero(self.factors[i].seen or (True,))
        for block in self.blocks:
            coding = dict(zip(block.factors, block.codings, strict=True)).get(i)
            if coding is not None and len(blank := seen[~coding[seen].any(axis=1)]):
                return int(blank[0])
        return int(seen[0])

    def _weights(self, i: int, choice: int | None, compared: bool) -> Array:
        """Return weights on a factor's levels or columns: one choice, less the reference if it is `compared`."""
        factor = self.factors[i]
        if factor.width:
            return np.zeros(factor.width) if choice is None else np.eye(factor.width)[choice]
        places, reference = np.arange(len(factor.levels or ())), self.reference(i)
        return (places == (reference if choice is None else choice)) - 1.0 * compared * (places == reference)

    def contrast(self, chosen: Cell, compared: set[int]) -> Array:
        """Return the change in the columns as the `compared` factors move from their references to what is `chosen`.

        For several it is a difference of differences. Other factors stay as chosen, or at their references.
        """
        parts = []
        for block in self.blocks:
            part: Any = np.ones(1) * (compared <= set(block.factors))
            for i, coding in zip(block.factors, block.codings, strict=True):
                weights = self._weights(i, chosen.get(i), i in compared)
                part = np.kron(weights if coding is None else weights @ coding, part)
            parts.append(part)
        return np.concatenate(parts)

    def name(self, i: int, labels: Labels) -> str:
        """Return a factor's label."""
        return labels.get(name := variable_name(self.factors[i]), name)

    def level(self, i: int, code: int, labels: Labels) -> str:
        """Return the label of a factor's level."""
        return level_text(variable_name(self.factors[i]), self.levels[i][code], labels)

    def caption(self, i: int, code: int, labels: Labels) -> str:
        """Return the label of a level that must be understood alone."""
        return level_caption(variable_name(self.factors[i]), self.levels[i][code], labels)


def _plain_design(columns: tuple[str, ...]) -> Design:
    factors = tuple(Factor(Expression.naming(name), 1, None, None) for name in columns)
    return Design(factors, tuple(Term((i,), (Block((i,), (None,), 1),)) for i in range(len(columns))), columns, ())


def _unit(variables: Variables, i: int) -> str:
    factor = variables.factors[i]
    if factor.width != 1:
        return f"spline, {factor.width} df" if factor.expression.states else f"{factor.width} columns"
    # In age + I(age**2), neither coefficient is the effect of a year.
    others = [other for other in variables.factors if other is not factor]
    shared = any(set(factor.expression.columns) & set(other.expression.columns) for other in others)
    return "per unit, other terms fixed" if shared else "per unit"


def _held(variables: Variables, i: int, labels: Labels) -> str:
    """Say where a factor is held while another one, with which it interacts, changes."""
    if i in variables.levels:
        return f"{variables.name(i, labels)} = {variables.level(i, variables.reference(i), labels)}"
    expression = variables.factors[i].expression
    if expression.code == "center(_column0)":
        return f"mean {variables.name(i, labels)}"
    return f"{variables.name(i, labels) if variables.factors[i].width == 1 else expression.text} = 0"


def _lines(variables: Variables, block: Block, compared: set[int], labels: Labels) -> list[Line]:
    discrete = [i for i in block.factors if i in variables.levels]
    numeric = [i for i in block.factors if variables.factors[i].width]
    lines = []
    for codes in itertools.product(*(range(len(variables.levels[i])) for i in discrete)):
        cell = dict(zip(discrete, codes, strict=True))
        at_reference = any(cell.get(i) == variables.reference(i) for i in compared)
        if at_reference and len(block.factors) > 1:
            continue
        columns = itertools.product(*(range(variables.factors[i].width or 0) for i in numeric))
        rows = np.array([variables.contrast(cell | dict(zip(numeric, at, strict=True)), compared) for at in columns])
        parts = {i: variables.level(i, cell[i], labels) if i in cell else _unit(variables, i) for i in block.factors}
        within = [f"at {variables.name(i, labels)} = {parts[i]}" for i in block.factors if i not in compared]
        level = ", ".join([" × ".join(parts[i] for i in block.factors if i in compared), *within])
        lines.append(Line(level, cell, rows[rows.any(axis=1) & (not at_reference)]))
    return lines


def sections(variables: Variables, labels: Labels, formula: str | None = None) -> list[Section]:
    """Return a section for each part of each term, main effects first, in the order of the `formula`."""
    found = []
    for block in variables.blocks:
        # A factor that is coded in full, as site is in site:age, has an effect of the others within each level.
        codings = zip(block.factors, block.codings, strict=True)
        compared = {i for i, coding in codings if coding is None or coding.shape[1] < len(coding)} or {*block.factors}
        wider = [other.factors for other in variables.blocks if compared <= set(other.factors)]
        held = [i for i in dict.fromkeys(itertools.chain(*wider)) if i not in block.factors]
        variable = " × ".join(variables.name(i, labels) for i in block.factors if i in compared)
        variable += f" (at {', '.join(_held(variables, i, labels) for i in held)})" * bool(held)
        inputs = frozenset(name for i in block.factors for name in variables.factors[i].expression.columns)
        section = Section(variable, _lines(variables, block, compared, labels), len(compared) > 1, inputs)
        # Patsy puts factors before numbers; a reader expects the order that was written.
        written = re.search(rf"(?<!\w){re.escape(variables.factors[block.factors[0]].name())}(?!\w)", formula or "")
        found.append(((len(block.factors), written.start() if written else np.inf), section))
    return [section for _, section in sorted(found, key=lambda pair: pair[0]) if section.lines]


def counted(analysis: Analysis, members: Mask | Index) -> tuple[int, int]:
    """Return the rows and the events among some of the fitted rows, with their frequencies."""
    data = analysis.rows.data
    counts = frequencies(data)[members]
    return int(counts.sum()), int(counts @ data.status[members])
