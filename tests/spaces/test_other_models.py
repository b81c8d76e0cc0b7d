import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose
from oracles import Z, assert_same_distribution, effective
from samples import cohort, split, tiny, tiny_separated
from scipy.optimize import NonlinearConstraint

from fidsurv import DataWarning, PHRegFiducial, additive_fiducial, datasets

# These tests compare draws, and the local solver would spend most of its time on the ends that "mid" needs.
fit = partial(samples.fit, interval="paper")


@pytest.mark.parametrize("data", [tiny(), tiny_separated().assign(a=lambda d: 1 - d["a"])])
def test_one_plus_b_under_the_linear_link_is_the_hazard_ratio(data):
    linear, default = fit("time ~ a", data, link="linear", n_draws=2000), fit("time ~ a", data, n_draws=8000)
    assert_same_distribution(default, linear, transform=np.expm1)
    assert linear.separation == default.separation and linear.draws["a"].min() >= -1 - 1e-7
    assert "log HR" not in str(linear.summary())
    assert (
        linear.mle is None
        if default.mle is None
        else np.allclose(linear.mle.params, np.expm1(default.mle.params), atol=1e-5)
    )


def test_linear_risks_stay_non_negative_and_unbounded_draws_are_reported():
    data = tiny().assign(z=tiny()["z"] + 1.5)
    results = fit("time ~ a + z", data, link="linear")
    finite = results.draws[np.isfinite(results.draws).all(axis=1)]
    assert (1 + finite.to_numpy() @ data[["a", "z"]].to_numpy().T).min() > -1e-6
    assert len(finite) < len(results.draws) and "unbounded" in str(results.summary())
    with pytest.warns(DataWarning, match="negative"):
        assert results.predict_survival({"a": 0, "z": -50})["upper"].max() == 1


def test_a_callable_exponential_is_the_default():
    assert_same_distribution(fit("time ~ z", tiny(), link=np.exp, n_draws=300), fit("time ~ z", tiny(), n_draws=8000))


@pytest.mark.parametrize("low,text", [(-np.inf, "a + z <= 0.5"), (0.5, "a + z = 0.5")])
def test_a_nonlinear_constraint_that_is_linear(low, text):
    local = fit("time ~ a + z", tiny(), constraints=NonlinearConstraint(np.sum, low, 0.5))
    assert_same_distribution(local, fit("time ~ a + z", tiny(), constraints=text, n_draws=8000))
    assert local.sampling["local"] and local.draws.sum(axis=1).max() < 0.5 + 1e-5


def test_a_step_in_time_is_splitting_the_rows():
    # The draws are equal only on one kernel, and the compiled one takes no basis.
    data, same = cohort(30).assign(start=0.0), dict(n_draws=1000, solver="numpy")
    stepped = fit("time ~ z", data, time_varying={"z": "I(1.0 * (t > 5))"}, **same)
    pieces = split(data, 5).assign(late=lambda d: d["z"] * (d["start"] >= 5))
    by_hand = fit("time ~ z + late", pieces, start="start", **same)
    assert_allclose(stepped.draws, by_hand.draws, atol=1e-5)
    path = pd.DataFrame({"start": [0, 5], "time": [5, 20], "z": 1.0, "late": [0, 1.0]})
    columns = ["survival", "lower", "upper"]
    along = by_hand.predict_survival_path(path, [2, 4])[columns]
    assert_allclose(stepped.predict_survival({"z": 1.0}, [2, 4])[columns], along, atol=1e-5)
    curve = stepped.coefficient_curve("z", [1, 9])
    assert_allclose(curve["coef"], [by_hand.params["z"], by_hand.contrast("z + late").estimate], atol=1e-5)
    assert stepped.test_constant("z")["p"] == pytest.approx(by_hand.pvalues["late"], abs=1e-3)


def test_time_varying_coefficients_agree_with_r(r_survival):
    results = fit(
        "time ~ arm + u", pd.DataFrame(r_survival["moderate"]), time_varying={"arm": "np.log(t)"}, n_draws=1000
    )
    coef, se = (np.array(r_survival["varying"][key]) for key in ("coef", "se"))
    assert_allclose(results.mle.params, coef, rtol=1e-6)
    assert_allclose(results.mle.bse, se, rtol=1e-6)
    # Monte Carlo error, and a tenth of a standard error for the finite sample.
    assert (np.abs(results.params - coef) < Z * results.diagnostics["mcse"] + 0.1 * se).all()
    pointwise, whole = (results.coefficient_curve(band=band) for band in ("pointwise", "simultaneous"))
    assert (whole["lower"] < pointwise["lower"]).all() and (whole["upper"] > pointwise["upper"]).all()


