"""statsmodels' own tools, which rebuild and unwrap models."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import cohort, fit
from statsmodels.stats.contrast import t_test_pairwise
from statsmodels.stats.mediation import Mediation

from fidsurv import PHRegFiducial, additive_fiducial

DATA = cohort(80, ties=True).assign(w=np.arange(80) % 3 + 1)


@pytest.mark.parametrize(
    "options",
    [
        dict(strata="g", offset="o", start="start", ties="efron", freq_weights="w"),
        dict(entry="start + 0.5", subset="g == 1", constraints="z <= 0.1"),
        dict(time_varying={"z": "np.log(t)"}),
        dict(link="linear"),
    ],
)
def test_a_rebuilt_model_is_the_same_model(options):
    model = PHRegFiducial.from_formula("time ~ z + arm", DATA, "status", **options)
    copies = (
        type(model)(model.endog, model.exog, **model._get_init_kwds()),
        type(model).from_formula(data=DATA, **model._get_init_kwds()),
    )
    for copy in copies:
        assert str(copy.fit(n_draws=64, interval="paper")) == str(model.fit(n_draws=64, interval="paper"))


def test_a_rebuilt_model_keeps_its_coding():
    model = additive_fiducial("time ~ arm", DATA, "status", n_draws=32).model
    assert type(model)(model.endog, model.exog, **model._get_init_kwds()).loglike([0, 0.1]) == model.loglike([0, 0.1])
    model = PHRegFiducial.from_formula("time ~ center(z) + site", DATA, "status")
    changed = type(model).from_formula(data=DATA.assign(z=1.0, site="B"), **model._get_init_kwds())
    assert_allclose(changed.exog, np.tile([1, 0, 1 - DATA["z"].mean()], (80, 1)))
    fewer = type(model)(model.endog, model.exog[:, :2], **model._get_init_kwds())
    assert fewer.loglike([0.1, 0.2]) == pytest.approx(model.loglike([0.1, 0.2, 0]))


def test_the_status_follows_a_bootstrap_of_the_rows():
    model, rows = (
        PHRegFiducial.from_formula("time ~ z", DATA, "status", strata="g"),
        np.random.default_rng(0).integers(80, size=80),
    )
    copy = type(model)(model.endog[rows], model.exog[rows], **model._get_init_kwds())
    assert (copy.status == model.status[rows]).all() and (copy.strata == model.strata[rows]).all()


def test_mediation_agrees_with_phreg():
    rng = np.random.default_rng(0)
    data = cohort(400).assign(m=lambda d: d["arm"] + rng.normal(size=400))
    failure = rng.exponential(size=400) / np.exp(data["m"])
    data = data.assign(time=np.minimum(failure, 0.3), status=(failure < 0.3) * 1)
    outcome, mediator = (
        PHRegFiducial.from_formula("time ~ arm + m", data, "status"),
        sm.OLS.from_formula("m ~ arm", data),
    )
    tool = Mediation(
        outcome, mediator, "arm", "m", outcome_fit_kwargs={"n_draws": 400}, outcome_predict_kwargs={"pred_only": True}
    )
    effects = tool.fit(n_rep=40).indirect_effects[0].mean(axis=0)
    peer = sm.PHReg.from_formula("time ~ arm + m", data, "status").fit()
    # The tool draws from NumPy's global state in some releases, so the margin is six errors of the mean of 40.
    assert effects.mean() == pytest.approx(
        peer.params[1] * mediator.fit().params["arm"], abs=6 * effects.std() / 40**0.5
    )


def test_multiple_imputation():
    data = cohort(200)[["time", "status", "z", "o"]]
    peer = sm.PHReg.from_formula("time ~ z + o", data, "status").fit()
    data.loc[:1, "o"] = np.nan
    arguments = dict(init_kwds={"status": "status"}, fit_kwds={"n_draws": 4000})
    pooled = sm.MICE("time ~ z + o", PHRegFiducial, sm.MICEData(data), **arguments).fit(1, 3)
    # Two imputed values of 200, and Monte Carlo error, move a figure by well under half a standard error.
    assert (np.abs(pooled.params - peer.params) < 0.5 * peer.bse).all() and "PHRegFiducial" in str(pooled.summary())
    assert_allclose(pooled.bse, peer.bse, rtol=0.2)


def test_contrast_helpers(results):
    assert_allclose(
        t_test_pairwise(results, "site").result_frame["coef"], results.t_test_pairwise("site").result_frame["coef"]
    )
    assert_allclose(
        results.t_test("(site[T.B] = site[T.C]), ((arm + z) / 2 = 1)").pvalue,
        results.t_test("site[T.B] = site[T.C], arm + z = 2").pvalue,
    )
    assert isinstance(results._results.params, np.ndarray)


def test_new_rows_are_not_taken_for_times():
    x = DATA[["z", "arm"]].to_numpy()
    results = PHRegFiducial(DATA["time"].to_numpy(), x, DATA["status"].to_numpy()).fit(n_draws=100)
    for rows in (x[:7], x[:7].tolist(), x[:1], x[0], x):
        assert_allclose(results.predict(rows).predicted_values, np.atleast_2d(rows) @ results.params)
    with pytest.raises(ValueError, match="needs times"):
        results.predict(x[:7], pred_type="surv")
    one = fit("time ~ z", DATA)
    assert_allclose(one.predict(np.array([0, 2.0])).predicted_values, [0, 2 * one.params["z"]])
    assert len(one.predict(DATA["time"]).predicted_values) == 80


def test_arviz_takes_any_name():
    import arviz

    results = fit("time ~ I(z / 10) + draw + chain", DATA.assign(draw=DATA["o"], chain=DATA["arm"]), n_draws=4000)
    table = arviz.summary(results.to_arviz())
    assert len(table) == 3 and (table["r_hat"].astype(float) <= 1.01).all()
