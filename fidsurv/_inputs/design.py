"""Stage 5, design: a patsy design held as plain data, so that it can be saved, pickled and applied to new rows."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from fidsurv._inputs import columns as clean
from fidsurv._inputs.columns import as_column
from fidsurv._inputs.expression import Columns, Expression, is_boxed, unboxed
from fidsurv._inputs.size import check_size
from fidsurv._inputs.table import Table, listed
from fidsurv._types import Array


def _numbers(value: Any, name: str, index: pd.Index) -> Array:
    parts = np.asarray(value).T if np.ndim(value) == 2 else [value]
    return np.column_stack(
        [clean.as_numbers(clean.normalised(as_column(part, name, index)), "Covariate") for part in parts]
    )


@dataclass(frozen=True, eq=False)
class Factor:
    """One of patsy's factors: `width` numeric columns, or `levels`, of which those `seen` had rows in the fit."""

    expression: Expression
    width: int | None
    levels: tuple[Hashable, ...] | None
    seen: tuple[bool, ...] | None
    origin = None

    def name(self) -> str:
        """Return the factor as typed."""
        return self.expression.text

    def memorize_passes_needed(self, state: dict, eval_env: object) -> int:
        """Tell patsy that there is nothing left to learn."""
        return 0

    def eval(self, state: dict, data: Any) -> Any:
        """Give patsy the values worked out beforehand, or work them out from a frame."""
        if isinstance(data, dict) and self in data:
            return data[self]
        table = Table(data)
        columns = {name: clean.normalised(table[name]) for name in self.expression.columns}
        return self.coded(self.expression.evaluate(columns), table.index)

    def coded(self, value: Any, index: pd.Index) -> Array | pd.Categorical:
        """Check the expression's value against what was fitted."""
        if self.levels is None:
            return _numbers(value, self.name(), index)
        return self.categories(clean.normalised(as_column(unboxed(value), self.name(), index)))

    def categories(self, column: pd.Series) -> pd.Categorical:
        """Match a clean column to the levels that had rows."""
        assert self.levels is not None and self.seen is not None
        place = clean.level_codes(column, {level: i for i, level in enumerate(self.levels) if self.seen[i]})
        return pd.Categorical.from_codes(place, pd.Index(self.levels, dtype=object, tupleize_cols=False))


@dataclass(frozen=True, eq=False)
class Block:
    """Columns of one term: the product of some factors (by position), each coded by a matrix if it has levels."""

    factors: tuple[int, ...]
    codings: tuple[Array | None, ...]
    width: int


