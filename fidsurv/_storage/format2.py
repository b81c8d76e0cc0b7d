"""Read format 2, by rewriting its JSON as that of format 3."""

from __future__ import annotations

from typing import Any

Tree = dict[str, Any]


def upgraded(tree: Tree) -> Tree:
    """Fill in the fields of format 3, so that the fit keeps the rules that it was made with."""
    return tree | {"fit": tree["fit"] | {"product_limit": False}}
