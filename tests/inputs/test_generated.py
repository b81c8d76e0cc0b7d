"""Small data sets full of ties, separation, strata and extreme scales. FIDSURV_EXAMPLES=5000 runs it at length."""

import os
import traceback

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, event, given, seed, settings
from hypothesis import strategies as st
from samples import fit

from fidsurv import SolverError

VALUES = [
    st.integers(0, 1),
    st.integers(0, 3),
    st.integers(-300, 300).map(lambda v: v / 100),
    st.floats(-3, 3, width=32),
]


@st.composite
def cases(draw):
    n = draw(st.integers(2, 14))

    def column(values):
        return np.array(draw(st.lists(values, min_size=n, max_size=n)), dtype=float)

    scale = draw(st.sampled_from([1, 1, 1e-12, 1e12]))
    time = column(st.integers(0, draw(st.sampled_from([3, 30]))))
    data = pd.DataFrame({"time": time * scale, "status": np.append(1, column(st.integers(0, 1))[1:])})
    for name in "abc"[: draw(st.integers(1, 3))]:
        size, centre = draw(st.sampled_from([(1, 0), (1, 0), (1e-9, 0), (1e9, 0), (1, 2020)]))
        data[name] = column(draw(st.sampled_from(VALUES))) * size + centre
    options = {
        "ties": draw(st.sampled_from(["breslow", "efron"])),
        "interval": draw(st.sampled_from(["paper", "paper", "mid"])),
    }
    formula = "time ~ " + " + ".join(data.columns[2:])
    for role in draw(st.sets(st.sampled_from(["strata", "entry", "offset"]), max_size=2)):
        data[role], options[role] = column(st.integers(0, 2)), role
    if "entry" in options:
        data["entry"] = np.minimum(data["entry"], time) * scale
    return formula, data, options


@pytest.mark.filterwarnings("ignore::fidsurv.FidsurvWarning")
@seed(int(os.environ.get("FIDSURV_SEED", 0)))
@settings(
    max_examples=int(os.environ.get("FIDSURV_EXAMPLES", 60)),
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(cases())
def test_a_result_without_unexplained_nan_or_one_of_our_errors(case):
    formula, data, options = case
    try:
        results = fit(formula, data, n_draws=48, n_chains=24, **options)
    except SolverError:
        # Only values that all but coincide, and so put finite draws a million units out, may defeat the solvers.
        gaps = [np.diff(np.unique(data[name])) for name in "abc" if name in data]
        assert any(gap.min() < 1e-4 * gap.sum() for gap in gaps if len(gap))
        event("SolverError")
        return
    except ValueError as error:
        assert type(error) is ValueError and "raise" in traceback.extract_tb(error.__traceback__)[-1].line
        assert "fidsurv" in traceback.extract_tb(error.__traceback__)[-1].filename
        return
    table, notes = results.summary_frame(), " ".join(results.summary().extra_txt)
    aliased = results.draws.isna().all()
    assert aliased.any() == ("cannot be estimated" in notes)
    assert table.loc[~aliased, ["se", "lower", "upper", "p"]].notna().all().all()
    assert (table["lower"] <= table["upper"])[~aliased].all()
    assert results.predict_survival(data[:1]).notna().all().all()
    if table["coef"][~aliased].isna().any():
        assert "Too few draws are finite" in notes
    else:
        assert np.isfinite(results.martingale_residuals).all() and np.isfinite(results.llf)
