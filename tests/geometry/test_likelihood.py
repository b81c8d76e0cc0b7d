import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import event_functions
from samples import cohort
from statsmodels.duration.hazard_regression import PHReg

from fidsurv import PHRegFiducial


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("extras", [[], ["strata"], ["entry"], ["strata", "entry", "offset"]])
@pytest.mark.parametrize("n", [30, 400])
def test_likelihood_score_and_hessian_agree_with_phreg(ties, extras, n):
    data = cohort(n, ties=True)
    columns = {"strata": data["g"], "entry": data["start"] + 0.5, "offset": data["o"]}
    arguments = dict(status=data["status"], ties=ties, **{name: columns[name] for name in extras})
    ours, theirs = (model(data["time"], data[["arm", "z"]], **arguments) for model in (PHRegFiducial, PHReg))
    for method in ("loglike", "score", "hessian"):
        assert_allclose(getattr(ours, method)([0.3, -0.8]), getattr(theirs, method)(np.array([0.3, -0.8])), rtol=1e-9)


@pytest.mark.parametrize("b", [-30, 400, -5000])
def test_likelihood_is_accurate_far_out_with_late_entry(b):
    data = cohort(200)
    model = PHRegFiducial.from_formula("time ~ z", data, status="status", start="start")
    expected = -event_functions(data.drop(columns=["g", "o"]), ["z"], np.array([[b]])).sum()
    assert_allclose(model.loglike([b]), expected, rtol=1e-11)
    assert np.isfinite(model.score([b])).all()


def test_entry_is_inclusive_and_start_is_not():
    # At t = 1 the risk set is {1} or {1, 2}, so the likelihood at b = 0 is 1 or 1/2.
    data = pd.DataFrame({"time": [1, 2], "status": [1, 0], "x": [0, 1], "late": [0, 1]})
    assert PHRegFiducial.from_formula("time ~ x", data, "status", start="late").loglike([0]) == 0
    with pytest.warns(UserWarning, match="pass start="):
        assert_allclose(PHRegFiducial.from_formula("time ~ x", data, "status", entry="late").loglike([0]), -np.log(2))


def test_efrons_rule_when_everyone_at_risk_fails_together():
    # L = e^b / ((1 + e^b) (1 + e^b) / 2)
    model = PHRegFiducial([1, 1], [0.0, 1.0], [1, 1], ties="efron")
    assert_allclose(model.loglike([1.0]), 1 - 2 * np.log1p(np.e) + np.log(2))
