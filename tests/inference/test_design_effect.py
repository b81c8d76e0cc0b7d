"""Clusters and weights, against R's survival package and against what must not change."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from clusters_and_weights import DESIGNS, trial
from numpy.testing import assert_allclose
from samples import cohort, saved, split_in_half
from scipy import stats

import fidsurv

R = json.loads((Path(__file__).parents[1] / "data" / "weights_reference.json").read_text())
ROLES = {"weights": {"weights": "w"}, "groups": {"groups": "id"}, "both": {"weights": "w", "groups": "id"}}
pytestmark = pytest.mark.filterwarnings("ignore:Some weighted rows start")


def fit(formula, data, **options):
    return fidsurv.phreg_fiducial(formula, data, "status", **options)


def families():
    rng = np.random.default_rng(0)
    data = cohort(90, 1, ties=True).assign(id=rng.integers(25, size=90), w=rng.lognormal(0, 0.5, 90))
    return data.assign(status=data["status"] * (data["site"] != "C"))


@pytest.mark.parametrize("name", R["fits"])
def test_the_mle_its_robust_errors_and_the_residuals_are_rs(name):
    (ties, kind), expected = name.split(), R["fits"][name]
    results = fit("time ~ arm + z", pd.DataFrame(R["data"]), start="start", strata="g", ties=ties, **ROLES[kind])
    mle, model = results.mle, results.model
    assert_allclose(mle.params, expected["coef"], atol=1e-7)
    assert_allclose(mle.cov_params(), expected["var"], atol=1e-7)
    assert_allclose([mle.llf, model.loglike(mle.params)], expected["loglik"])
    assert_allclose(np.linalg.inv(-model.hessian(mle.params)), expected["naive"], atol=1e-7)
    assert_allclose(model.score_residuals(mle.params), expected["score"], atol=1e-6)
    assert_allclose(model._breslow(mle.params).martingale, expected["martingale"], atol=1e-6)
    assert_allclose(
        [hazard[-1] for _, hazard, _ in model.baseline_cumulative_hazard(mle.params)], expected["hazard"], 1e-6
    )
    assert_allclose(results.llf, model.loglike(results.params))


def test_with_many_events_the_interval_is_as_long_as_rs_robust_one():
    results = fit("futime ~ trt + risk + cluster(id)", pd.DataFrame(R["retinopathy"]))
    assert_allclose(np.diff(results.conf_int()), np.diff(R["retinopathy_limits"]), rtol=0.05)
    # Treating one eye of each pair lowers the variance.
    assert results.design_effects["trt"] < 1


def test_two_events_in_one_arm_of_clustered_rats_give_an_open_interval():
    results = fit("time ~ rx", pd.DataFrame(R["rats"]), groups="litter")
    lower, upper = results.conf_int().loc["rx"]
    assert lower == -np.inf and 0 < upper < np.inf and results.pvalues["rx"] > 0.2
    assert "Num. clusters: 50" in " ".join(str(results.summary()).split())
    assert "Design effect" in str(results.summary()) and "Design effect" in " ".join(results.table().attrs["footnotes"])


def test_copies_of_a_row_within_its_cluster_add_next_to_nothing():
    data = fidsurv.datasets.load_dose_trial().rename(columns={"event": "status"}).assign(id=np.arange(120))
    once, copied = (
        fit("time ~ dose + site", data),
        fit("time ~ dose + site", data.assign(n=4), groups="id", freq_weights="n"),
    )
    assert_allclose(copied.conf_int(), once.conf_int(), atol=0.25)
    assert_allclose(copied.design_effects, 4, rtol=0.2)


UNCHANGED = {
    "the weights' scale": lambda d: ("site", d.assign(w=1e-7 * d["w"])),
    "row order and labels": lambda d: (
        "site",
        d.sample(frac=1, random_state=0).assign(id=lambda e: (99 - e["id"]).astype(str)),
    ),
    "coding and units": lambda d: ("C(site, Sum)", d.assign(z=1e4 * d["z"] + 1e5)),
    "split rows": lambda d: ("site", split_in_half(d)),
    "rows of weight 0": lambda d: ("site", pd.concat([d, cohort(5).assign(w=0, id=77)], ignore_index=True)),
}


@pytest.mark.parametrize("change", UNCHANGED)
def test_what_must_not_change_the_figures(change):
    def estimates(site, data):
        results = fit(f"time ~ arm + z + {site}", data, start="start", strata="g", ties="efron", **ROLES["both"])
        return [*results.summary_frame().loc["arm"], results.lr_test().pvalue, results.lr_test("arm, z").pvalue]

    assert_allclose(estimates(*UNCHANGED[change](families())), estimates("site", families()), rtol=1e-4)


@pytest.mark.parametrize("kind", ROLES)
def test_counts_are_repeated_rows_and_a_constant_trend_is_no_trend(kind):
    data = families().assign(n=np.arange(90) % 3 + 1)
    repeated = fit("time ~ arm + z", data.loc[data.index.repeat(data["n"])].reset_index(), **ROLES[kind])
    counted = fit("time ~ arm + z", data, freq_weights="n", **ROLES[kind])
    assert_allclose(counted.summary_frame(), repeated.summary_frame(), rtol=1e-5)
    assert_allclose(counted.mle.bse, repeated.mle.bse)
    doubled = fit("time ~ arm + z", data, freq_weights="n", time_varying={"z": "0 + I(0 * t + 2)"}, **ROLES[kind])
    assert_allclose(doubled.summary_frame().loc["arm"], counted.summary_frame().loc["arm"], rtol=1e-5)


def test_phreg_code_runs_with_the_class_swapped():
    from statsmodels.duration.hazard_regression import PHReg

    data = cohort(80).assign(id=np.arange(80) // 4)
    theirs, ours = (
        kind.from_formula("time ~ arm + z", data, status=data["status"]).fit(groups=data["id"].to_numpy())
        for kind in (PHReg, fidsurv.PHRegFiducial)
    )
    assert_allclose(ours.mle.params, theirs.params, atol=1e-6)
    assert_allclose(ours.conf_int(), fit("time ~ arm + z + cluster(id)", data).conf_int())


def test_saving_keeps_the_figures_and_never_ignores_the_clusters():
    results = fit("time ~ arm + z + site", families(), **ROLES["both"])
    for remove_data in (False, True):
        again = fidsurv.load(io.BytesIO(saved(results, remove_data=remove_data)))
        assert str(again.summary()) == str(results.summary()) and again.conf_int(1e-4).equals(results.conf_int(1e-4))
    for needs_rows in (lambda: again.contrast("arm + z"), lambda: again.lr_test("arm, z")):
        with pytest.raises(ValueError, match=r"remove_data|clusters"):
            needs_rows()


@pytest.mark.parametrize(
    "options",
    [
        {"interval": "mid"},
        {"interval": "calibrated"},
        {"estimate": "median"},
        {"solver": "scs"},
        {"ties": "exact"},
        {"bounds": 4},
        {"link": "linear"},
    ],
)
def test_options_that_would_ignore_them_are_refused(options):
    with pytest.raises(ValueError, match="groups=, weights="):
        fit("time ~ arm + g", families(), groups="id", **options)


@pytest.mark.parametrize("kind", ["weights", "groups"])
def test_what_needs_draws_is_refused_by_name(kind):
    results = fit("time ~ arm", families(), **ROLES[kind])
    rules = [lambda rule=rule: results.contrast("arm", rule) for rule in ("paper", "mid", "conservative", "calibrated")]
    for call in (lambda: results.draws, lambda: results.diagnostics, lambda: results.contrast("arm").draws, *rules):
        with pytest.raises(ValueError, match=r"weights=.*interval='profile'"):
            call()


def test_few_clusters_warn_and_one_is_refused():
    with pytest.warns(fidsurv.FewClustersWarning, match="only 4 clusters"):
        fit("time ~ arm", families(), groups="id % 4")
    with pytest.raises(ValueError, match="one cluster"):
        fit("time ~ arm", families().assign(id=1), groups="id")


def test_limits_hold_where_the_sandwich_collapses():
    design = DESIGNS["30 clusters of 8, 10 events, b = -2"]
    lower, upper, _, sandwich_upper, _ = np.array([trial(design, np.random.default_rng(seed)) for seed in range(25)]).T
    most = stats.binom.isf(1e-3, 25, 0.025)
    assert np.sum(lower > 0) <= most and np.sum(upper < 0) <= most < np.sum(sandwich_upper < 0)