def test_a_spline_in_time_with_late_entry():
    results = fit("time ~ arm + z", cohort(80), start="start", time_varying={"z": "bs(t, df=3)"})
    assert results.test_constant()["df"] == 3 and list(results.wald_test_terms().table["df_constraint"]) == [1, 4]
    with pytest.raises(ValueError, match="range it was fitted on"):
        results.coefficient_curve(times=1e4)
    with pytest.raises(ValueError, match="changes with time"):
        results.efficacy("z")


def test_time_varying_memory_is_not_events_times_rows():
    model = PHRegFiducial.from_formula("time ~ z", cohort(4000), "status", time_varying={"z": "np.log(t)"})
    tracemalloc.start()
    model.hessian([0.5, 0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000 * model.status.sum() / 4


def test_the_additive_model_tracks_aareg(r_survival):
    results = additive_fiducial(
        "time ~ arm + u", pd.DataFrame(r_survival["moderate"]), "status", n_draws=600, progress=False
    )
    aalen = {key: np.array(values) for key, values in r_survival["aalen"].items()}
    table = results.cumulative_regression(times=aalen["times"])
    assert (
        list(table["term"].unique()) == ["Intercept", "arm", "u"]
        and "HR" not in str(results.summary()).split("\n", 2)[2]
    )
    assert_allclose(results.draws.sum(axis=1), 1)
    # Aalen's estimate is the noisier of the two, so its standard error bounds that of the difference.
    assert (np.abs(table["estimate"] - aalen["estimate"].T.ravel()) < 2.5 * aalen["se"].T.ravel()).all()
    at_zero = results.fit(interval="paper").predict_cumulative_hazard({"arm": 0, "u": 0}, 0.5)["cumulative_hazard"]
    assert_allclose(at_zero, table["estimate"][1], rtol=1e-6)
    assert effective(results, "arm") >= 150


def test_additive_weights_sum_to_one_at_every_time():
    results = additive_fiducial(
        "time ~ arm", cohort(25), "status", basis="bs(t, df=2, degree=1)", n_draws=100, progress=False
    )
    finite = results.draws[np.isfinite(results.draws).all(axis=1)].to_numpy()
    assert_allclose(finite[:, :3] + finite[:, 3:], np.broadcast_to([1, 0, 0], (len(finite), 3)), atol=1e-6)


@pytest.mark.parametrize(
    "options,message",
    [
        (dict(link=lambda eta: eta), "positive and finite"),
        (dict(link=lambda eta: 1 + 3 * eta), "positive and finite"),
        (dict(link=lambda eta: 1.0), "one risk per"),
        (dict(link="log"), "link must be"),
        (dict(link=np.exp, method="kkt"), "convex"),
        (dict(link=np.exp, solver="scs"), "convex"),
        (dict(link="linear", ties="efron"), "breslow"),
        (dict(time_varying={"zz": "t"}), "Did you mean 'z'"),
        (dict(time_varying={"z": "np.log(t - 1)"}), "event times"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit("time ~ z", tiny(), **options)


def test_the_local_solver_refuses_separation():
    with pytest.raises(ValueError, match="separation"):
        fit("time ~ a", tiny_separated(), link=np.exp)


def test_additive_refusals():
    for options, message in [(dict(offset="z"), "no offset"), (dict(basis="0 + t"), "constant function")]:
        with pytest.raises(ValueError, match=message):
            additive_fiducial("time ~ a", tiny(), "status", **options)


def test_a_normalisation_that_restricts_the_fit_is_reported():
    # No row has both dummies, and the high dose cancels the intercept, so a positive hazard at (1, 1) forces low >= 0.
    trial = datasets.load_dose_trial()
    with pytest.warns(DataWarning, match="normalisation biases"):
        additive_fiducial("time ~ dose", trial, "event", n_draws=100)
    recoded = additive_fiducial("time ~ I(dose != 'placebo') + I(dose == 'high')", trial, "event", n_draws=100)
    assert recoded.cumulative_regression(times=300)["lower"][1] < -0.1


def test_a_nonlinear_constraint_under_the_linear_link():
    data = datasets.load_dose_trial().head(30)
    square = NonlinearConstraint(np.square, -np.inf, 4)
    local = fit("time ~ I(age / 60)", data, "event", link="linear", constraints=square, n_draws=100)
    assert_same_distribution(local, fit("time ~ I(age / 60)", data, "event", link="linear", bounds=2, n_draws=500))


def test_a_linear_risk_with_every_coefficient_fixed():
    results = fit("time ~ a", tiny(), link="linear", constraints="a = 0.5", n_draws=40)
    assert (results.draws["a"] == 0.5).all()
    assert_allclose(results.conf_int(), 0.5)
