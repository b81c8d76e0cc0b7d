"""Stage 1, parse: a formula and the column arguments become expressions. Only the names of the columns are read."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from fidsurv._inputs.expression import Expression
from fidsurv._inputs.operators import refuse_combined_columns
from fidsurv._inputs.table import Table

ROLES = ("time", "status", "entry", "start", "strata", "offset")
Sources = dict[str, tuple[Expression, ...]]
Terms = list[list[Expression]]


def parse_formula(formula: str) -> patsy.ModelDesc:
    """Split a formula into terms."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be text, such as 'time ~ dose + site', not {type(formula).__name__}.")
    try:
        return patsy.ModelDesc.from_formula(formula)
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError(f"The formula cannot be read: {error}\nWrite unusual column names as Q('...').") from error


def parse_terms(terms: list[patsy.Term], table: Table, scope: Mapping[str, Any]) -> Terms:
    """Return the expressions of each term; the intercept has none."""
    texts = dict.fromkeys(factor.name() for term in terms for factor in term.factors)
    parsed = {text: Expression.parse(text, table, scope) for text in texts}
    return [[parsed[factor.name()] for factor in term.factors] for term in terms]


def _is_sum(text: str) -> bool:
    try:
        node = ast.parse(text.strip(), mode="eval").body
    except SyntaxError:
        return False
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def left_side(formula: str, description: patsy.ModelDesc, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments with what the left side supplies: the time, and from Surv() the start and status."""
    factors = [factor.name() for term in description.lhs_termlist for factor in term.factors]
    # Patsy reads 'exit - entry' as 'exit', without the term 'entry'.
    if len(factors) != 1 or _is_sum(formula.partition("~")[0]):
        raise ValueError(
            "The formula needs one time on the left of the ~, as in 'time ~ dose', 'Surv(time, status) ~ dose' "
            "or, for any arithmetic, 'I(exit - entry) ~ dose'."
        )
    call = ast.parse(factors[0], mode="eval").body if factors[0].startswith("Surv(") else None
    if not isinstance(call, ast.Call):
        return arguments | {"time": factors[0]}
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    parts = call.args + [named.pop(key) for key in ("time", "time2", "event", "status") if key in named]
    if named or not 1 <= len(parts) <= 3:
        raise ValueError(f"{factors[0]} must be Surv(time, status) or Surv(start, stop, status).")
    roles = ("start", "time", "status") if len(parts) == 3 else ("time", "status")
    found = dict(zip(roles, map(ast.unparse, parts), strict=False))
    if twice := [role for role in found if arguments.get(role) is not None]:
        raise ValueError(f"The {twice[0]} is given both in {factors[0]} and as {twice[0]}=. Give it once.")
    return arguments | found


def read_argument(role: str, value: Any, table: Table, scope: Mapping[str, Any]) -> tuple[Expression, ...]:
    """Read a column name, an expression or a vector; for strata and subgroups, also several of these."""
    several = role in ("strata", "by")
    if several and isinstance(value, pd.DataFrame):
        value = [column for _, column in value.items()]
    if several and isinstance(value, list | tuple) and value:
        names = all(isinstance(part, str) for part in value)
        if (names and (len(value) != len(table) or value[0] in table)) or isinstance(value[0], pd.Series | np.ndarray):
            return tuple(read_argument(role, part, table, scope)[0] for part in value)
    if not isinstance(value, str):
        return (Expression.naming(table.attach(role, value), str(getattr(value, "name", None) or role)),)
    expression = Expression.parse(value, table, scope)
    if several and not expression.is_column:
        refuse_combined_columns(role, value, expression.columns)
    return (expression,)


def read_sources(arguments: dict[str, Any], table: Table, scope: Mapping[str, Any]) -> Sources:
    """Return the expressions behind each role that the arguments fill."""
    roles = [role for role in ROLES if arguments.get(role) is not None]
    if "entry" in roles and "start" in roles:
        raise ValueError("Give entry= (at risk from that time on) or start= (at risk after it), not both.")
    return {role: read_argument(role, arguments[role], table, scope) for role in roles}
