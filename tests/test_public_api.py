"""Programs written against the first release keep working: names may be added, but none goes or moves."""

import json
from pathlib import Path

import pytest
from released import public_api

RELEASED = json.loads((Path(__file__).parent / "data" / "public_api.json").read_text())


def breaks(old, new):
    """List the ways in which a call that fitted the old arguments would not fit the new ones."""
    if old is None or new is None:
        return [] if old == new else ["changed between an attribute and a function"]
    kinds, faults = {name: kind for name, kind, _ in new}, []
    for place, (name, kind, _) in enumerate(old):
        if kind.startswith("VAR_"):
            faults += [f"no longer takes *{name}"] * (kind not in kinds.values())
        elif kind == "KEYWORD_ONLY":
            faults += [f"lost {name}"] * (kinds.get(name) not in (kind, "POSITIONAL_OR_KEYWORD"))
        elif [argument[:2] for argument in new[place : place + 1]] != [[name, kind]]:
            faults.append(f"lost or moved {name}")
    required = {name for name, _, optional in old if not optional}
    now_required = {name for name, kind, optional in new if not (optional or kind.startswith("VAR_"))}
    return faults + [f"now needs {name}" for name in now_required - required]


@pytest.mark.filterwarnings("ignore::fidsurv.FidsurvWarning")
def test_no_public_name_member_or_argument_goes_or_moves():
    today = public_api()
    faults = {name: breaks(old, today[name]) if name in today else ["is gone"] for name, old in RELEASED.items()}
    assert {name: found for name, found in faults.items() if found} == {}


def test_the_check_tells_a_break_from_an_addition():
    alpha, ax, seed = ["alpha", "POSITIONAL_OR_KEYWORD", True], ["ax", "POSITIONAL_OR_KEYWORD", True], "seed"
    assert not breaks([alpha], [alpha, ax, [seed, "KEYWORD_ONLY", True]])
    assert breaks([alpha, ax], [ax, alpha]) == ["lost or moved alpha", "lost or moved ax"]
    assert breaks([alpha], [["alpha", "KEYWORD_ONLY", True]]) == ["lost or moved alpha"]
    assert breaks([[seed, "KEYWORD_ONLY", True]], []) == ["lost seed"]
    assert breaks([], [[seed, "KEYWORD_ONLY", False]]) == ["now needs seed"]
