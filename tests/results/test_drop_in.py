"""The same scripts against PHReg and against us."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit
from statsmodels.duration.hazard_regression import PHReg

from fidsurv import PHRegFiducial

DATA = cohort(600)
MODEL = [
    "endog",
    "exog",
    "status",
    "entry",
    "strata",
    "offset",
    "ties",
    "missing",
    "nobs",
    "df_model",
    "df_resid",
    "endog_names",
    "exog_names",
]


def from_arrays(model):
    return model(DATA["time"].to_numpy(), DATA[["arm", "z"]].to_numpy(), DATA["status"].to_numpy(), ties="efron")


def from_frames(model):
    return model(DATA["time"], DATA[["arm", "z"]], status=DATA["status"], offset=DATA["o"])


def from_formula(model):
    return model.from_formula("time ~ site + z", DATA, status="status", strata="g", entry="start")


def script(model):
    results, params = model.fit(maxiter=50, disp=False), np.full(model.exog.shape[1], 0.1)
    exact = {name: getattr(model, name) for name in MODEL}
    exact |= {name: getattr(model, name)(params) for name in ("loglike", "score", "hessian")}
    exact |= dict(predicted=model.predict(params, pred_only=True), df=[results.df_model, results.df_resid])
    names = [
        "params",
        "bse",
        "standard_errors",
        "normalized_cov_params",
        "schoenfeld_residuals",
        "weighted_covariate_averages",
    ]
    close = {name: getattr(results, name) for name in names}
    close |= dict(
        limits=results.conf_int(0.1), covariance=results.cov_params(), errors=results.predict().standard_errors
    )
    close |= dict(lhr=results.predict().predicted_values, effect=results.t_test(np.eye(len(params))).effect)
    names = ["tvalues", "pvalues", "llf", "martingale_residuals", "score_residuals", "baseline_cumulative_hazard"]
    shaped = {name: getattr(results, name) for name in names}
    shaped |= {kind: results.predict(pred_type=kind).predicted_values for kind in ("hr", "cumhaz", "surv")}
    shaped |= dict(
        functions=[function([1.0, 2.0]) for function in results.baseline_cumulative_hazard_function.values()],
        strata=list(map(int, results.baseline_cumulative_hazard_function)),
        wald=results.wald_test(np.eye(len(params)), scalar=True).statistic,
        f=results.f_test(np.eye(len(params))).pvalue,
        terms=results.wald_test_terms(scalar=True).table,
        mean=results.get_distribution().mean(),
        sample=results.get_distribution().rvs(),
        table=results.summary().tables[1],
    )
    return exact, close, shaped


def assert_alike(ours, theirs, name):
    if isinstance(theirs, list):
        for pair in zip(ours, theirs, strict=True):
            assert_alike(*pair, name)
    elif isinstance(theirs, float):
        assert isinstance(ours, float), name
    else:
        assert type(ours) is type(theirs) and np.shape(ours) == np.shape(theirs), name
    if isinstance(theirs, pd.DataFrame):
        assert list(ours) == list(theirs) and list(ours.index) == list(theirs.index)


@pytest.mark.parametrize("build", [from_arrays, from_frames, from_formula])
def test_types_shapes_and_values(build):
    ours, theirs = script(build(PHRegFiducial)), script(build(PHReg))
    for mine, peer in zip(ours, theirs, strict=True):
        for name in peer:
            assert_alike(mine[name], peer[name], name)
    for name, value in theirs[0].items():
        assert (
            ours[0][name] == value
            if value is None or name.endswith("names") or isinstance(value, str)
            else np.allclose(ours[0][name], value)
        ), name
    # With an effective size of 1,000, 4.4 Monte Carlo errors are 0.18 standard errors for a median, 0.3 for a limit.
    se = theirs[1]["bse"]
    assert (np.abs(ours[1]["params"] - theirs[1]["params"]) < 0.18 * se).all()
    assert (np.abs(ours[1]["limits"] - theirs[1]["limits"]) < 0.3 * se[:, None]).all()
    for name in ("bse", "errors"):
        assert_allclose(ours[1][name], theirs[1][name], rtol=4.4 / np.sqrt(2000))
    assert ours[2]["llf"] == pytest.approx(theirs[2]["llf"], abs=len(se) * 0.18**2)


def test_labelled_results_keep_the_users_index():
    data = cohort().set_axis([f"p{i}" for i in range(60)]).assign(g=lambda d: d["g"].map({0: "north", 1: ("s", 1)}))
    data.loc["p3", "z"] = np.nan
    results = fit("time ~ arm + z", data, strata="g")
    for member in (
        results.martingale_residuals,
        results.score_residuals,
        results.schoenfeld_residuals,
        results.predict().predicted_values,
    ):
        assert list(member.index) == list(data.index.drop("p3"))
    assert set(results.baseline_cumulative_hazard_function) == {"north", ("s", 1)}
    assert_allclose(results.martingale_residuals.groupby(data["g"].astype(str)).sum(), 0, atol=1e-10)


def test_predict_takes_a_frame_first_and_any_times(data):
    results = PHRegFiducial.from_formula("time ~ arm + site", data, "status").fit(n_draws=100)
    grid = results.predict(endog=[1, 5, 9], exog=data[:2], pred_type="surv").predicted_values
    assert grid.shape == (2, 3)
    assert_allclose(results.predict(5, data[:2], pred_type="surv").predicted_values, grid[:, 1])
    assert_allclose(results.predict([1, 5], data[:2], pred_type="surv").predicted_values, np.diag(grid))
    assert_allclose(results.predict(data[:2]).predicted_values, results.model.exog[:2] @ results.params)


def test_what_has_no_theory_is_refused(data):
    model = PHRegFiducial(data["time"], data["z"])
    with pytest.raises(NotImplementedError, match="No fiducial theory"):
        model.fit_regularized(alpha=0.1)
    with pytest.raises(TypeError, match="Did you mean 'status'"):
        PHRegFiducial(data["time"], data["z"], event=data["status"])
