import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from samples import cohort, fit, split, tiny, tiny_separated

from fidsurv import SolverError
from fidsurv._inputs.rounding import one_precision
from fidsurv._solvers.driver import Solver

CLEAN = cohort(40, ties=True).assign(
    time=lambda d: d["time"] / 365.25, dose=lambda d: 0.1 + 0.2 * d["arm"], g=lambda d: 0.7 + d["g"], start=0.0
)


def joined(data, name):
    """Add a second copy of the rows, from a file that holds one column in single precision."""
    return pd.concat([data, data.astype({name: "float32"})], ignore_index=True)


@pytest.mark.parametrize(
    "name,formula,options",
    [
        ("time", "time ~ dose", {}),
        ("dose", "time ~ dose", {}),
        ("dose", "time ~ np.log(dose)", {}),
        ("dose", "time ~ C(dose)", {}),
        ("g", "time ~ dose", {"strata": "g"}),
    ],
)
def test_two_precisions_give_the_fit_of_one(name, formula, options):
    results = fit(formula, joined(CLEAN, name), **options)
    pd.testing.assert_frame_equal(results.draws, fit(formula, pd.concat([CLEAN] * 2), **options).draws)
    assert len(results.predict_survival(joined(CLEAN, name), times=0.01)) == 80


def test_rows_meet_when_the_start_has_less_precision_than_the_stop():
    rows = split(CLEAN, 3 / 365.25)
    assert float(np.float32(3 / 365.25)) != 3 / 365.25
    found, expected = (fit("time ~ dose", data, start="start") for data in (rows.astype({"start": "float32"}), rows))
    assert_array_equal(found.draws, expected.draws)


def test_separation_survives_two_precisions():
    data = tiny_separated().assign(a=lambda d: 0.1 + 0.2 * d["a"])
    assert fit("time ~ a", joined(data, "a")).separation == {"a": "-inf"}


@pytest.mark.parametrize(
    "values",
    [
        [1e9, 1e9 + 1, 5],
        [1e6 + 0.125, 1e6 + 0.1, 1e6 + 3],
        [1e6 + 0.125, 1e6 + 0.1, 1e6 + 0.11, 0],
        [0.5, 0.5000001, 1],
        [np.inf, np.nan, 1e300, 0.1, 0.25],
    ],
)
def test_distinct_measurements_stay_distinct(values):
    assert_array_equal(one_precision(np.array(values)), values)


def test_a_fit_that_turns_on_a_tiny_gap_says_so():
    def notes(gap):
        data = tiny_separated().assign(a=lambda d: d["a"] + gap * (d["time"] == 1))
        return " ".join(fit("time ~ a", data).summary().extra_txt)

    assert "finite draws of a reach very far" in notes(1e-5)
    assert "very far" not in notes(0.05) + notes(0)


def test_a_solver_error_shows_the_values_that_all_but_coincide(monkeypatch):
    def give_up(*_):
        raise SolverError("No answer.")

    monkeypatch.setattr(Solver, "solve", give_up)
    with pytest.raises(SolverError, match=r"No answer\. Here a holds both 0\.0 and 1e-07\.$"):
        fit("time ~ a + z", tiny().assign(a=lambda d: d["a"] + 1e-7 * (d["time"] == 2)), solver="scs")
