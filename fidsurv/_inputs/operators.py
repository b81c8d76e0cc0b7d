"""Refuse operators that Python reads without complaint, but not as a user of R or of pandas' query means them."""

from __future__ import annotations

import ast
from typing import Any


def _is_logical(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def refuse_misread_operators(tree: ast.AST, text: str) -> None:
    """Raise on ^ as a power, and on & or | that binds before a comparison."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise ValueError(
                f"In {text}, ^ is Python's exclusive or. For a power write **, as in I(age**2); for 'one but not "
                "both', write !=."
            )
        if isinstance(node, ast.Compare):
            *middle, last = node.comparators
            # An operand in brackets starts after its comparison does, or ends before it.
            bare = [node.left] * (node.left.col_offset == node.col_offset) + middle
            if any(map(_is_logical, bare + [last] * (last.end_col_offset == node.end_col_offset))):
                raise ValueError(
                    f"In {text}, Python applies & and | before it compares. Put each comparison in brackets, "
                    "as in (event == 1) & (time < 365)."
                )


def refuse_combined_columns(role: str, text: str, columns: tuple[str, ...]) -> None:
    """Raise on "a + b" for strata or subgroups: as arithmetic, it would merge (0, 1) with (1, 0)."""

    def joins_columns(node: ast.expr) -> bool:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult):
            return joins_columns(node.left) and joins_columns(node.right)
        return not isinstance(node, ast.BinOp | ast.Constant)

    body = ast.parse(text.strip(), mode="eval").body
    if len(columns) > 1 and (isinstance(body, ast.Tuple) or (isinstance(body, ast.BinOp) and joins_columns(body))):
        raise ValueError(
            f"{role}={text!r} would be computed as one value, which can merge groups. "
            f"To cross the columns, pass {role}={list(columns)!r}."
        )


def add(left: Any, right: Any) -> Any:
    """Return the sum, unless both sides are True or False, for which NumPy's + means "or"."""
    total = left + right
    if getattr(getattr(total, "dtype", None), "kind", None) == "b":
        raise ValueError("+ of two True/False values means 'or'. To count them write 1 * a + b; for 'or', a | b")
    return total
