"""A piece of Python from a formula or an argument, tied to the columns and the caller's variables that it uses."""

from __future__ import annotations

import ast
import builtins
import copy
import unicodedata
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from fidsurv._exceptions import outside_caller
from fidsurv._inputs.kinds import ColumnKind
from fidsurv._inputs.operators import add, refuse_misread_operators
from fidsurv._inputs.table import Table, named

Columns = Mapping[str, pd.Series]
HELPERS = {"_stack": np.column_stack, "_add": add}
_FROM_R = {"strata": "strata=", "offset": "offset=", "tt": "time_varying=", "factor": "C(...)", "log": "np.log(...)"}
# Nine factors of up to 99 still multiply within 64 bits; larger integers are multiplied as floats.
_SMALL_INTEGER = 99
# Loose enough for sums taken in another order, and far below any real dependence on other rows.
_ROW_TOLERANCE = 1e-9


def caller_scope(eval_env: Any = None) -> Mapping[str, Any]:
    """Return the variables of the first caller outside this package, or those that statsmodels' `eval_env` names."""
    if eval_env is not None and not isinstance(eval_env, int):
        return ChainMap({}, getattr(eval_env, "namespace", eval_env), {"np": np})
    if eval_env == -1:
        return {"np": np}
    frame = outside_caller()[0]
    for _ in range(eval_env or 0):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals, {"np": np})


