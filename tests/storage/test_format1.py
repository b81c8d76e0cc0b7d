"""Files that the first release saved open whole, with the numbers that it gave."""

import json
import zipfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from released import USERS_CODE, assert_holds, reported
from samples import reloaded

import fidsurv

FOLDER = Path(__file__).parents[1] / "data" / "format1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
# Two results that the release had wrong: a ratio of risks below 0, and one that left out link(0) = log 2.
_table, _link = EXPECTED["linear_link"]["numbers"], EXPECTED["callable_link"]["numbers"]
for _name in ("table", "table at 0.2"):
    _table[_name]["hr_lower"] = np.maximum(_table[_name]["hr_lower"], 0).tolist()
_link["predict"] = (_link["predict"] - np.log(np.log(2))).tolist()


@pytest.mark.filterwarnings("ignore::fidsurv.FidsurvWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_released_file_gives_its_numbers_and_keeps_them_when_saved_again(name):
    results = fidsurv.load(FOLDER / f"{name}.fidsurv", variables=USERS_CODE)
    for copy, where in [(results, name), (reloaded(results, variables=USERS_CODE), f"{name}, saved again")]:
        assert_holds(reported(copy, EXPECTED[name]["probe"]), EXPECTED[name]["numbers"], where)
    assert EXPECTED[name]["numbers"]["names"][0][:12] in results.summary().as_text()


@pytest.mark.filterwarnings("ignore::fidsurv.FidsurvWarning")
@pytest.mark.parametrize("name", ["function", "callable_link", "nonlinear"])
def test_a_released_file_gives_its_table_without_the_users_code(name):
    table = reloaded(fidsurv.load(FOLDER / f"{name}.fidsurv")).summary_frame()
    assert_holds(table.to_dict("list"), EXPECTED[name]["numbers"]["table"], name)


def test_the_files_hold_every_record_object_and_optional_field_of_the_format():
    objects, filled = set(), defaultdict(set)

    def walk(node):
        if isinstance(node, dict) and "record" in node:
            for field, value in node["fields"].items():
                filled[node["record"], field].add(value not in (None, False, [], {"tuple": []}, {"dict": []}))
        if isinstance(node, dict):
            objects.update(node if len(node) == 1 else ["zone"] * bool(node.get("zone")))
        for part in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
            walk(part)

    assert {path.stem for path in FOLDER.glob("*.fidsurv")} == set(EXPECTED)
    for name in EXPECTED:
        with zipfile.ZipFile(FOLDER / f"{name}.fidsurv") as file:
            tree = json.loads(file.read("results.json"))
        assert tree["format"] == 1
        walk(tree)
    assert objects >= {"array", "tuple", "dict", "float", "objects", "extended", "index", "zone"}
    assert objects >= {"module", "ufunc", "patsy", "unsaved"}
    assert len({record for record, _ in filled}) == 21
    # The release set a length only on schedules that it never saved.
    assert {field for field, seen in filled.items() if True not in seen} == {("plan", "length")}
