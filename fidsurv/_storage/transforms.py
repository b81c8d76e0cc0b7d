"""What patsy's stateful transforms learnt, under names of our own."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

# By saved name. If patsy renames an attribute, change it here, and keep the old one in `_SAVED_AS` for format 1.
_ATTRIBUTES = {
    "center": {"sum": "_sum", "count": "_count"},
    "standardize": {"count": "current_n", "mean": "current_mean", "sum_of_squares": "current_M2"},
    "bs": {"degree": "_degree", "knots": "_all_knots"},
    "cubic_spline": {"name": "_name", "cyclic": "_cyclic", "knots": "_all_knots", "constraints": "_constraints"},
    "te": {"constraints": "_constraints"},
}
_SAVED_AS = {kind: {attribute: name for name, attribute in table.items()} for kind, table in _ATTRIBUTES.items()}


def kind_of(state: Mapping[str, object]) -> str:
    """Name the transform of patsy's that learnt a state; "other" if it is the user's own."""
    return next((kind for kind, names in _SAVED_AS.items() if names.keys() == state.keys()), "other")


def described(states: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    """List an expression's transforms in order. The user's own are of the kind "other", and keep their attributes."""
    found = []
    for key, state in states.items():
        kind = kind_of(state)
        named = {_SAVED_AS.get(kind, {}).get(attribute, attribute): value for attribute, value in state.items()}
        found.append({"call": re.sub(r"^_patsy_stobj\d+__|__$", "", key), "kind": kind, "state": named})
    return found


def restored(transforms: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Undo `described`."""
    return {
        f"_patsy_stobj{place}__{item['call']}__": {
            _ATTRIBUTES.get(item["kind"], {}).get(name, name): value for name, value in item["state"].items()
        }
        for place, item in enumerate(transforms)
    }
