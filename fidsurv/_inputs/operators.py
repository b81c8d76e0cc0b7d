"""What Python or patsy would not read as a user of R, or whoever named a column, means it."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any

_LITERAL = "|".join(rf"{quote}(?:[^{quote}\\]|\\.)*{quote}" for quote in "'\"")
_IDENTIFIER = r"(?<![\w.])[^\W\d][\w.]*"
_FROM_R = {
    "cluster": "Add it as a term of its own, as in 'time ~ dose + cluster(id)'",
    "frailty": "There are no random effects. Use strata= for the groups, or a factor if they are few",
    "tt": "Use time_varying= of phreg_fiducial, as in time_varying={'dose': 'np.log(t)'}",
    "ridge": "There are no penalties. Write plain terms, with phreg_fiducial's bounds= if you know a range",
    "strata": "Use strata= for that",
    "offset": "Use offset= of phreg_fiducial for that",
    "poly": "Write the powers, as in age + I(age**2)",
    "relevel": "Use C(site, Treatment('B'))",
    "ifelse": "Use np.where(...)",
    "interaction": "Use a:b, or a list of columns for strata=",
    "as.numeric": "Use .astype(float)",
    **dict.fromkeys(["pspline", "ns", "rcs"], "Use an unpenalised spline, such as cr(age, df=3, constraints='center')"),
    **dict.fromkeys(["factor", "as.factor", "ordered"], "Use C(...)"),
    **{name: f"Use np.{name}(...)" for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    "cut": "Use pd.cut(...)",
}


def _reads_as_arithmetic(name: str, columns: Collection[str]) -> bool:
    try:
        ast.parse(name.replace(":", "*"), mode="eval")
    except (SyntaxError, ValueError):
        return False
    return all(part in columns for part in re.findall(_IDENTIFIER, name))


def hide_names(text: str, columns: Collection[str]) -> tuple[str, dict[str, str]]:
    """Replace column names such as HLA-DRB1 or CD4/CD8 by identifiers. Return the text, and what each stands for."""
    # A dotted name is read as it is, and so is one that is spelt like a call.
    names = [name for name in columns if name in text and not re.fullmatch(r"[\w.]+(\(.*\))?", name)]
    names = sorted((name for name in names if name == name.strip() and re.search(r"[^\W\d]", name)), key=len)[::-1]
    hidden: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if (name := match[1]) is None:
            return match[0]
        if _reads_as_arithmetic(name, columns):
            bracketed = re.sub(_IDENTIFIER, r"(\g<0>)", name)
            raise ValueError(
                f"In {text!r}, {name} is both the name of a column and an operation on other columns. Write "
                f"Q({name!r}) for the column, or {bracketed} for the operation."
            )
        hidden[key := f"_name{names.index(name)}_"] = name
        return key

    pattern = rf"(?<![\w.])({'|'.join(map(re.escape, names))})(?!\w)|{_LITERAL}"
    return re.sub(pattern, hide, text) if names else text, hidden


def shown(text: str, hidden: dict[str, str]) -> str:
    """Undo `hide_names`."""
    return re.sub(r"_name\d+_", lambda match: hidden.get(match[0], match[0]), text)


def refuse_random_effects(formula: str) -> None:
    """Raise on (1 | centre) and (1 + age | centre), which Python would take for a bitwise or."""
    if term := re.search(r"[~+]\s*(\(\s*[01]\s*(\+[^()]*)?\|[^()]*\))", formula):
        raise ValueError(f"R's {term[1]} is not supported in a formula. {_FROM_R['frailty']}.")


def refuse_r_functions(text: str, scope: Mapping[str, Any]) -> None:
    """Raise on a function of R's formulas, unless the caller has defined one of that name."""
    for name in re.findall(rf"{_LITERAL}|({_IDENTIFIER}) ?\(", text):
        root = "frailty" if name.startswith("frailty.") else name
        if root in _FROM_R and not callable(scope.get(name)):
            place = "here" if root == "cluster" else "in a formula"
            raise ValueError(f"R's {name}() is not supported {place}. {_FROM_R[root]}.")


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


def two_way_clusters(columns: Collection[str]) -> ValueError:
    """Return the error for clusters given by several columns."""
    return ValueError(
        f"groups takes one column, and was given {list(columns)!r}. If one is nested in another, give the outer one. "
        f"If a cluster is a combination of their values, pass groups=data.groupby({list(columns)!r}).ngroup()."
    )


def refuse_combined_columns(role: str, text: str, columns: tuple[str, ...]) -> None:
    """Raise on "a + b" for strata, clusters or subgroups: as arithmetic, it would merge (0, 1) with (1, 0)."""

    def joins_columns(node: ast.expr) -> bool:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult):
            return joins_columns(node.left) and joins_columns(node.right)
        return not isinstance(node, ast.BinOp | ast.Constant)

    body = ast.parse(hide_names(text, columns)[0].strip(), mode="eval").body
    if len(columns) > 1 and (isinstance(body, ast.Tuple) or (isinstance(body, ast.BinOp) and joins_columns(body))):
        if role == "groups":
            raise two_way_clusters(columns)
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
