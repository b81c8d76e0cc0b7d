"""What patsy's stateful transforms learnt, under names of our own."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

# Patsy's private attributes, by the names under which they are saved. Only this file knows them.
# If patsy renames one, change it here, and keep the old name in `_SAVED_AS`, which format 1 needs.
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
    transforms = []
    for key, state in states.items():
        kind = kind_of(state)
        named = {_SAVED_AS.get(kind, {}).get(attribute, attribute): value for attribute, value in state.items()}
        transforms.append({"call": re.sub(r"^_patsy_stobj\d+__|__$", "", key), "kind": kind, "state": named})
    return transforms


def knots(states: dict[str, dict[str, Any]]) -> list[float]:
    """Return the knots that an expression's splines learnt."""
    return [float(knot) for transform in described(states) for knot in transform["state"].get("knots", ())]


def restored(transforms: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Undo `described`."""
    return {
        f"_patsy_stobj{place}__{item['call']}__": {
            _ATTRIBUTES.get(item["kind"], {}).get(name, name): value for name, value in item["state"].items()
        }
        for place, item in enumerate(transforms)
    }
