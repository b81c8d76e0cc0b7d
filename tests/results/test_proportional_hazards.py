"""The test of proportional hazards, where R's has no answer or one that depends on the coding."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit


def table(right, data, **options):
    return fit(f"time ~ {right}", data, estimate="firth", **options).test_proportional_hazards("identity")


@pytest.mark.parametrize("reference", "ABC")
def test_a_level_with_no_event_leaves_the_test_of_the_other_rows(reference):
    # In the limit its rows have no risk, so they are as if absent.
    data = cohort().assign(status=lambda d: d["status"] * (d["site"] != "A"))
    expected = table("site + z", data[data["site"] != "A"])
    assert_allclose(table(f"C(site, Treatment('{reference}')) + z", data), expected, rtol=1e-6)


def test_an_interaction_is_tested_beyond_its_margins():
    data = cohort(120)
    tested = table("site * z", data)
    assert_allclose(table("C(site, Sum) * I(z + 3)", data), tested, rtol=1e-6)
    assert tested["df"].tolist() == [2, 1, 2, 5]


def test_complete_separation_leaves_nothing_to_test():
    data = pd.DataFrame({"time": np.arange(1, 9), "status": 1, "z": np.arange(8)})
    assert table("z", data).isna().all(axis=None)
