"""Read format 2, by rewriting its JSON as that of format 3."""

from __future__ import annotations

from typing import Any

Tree = dict[str, Any]


def _analysis(analysis: Tree) -> Tree:
    rows = analysis["rows"]
    return analysis | {
        "counts": analysis["counts"] | {"clusters": 0, "zero_weights": 0},
        "rows": rows and rows | {"data": rows["data"] | {"cluster": None, "weight": None}},
    }


def upgraded(tree: Tree) -> Tree:
    """Fill in the fields of format 3, so that the fit keeps the rules that it was made with."""
    return tree | {"analysis": _analysis(tree["analysis"]), "fit": tree["fit"] | {"product_limit": False}}