@dataclass(frozen=True, eq=False)
class Term:
    """A term of the formula."""

    factors: tuple[int, ...]
    blocks: tuple[Block, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """How rows become `columns`. `remarks` tell of levels that had no rows."""

    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    columns: tuple[str, ...]
    remarks: tuple[str, ...]

    @property
    def inputs(self) -> list[str]:
        """The columns of the data that it reads."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.expression.columns))

    def info(self) -> patsy.DesignInfo:
        """Build patsy's own description, which cannot itself be pickled."""
        infos = {
            factor: patsy.FactorInfo(
                factor, "numerical" if factor.width else "categorical", {}, factor.width, factor.levels
            )
            for factor in self.factors
        }

        def subterm(block: Block) -> patsy.SubtermInfo:
            factors = [self.factors[i] for i in block.factors]
            codings = {
                factor: patsy.ContrastMatrix(coding, [""] * coding.shape[1])
                for factor, coding in zip(factors, block.codings, strict=True)
                if coding is not None
            }
            return patsy.SubtermInfo(factors, codings, block.width)

        codings = OrderedDict(
            (patsy.Term([self.factors[i] for i in term.factors]), list(map(subterm, term.blocks)))
            for term in self.terms
        )
        return patsy.DesignInfo(self.columns, infos, codings)

    def _build(self, values: dict[Factor, Any], index: pd.Index) -> Array:
        if not self.factors:
            return np.ones((len(index), 1))
        return np.asarray(patsy.build_design_matrices([self.info()], values, NA_action=patsy.NAAction(NA_types=[]))[0])

    def matrix(self, columns: Columns, index: pd.Index) -> Array:
        """Code new rows as the fitted ones were."""
        return self._build({f: f.coded(f.expression.evaluate(columns), index) for f in self.factors}, index)


def _learn_levels(column: pd.Series, value: Any, remarks: list[str]) -> tuple[list[Any], list[bool], Any]:
    """Return the levels, which of them have rows, and the contrast to code them by."""
    codes, levels = clean.as_levels(column)
    if not is_boxed(value) and column.dtype == object:
        clean.refuse_numeric_text(column, levels)
    present = {clean.plain(levels[i]) for i in np.unique(codes)}
    contrast = getattr(value, "contrast", None) if is_boxed(value) else None
    if is_boxed(value) and value.levels is not None:
        levels = list(value.levels)
    used = [level for level in levels if clean.plain(level) in present]
    unused = [level for level in levels if clean.plain(level) not in present]
    if unused and used:
        remarks.append(f"{column.name} has no rows at {listed(unused)}.")
        if contrast in (None, patsy.Treatment) or (
            isinstance(contrast, patsy.Treatment) and contrast.reference is None
        ):
            contrast = patsy.Treatment(reference=used[0])
            if levels[0] in unused:
                remarks.append(f"Its reference level is {used[0]!r}.")
        elif not isinstance(contrast, patsy.Treatment):
            levels = used
        elif contrast.code_without_intercept(levels).matrix[[level in used for level in levels]].any(axis=1).all():
            raise ValueError(f"The reference level of {column.name} has no rows. Choose one of {listed(used)}.")
    if len(levels) == 1:
        remarks.append(f"{column.name} has the single level {levels[0]!r}, so it has no coefficient.")
    return levels, [clean.plain(level) in present for level in levels], contrast


def _learn_factor(
    expression: Expression, columns: Columns, index: pd.Index, remarks: list[str]
) -> tuple[Factor, Any, Any]:
    """Return the factor, its checked values, and a sample from which patsy can learn its coding."""
    expression, value = expression.fitted(columns)
    if np.ndim(unboxed(value)) != 2:
        column = value if expression.is_column else clean.normalised(as_column(unboxed(value), expression.text, index))
        if is_boxed(value) or not (column.dtype.kind in "ifm" or clean.holds_dates(column)):
            levels, seen, contrast = _learn_levels(column, value, remarks)
            factor = Factor(expression, None, tuple(map(clean.plain, levels)), tuple(seen))
            return factor, factor.categories(column), patsy.builtins.C(levels[:1], contrast, levels)
        numbers = clean.as_numbers(column, "Covariate")[:, None]
    else:
        numbers = _numbers(value, expression.text, index)
    return Factor(expression, numbers.shape[1], None, None), numbers, numbers[:1]


def fit_design(
    terms: list[list[Expression]], columns: Columns, index: pd.Index, intercept: bool, n_events: int
) -> tuple[Design, Array]:
    """Learn a design from the fitted rows. Without `intercept`, that column is left out after it has set the coding."""
    remarks: list[str] = []
    distinct = dict.fromkeys(expression for term in terms for expression in term)
    learnt = {expression: _learn_factor(expression, columns, index, remarks) for expression in distinct}
    factors = [factor for factor, _, _ in learnt.values()]
    patsy_terms = [patsy.Term([learnt[expression][0] for expression in term]) for term in terms]
    sizes = {
        t.name(): math.prod(f.width or max(len(f.levels) - 1, 1) for f in t.factors) for t in patsy_terms if t.factors
    }
    check_size(sizes, len(index), n_events)
    try:
        sample = {factor: example for factor, _, example in learnt.values()}
        info = patsy.design_matrix_builders([patsy_terms], lambda: iter([sample]), patsy.EvalEnvironment([]))[0]
    except patsy.PatsyError as error:
        raise ValueError(f"The factors {listed(f.name() for f in factors)} cannot be coded: {error.message}") from error

    def block(subterm: patsy.SubtermInfo) -> Block:
        matrices = subterm.contrast_matrices
        codings = tuple(np.array(matrices[f].matrix, dtype=float) if f in matrices else None for f in subterm.factors)
        return Block(tuple(map(factors.index, subterm.factors)), codings, subterm.num_columns)

    kept = [term for term in info.terms if term.factors or intercept]
    design = Design(
        tuple(factors),
        tuple(Term(tuple(map(factors.index, t.factors)), tuple(map(block, info.term_codings[t]))) for t in kept),
        tuple(name for term in kept for name in info.column_names[info.term_slices[term]]),
        tuple(remarks),
    )
    if not design.columns:
        raise ValueError(" ".join(["The formula has no covariate to estimate; add one after the ~.", *remarks]))
    return design, design._build({factor: values for factor, values, _ in learnt.values()}, index)
