"""Decide whether an expression from a file is plain arithmetic, which alone may be evaluated on new rows."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from fidsurv._inputs.expression import HELPERS

MODULES = {"numpy": np, "pandas": pd, "math": math}
# Q looks names up in the calling frame, and so could reach anything.
PATSY_NAMES = frozenset(patsy.builtins.__all__) - {"Q"}
_NAMES = {*PATSY_NAMES, *HELPERS, "abs", "bool", "float", "int", "list", "max", "min", "range", "round", "str"}
_MEMBERS = {
    np: {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
    | {"arange", "array", "asarray", "clip", "column_stack", "digitize", "e", "float64", "inf", "interp", "isin"}
    | {"linspace", "nan", "pi", "round", "select", "where"},
    pd: {"Categorical", "Timedelta", "Timestamp", "cut", "isna", "notna", "to_numeric"},
    math: {name for name in vars(math) if not name.startswith("_")},
}
_METHODS = {
    *("abs", "astype", "between", "clip", "contains", "days", "dt", "endswith", "eq", "fillna", "ge", "gt", "isin"),
    *("le", "lower", "lt", "map", "month", "ne", "replace", "round", "startswith", "str", "strip", "to_numpy"),
    *("total_seconds", "upper", "values", "where", "year"),
}
_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Subscript, ast.Slice, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
    *(ast.Call, ast.keyword),
)


def unsafe_part(code: str, variables: Mapping[str, Any], supplied: Collection[str]) -> str | None:
    """Return the first part of an expression that is not known to be harmless. `supplied` names are the user's own."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        if isinstance(node, ast.Name):
            safe = node.id in _NAMES or node.id in variables or bool(re.fullmatch(r"_column\d+", node.id))
        elif isinstance(node, ast.Attribute):
            name = node.value.id if isinstance(node.value, ast.Name) else ""
            owner = variables.get(name)
            if isinstance(owner, ModuleType) and owner in _MEMBERS:
                safe = node.attr in _MEMBERS[owner]
            else:
                safe = node.attr in _METHODS or (name in supplied and not node.attr.startswith("_"))
        else:
            safe = isinstance(node, _SYNTAX)
        if not safe:
            return ast.unparse(node)
    return None
