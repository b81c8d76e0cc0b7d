"""Files that version 0.2 saved open with the numbers that it gave."""

import json
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import assert_holds, reported_in_format_2

import fidsurv

FOLDER = Path(__file__).parents[1] / "data" / "format2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore::fidsurv.FidsurvWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_gives_its_numbers(name):
    results, expected = fidsurv.load(FOLDER / f"{name}.fidsurv"), deepcopy(EXPECTED[name])
    reported = reported_in_format_2(results, name)
    if name in ("predictive", "frequencies"):
        # These files hold rows and no far tail, so a p-value too small to count is worked out afresh. It may move
        # within the Monte Carlo error that was stated for it.
        p, errors = np.array(expected["table"].pop("p")), np.array(expected["errors"].pop("p"))
        assert (np.abs(reported["table"]["p"] - p) <= np.where(p < 0.04, 2 * errors, 1e-11)).all()
        assert_allclose(np.divide(reported["errors"]["p"], reported["table"]["p"]), errors / p)
    assert_holds(reported, expected, name)
