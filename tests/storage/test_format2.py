"""Files that version 0.2 saved open with the numbers that it gave."""

import json
from pathlib import Path

import pytest
from released import assert_holds, reported_in_format_2

import fidsurv

FOLDER = Path(__file__).parents[1] / "data" / "format2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore::fidsurv.FidsurvWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_gives_its_numbers(name):
    assert_holds(reported_in_format_2(fidsurv.load(FOLDER / f"{name}.fidsurv"), name), EXPECTED[name], name)
