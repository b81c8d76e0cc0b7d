"""Tie the names in an expression to columns of the data and to the caller's variables."""

from __future__ import annotations

import ast
import builtins
import copy
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from fidsurv._inputs.size import check_size
from fidsurv._inputs.table import Table


class Binder(ast.NodeTransformer):
    """Replaces each mention of a column by a numbered name, and gathers the other variables."""

    def __init__(self, table: Table, scope: Mapping[str, Any], tree: ast.AST, hidden: dict[str, str]) -> None:
        self.table, self.scope = table, scope
        self.columns: list[str] = []
        self.variables: dict[str, Any] = {}
        self._in_keyword = False
        self._local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        self._local |= {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        # Python folds identifiers, so that a column spelt with a micro sign is asked for with a Greek mu.
        self._spelling = {unicodedata.normalize("NFKC", name): name for name in table.names} | hidden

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
        check_size({name: np.shape(values)[1]}, len(values), len(values))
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
            raise ValueError(f"There is no function {name!r}. Define or import it before the call.")
        node.func = ast.Constant(None)
        self.generic_visit(node)
        node.func = function
        return node
