"""A row with a count is read as that many rows would be."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import cohort

from fidsurv._inputs.reading import read_formula
from fidsurv._inputs.table import Table

DATA = cohort(40).assign(n=np.random.default_rng(0).integers(5, size=40) ** 2)
REPEATED = DATA.loc[DATA.index.repeat(DATA["n"])]


def read(right, data=DATA, **options):
    arguments = {"status": "status", "ties": "breslow", "missing": "drop"} | options
    return read_formula(f"time ~ {right}", Table(data), arguments, {"np": np, "pd": pd})


@pytest.mark.parametrize(
    "right",
    [
        "arm * site",
        "center(z) + standardize(o)",
        "bs(z, df=5)",
        "cr(z, df=3, constraints='center') + cc(o, df=3, constraints='center')",
        "te(cr(z, df=3), cr(o, df=3), constraints='center')",
        "I(z - z.mean()) + C(pd.qcut(o, 3), Sum) + I(z > z.median())",
    ],
)
def test_the_design_is_that_of_repeated_rows(right):
    counted, repeated = (
        read(right, rows, freq_weights=n, offset="center(o)") for rows, n in [(DATA, "n"), (REPEATED, None)]
    )
    data = counted.rows.data
    assert counted.spec.columns == repeated.spec.columns
    assert_array_equal(data.frequency, DATA["n"][DATA["n"] > 0])
    for name in ("x", "offset", "time", "status"):
        assert_allclose(
            np.repeat(getattr(data, name), data.frequency, 0), getattr(repeated.rows.data, name), atol=1e-12
        )


def test_a_row_that_counts_for_nothing_is_not_read_and_a_missing_one_counts_in_full():
    absent, present = DATA.index[DATA["n"] == 0][0], DATA["n"].idxmax()
    data = DATA.astype({"n": float})
    data.loc[absent, ["time", "z", "site"]] = [-1, np.nan, "D"]
    assert read("z + site", data, freq_weights="n", missing="raise").spec.columns == ("site[T.B]", "site[T.C]", "z")
    data.loc[present, "z"] = np.nan
    data.loc[absent, "n"] = np.nan
    assert read("z", data, freq_weights="n").selection.omitted() == (16 + 1, 0)
    assert read("z", freq_weights=DATA["n"] > 0).rows.data.frequency is None
    assert "n" not in read(".", DATA[["time", "status", "z", "n"]], freq_weights="n").spec.columns


def test_limits_count_the_frequencies_and_memory_does_not():
    data = DATA.assign(cell=np.arange(40), n=10**9)
    with pytest.raises(ValueError, match="too many coefficients"):
        read("C(cell)", data)
    assert len(read("C(cell)", data, freq_weights="n").spec.columns) == 39
    many = DATA.assign(n=DATA["n"] * 10**9)
    assert_allclose(
        read("center(z)", many, freq_weights="n").rows.data.x,
        read("center(z)", freq_weights="n").rows.data.x,
        atol=1e-4,
    )
    with pytest.raises(ValueError, match="depends on the other rows.*limit"):
        read("z.rank()", many, freq_weights="n")


@pytest.mark.parametrize(
    "weights,message",
    [
        ("n / 2", "whole number.*pass weights="),
        ("n - 1", "0 or more"),
        ("n * 0", "is 0 in all"),
        ("n * 1e20", "limit"),
        ("site", "must be numeric"),
        ("n * (1 - status)", "no events.*is 0 in"),
    ],
)
def test_counts_that_are_not_counts(weights, message):
    with pytest.raises(ValueError, match=message):
        read("z", freq_weights=weights)


def test_no_covariate_and_exact_ties_are_read():
    frame = read("1", ties="Exact", strata="site")
    assert frame.rows.data.x.shape == (40, 0) and frame.spec.names == () and frame.rows.data.ties == "exact"
    assert frame.spec.design.matrix({}, pd.RangeIndex(3)).shape == (3, 0)
