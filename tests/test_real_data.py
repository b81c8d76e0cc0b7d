import pytest
from numpy.testing import assert_allclose
from oracles import assert_level, effective
from real_data import real_models
from statsmodels.duration.hazard_regression import PHReg

from fidsurv import phreg_fiducial

MODELS = real_models()


@pytest.mark.parametrize("name", ["ovarian", "lung", "veteran", "gbsg", "heart"])
def test_rs_data_fit_with_default_settings(name):
    formula, data, arguments = MODELS[name]
    results = phreg_fiducial(formula, data, progress=False, **arguments)
    assert (
        results.diagnostics[["ess_bulk", "ess_tail"]].min().min() >= 1000 and results.diagnostics["r_hat"].max() <= 1.01
    )
    entry = data["start"] + 1e-3 if "start" in arguments else None
    assert_allclose(
        results.mle.params, PHReg.from_formula(formula, data, arguments["status"], entry).fit().params, rtol=1e-5
    )


def test_ovarian_agrees_with_an_independent_sampler():
    # Quantiles from 50,000 draws, of which 20,000 are taken as effective.
    results = phreg_fiducial("futime ~ age + C(rx)", MODELS["ovarian"][1], "fustat", n_draws=10000, progress=False)
    for name, values in {"C(rx)[T.2]": [-2.089, -0.804, 0.478], "age": [0.066, 0.146, 0.253]}.items():
        for value, level in zip(values, [0.025, 0.5, 0.975], strict=True):
            assert_level(results.draws[name], effective(results, name), value, level, 20000)