class _Binder(ast.NodeTransformer):
    """Replaces each mention of a column by a numbered name, and gathers the other variables."""

    def __init__(self, table: Table, scope: Mapping[str, Any], tree: ast.AST) -> None:
        self.table, self.scope = table, scope
        self.columns: list[str] = []
        self.variables: dict[str, Any] = {}
        self._in_keyword = False
        self._local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        self._local |= {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        # Python folds identifiers, so that a column spelt with a micro sign is asked for with a Greek mu.
        self._spelling = {unicodedata.normalize("NFKC", name): name for name in table.names}

    def column(self, name: str) -> ast.expr:
        self.table[name]
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_column{self.columns.index(name)}", ast.Load())

    def _outside(self, node: ast.expr, values: Any) -> ast.expr:
        """Attach a caller's vector or matrix to the table, so that it follows the rows."""
        name = ast.unparse(node)
        if np.ndim(values) == 1:
            return self.column(self.table.attach(name, values))
        parts = [part for _, part in values.items()] if isinstance(values, pd.DataFrame) else np.transpose(values)
        columns = [self.column(self.table.attach(f"{name}[{i}]", part)) for i, part in enumerate(parts)]
        return ast.Call(ast.Name("_stack", ast.Load()), [ast.List(columns, ast.Load())], [])

    def _frame_column(self, node: ast.Attribute | ast.Subscript, key: Any) -> ast.expr | None:
        if not isinstance(node.value, ast.Name) or node.value.id in self._spelling:
            return None
        frame = self.scope.get(node.value.id)
        return self._outside(node, frame[key]) if isinstance(frame, pd.DataFrame) and key in frame.columns else None

    def _variable(self, node: ast.Name) -> ast.expr:
        if node.id in self.scope:
            # A copy, so that editing a list of cut points later does not change this fit's predictions.
            value = self.scope[node.id]
            mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
            self.variables[node.id] = copy.copy(value) if mutable else value
        elif not (node.id in self._local or node.id in patsy.builtins.__all__ or hasattr(builtins, node.id)):
            raise self.table.absent(node.id)
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._spelling and node.id not in self._local:
            return self.column(self._spelling[node.id])
        value = self.scope.get(node.id)
        is_array = isinstance(value, list | pd.Series | pd.DataFrame | np.ndarray) and np.ndim(value) in (1, 2)
        if is_array and not self._in_keyword and len(value) == len(self.table):  # type: ignore[arg-type]
            return self._outside(node, value)
        return self._variable(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (dotted := ast.unparse(node)) in self._spelling:
            return self.column(self._spelling[dotted])
        if isinstance(node.value, ast.Name) and not (node.value.id in self.scope or node.value.id in self._spelling):
            raise self.table.absent(dotted)
        return self._frame_column(node, node.attr) or self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        key = node.slice.value if isinstance(node.slice, ast.Constant) else None
        return self._frame_column(node, key) or self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        checked = ast.Call(ast.Name("_add", ast.Load()), [node.left, node.right], [])
        return checked if isinstance(node.op, ast.Add) else node

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        outer, self._in_keyword = self._in_keyword, True
        self.generic_visit(node)
        self._in_keyword = outer
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        function, name = node.func, node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(quoted := node.args[0], ast.Constant | ast.Name):
            return self.column(str(quoted.value if isinstance(quoted, ast.Constant) else self.scope.get(quoted.id)))
        # A loop counter named I, or a constant named C, must not hide patsy's function.
        if callable(self.scope.get(name)):
            self._variable(function)
        elif not (name in patsy.builtins.__all__ or hasattr(builtins, name)):
            advice = f"Use {_FROM_R[name]} for that." if name in _FROM_R else "Define or import it before the call."
            raise ValueError(f"There is no function {name!r}. {advice}")
        node.func = ast.Constant(None)
        self.generic_visit(node)
        node.func = function
        return node


@dataclass(frozen=True, eq=False)
class Expression:
    """`text` as typed, and `code` in which ``_column0``, ``_column1``, ... stand for `columns`.

    Attributes
    ----------
    states
        What each of patsy's stateful transforms (splines, centring) learnt from the fitted rows.
    kinds
        What its columns were in the fitted rows; empty if it only names one.
    obstacle, withheld
        Why it cannot be applied to new rows: because of what it is, or of the file that it was loaded from.
    """

    text: str
    code: str
    columns: tuple[str, ...]
    variables: dict[str, Any] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    kinds: dict[str, ColumnKind] = field(default_factory=dict)
    obstacle: str | None = None
    withheld: str | None = field(default=None, metadata={"saved": False})

    @classmethod
    def naming(cls, column: str, text: str | None = None) -> Expression:
        """Return the expression that only names a column."""
        return cls(text or column, "_column0", (column,))

    @classmethod
    def parse(cls, text: str, table: Table, scope: Mapping[str, Any]) -> Expression:
        """Read a column name or an expression."""
        if text in table:
            return cls.naming(text)
        try:
            tree = ast.parse(text.strip(), mode="eval")
        except SyntaxError:
            if same := [name for name in table.names if "".join(name.split()) == "".join(text.split())]:
                return cls.naming(same[0])
            raise ValueError(f"{table.absent(text)} Within an expression, write such a name as Q('...').") from None
        refuse_misread_operators(tree, text)
        binder = _Binder(table, scope, tree)
        code = ast.unparse(binder.visit(tree))
        if not binder.columns:
            if isinstance(tree.body, ast.Name):
                raise table.absent(text)
            raise ValueError(f"{text!r} uses no column of the data, nor a vector of their length, {len(table)}.")
        return cls(text, code, tuple(binder.columns), binder.variables)

    @property
    def is_column(self) -> bool:
        """Whether it only names a column."""
        return self.code == "_column0"

    def _run(self, columns: Columns, learn: bool) -> tuple[Any, dict[str, dict[str, Any]]]:
        if self.is_column:
            return named(columns[self.columns[0]], self.text), {}
        values = {f"_column{i}": columns[name].copy() for i, name in enumerate(self.columns)}
        # Powers, and products of large integers, wrap around without a word.
        powers = any(mark in self.code for mark in ("**", "pow", "square"))
        for name, column in values.items():
            if column.dtype.kind == "i" and (powers or ("*" in self.code and column.abs().max() > _SMALL_INTEGER)):
                values[name] = column.astype(float)
        # Without brackets, patsy indents code that starts with ~, and cannot then parse it.
        factor, state = patsy.EvalFactor(f"({self.code})"), dict[str, Any]()
        try:
            with np.errstate(all="ignore"):
                passes = factor.memorize_passes_needed(state, patsy.EvalEnvironment([HELPERS, self.variables]))
                for number in range(passes if learn else 0):
                    factor.memorize_chunk(state, number, values)
                    factor.memorize_finish(state, number)
                for name, transform in state["transforms"].items():
                    vars(transform).update(self.states.get(name, {}))
                return factor.eval(state, values), {name: vars(item) for name, item in state["transforms"].items()}
        except patsy.PatsyError as error:
            cause = error.__cause__ or error
            text = [name for name in self.columns if columns[name].dtype == object]
            advice = f" Column {text[0]!r} is text (first: {columns[text[0]].iloc[0]!r})." if text else ""
            if "outermost knots" in str(cause):
                advice = " A spline covers only the range it was fitted on, or that of its lower_bound and upper_bound."
            if "truth value of a Series" in str(cause):
                advice = " For 'and', 'or', 'not' and 'in', write (a) & (b), (a) | (b), ~(a) and .isin([...])."
            raise ValueError(
                f"{self.text} cannot be evaluated: {type(cause).__name__}: {str(cause).rstrip('.')}.{advice}"
            ) from cause

    def fitted(self, columns: Columns) -> tuple[Expression, Any]:
        """Evaluate on the fitted rows. Return the expression with what it learnt, and the value."""
        value, states = self._run(columns, learn=True)
        if self.is_column:
            return self, value
        if np.ndim(unboxed(value)) == 0:
            raise ValueError(f"{self.text} gives a single value. It must give one per row.")
        kinds = {name: ColumnKind.of(columns[name]) for name in self.columns}
        learnt = replace(self, states=states, kinds=kinds)
        if not learnt._acts_row_by_row(columns, value):
            reason = (
                f"{self.text} depends on the other rows, so it would mean something else on new data. Use center(), "
                "standardize() or fixed numbers in the formula, or add it to the data as a column, and fit again."
            )
            learnt = replace(learnt, obstacle=reason)
        return learnt, value

    def _acts_row_by_row(self, columns: Columns, value: Any) -> bool:
        whole = np.asarray(unboxed(value))
        for rows in (slice(0, 1), slice(-2, None), slice(len(whole) // 2, len(whole) // 2 + 5)):
            try:
                part = np.asarray(
                    unboxed(self._run({name: columns[name].iloc[rows] for name in self.columns}, False)[0])
                )
                numeric = whole.dtype.kind == "f"
                same = (
                    np.allclose(part, whole[rows], rtol=_ROW_TOLERANCE, atol=0)
                    if numeric
                    else (part == whole[rows]).all()
                )
            except (ValueError, TypeError, IndexError):
                return False
            if not same:
                return False
        return True

    def evaluate(self, columns: Columns) -> Any:
        """Evaluate on new rows."""
        if self.obstacle or self.withheld:
            raise ValueError(self.obstacle or self.withheld)
        conformed = {name: kind.conformed(columns[name]) for name, kind in self.kinds.items()}
        return self._run({**columns, **conformed}, learn=False)[0]


def is_boxed(value: Any) -> bool:
    """Tell whether a value came from patsy's C()."""
    return isinstance(value, type(patsy.builtins.C([])))


def unboxed(value: Any) -> Any:
    """Return what is inside C(), or the value itself."""
    return value.data if is_boxed(value) else value
