import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit, reloaded, tiny_separated
from scipy import stats

from fidsurv import AliasedWarning, DataWarning, SamplingWarning, pool


def test_identical_imputations_change_nothing():
    for results in (fit("time ~ a", tiny_separated()), fit("time ~ a + z", tiny_separated(), n_draws=2000)):
        pooled, own = pool([results] * 5), results.summary_frame()
        # A limit of the draws is any value between two of them.
        assert_allclose(
            pooled.summary_frame().drop(columns=["lower", "upper", "hr_lower", "hr_upper"]),
            own[["coef", "se", "hr", "p"]],
        )
        assert_allclose(pooled.conf_int(), own[["lower", "upper"]], atol=results.monte_carlo_error().max().max() + 1e-6)


@pytest.mark.parametrize("count", [5, 20])
def test_large_samples_give_rubins_variance_and_the_law_behind_his_interval(count):
    # An offset of c * z moves the whole law by -c, so the fits are normal with one variance and known means.
    data, shifts = cohort(1500), 0.04 * stats.norm.ppf((np.arange(count) + 0.5) / count)
    fits = [fit("time ~ z", data, offset=data["z"] * shift) for shift in shifts]
    within, between = fits[0].bse["z"] ** 2, (1 + 1 / count) * shifts.var(ddof=1)
    reach = stats.t.isf(0.025, (count - 1) * (1 + within / between) ** 2) * np.sqrt(within + between)
    pooled = pool(fits)
    assert pooled.bse["z"] == pytest.approx(np.sqrt(within + between))
    assert pooled.params["z"] == pytest.approx(fit("time ~ z", data).params["z"], abs=1e-7)
    # Rubin's t approximates a normal plus a t with count - 1 degrees of freedom, and is too short where those are few.
    rng = np.random.default_rng(0)
    exact = np.quantile(rng.normal(0, within**0.5, 10**6) + between**0.5 * rng.standard_t(count - 1, 10**6), 0.975)
    assert reach < exact
    assert_allclose(pooled.conf_int().loc["z"] - pooled.params["z"], [-exact, exact], rtol=0.03)
    low, high = pooled.conf_int().loc["z"]
    assert_allclose([pooled.contrast("z").pvalue(limit) for limit in (low, high)], 0.05, rtol=1e-4)
    assert_allclose(
        pooled.contrast("-2 * z").summary_frame().iloc[0][["hr_lower", "hr_upper"]],
        np.exp([-2 * high, -2 * low]),
        rtol=1e-5,
    )


def test_separation_in_some_imputations():
    data = tiny_separated()
    fits = [fit("time ~ a", data)] * 3 + [fit("time ~ a", data.assign(a=data["a"] + (data["time"] == 5)))] * 2
    pooled = pool(map(reloaded, fits))
    row = pooled.summary_frame().loc["a"]
    assert row["se"] == np.inf and row["lower"] == -np.inf and np.isfinite(row[["coef", "upper", "p"]]).all()
    assert fits[0].conf_int().loc["a", 1] < row["upper"] and "infinite in 3 of the fits" in " ".join(
        pooled.summary().extra_txt
    )
    pd.testing.assert_frame_equal(pool(fits[::-1]).summary_frame(), pooled.summary_frame(), rtol=1e-5)


@pytest.mark.parametrize("interval", ["conservative", "calibrated"])
def test_every_rule_stays_open_where_most_fits_are(interval):
    data = tiny_separated()
    fits = [fit("time ~ a", one, interval=interval) for one in (data, data.assign(a=data["a"] + (data["time"] == 5)))]
    lower, upper = pool([fits[0]] * 3 + [fits[1]] * 2).conf_int().loc["a"]
    assert lower == -np.inf and np.isfinite(upper)


def test_a_level_that_one_imputation_lacks(data):
    data["site"] = data["site"].astype("category")
    with pytest.warns(AliasedWarning):
        lacking = fit("time ~ z + site", data.assign(site=data["site"].where(data["site"] != "C", "B")))
    table = pool([fit("time ~ z + site", data)] * 4 + [lacking]).summary_frame()
    assert table["p"].isna().tolist() == [False, True, False]


def test_what_cannot_be_pooled(data):
    results = fit("time ~ z", data)
    for fits, message in [([results], "two fits"), ([results, fit("time ~ arm", data)], "'arm'")]:
        with pytest.raises(ValueError, match=message):
            pool(fits)
    with pytest.warns(SamplingWarning, match="too few"):
        pool([results] * 2)


@pytest.mark.parametrize(
    "other,what",
    [
        ({"bounds": (0, 0.3)}, "constraints"),
        ({"ties": "efron"}, "ties"),
        ({"strata": "site"}, "strata"),
        ({"strata": None}, "arguments"),
        ({"start": "start"}, "arguments"),
        ({"estimate": "firth"}, "estimate"),
    ],
)
def test_fits_of_another_model_are_refused_in_any_order(data, other, what):
    fits = [fit("time ~ z", data, strata="g")] * 4 + [fit("time ~ z", data, **{"strata": "g"} | other)]
    for order in (fits, fits[::-1]):
        with pytest.raises(ValueError, match=f"differ in their {what}"):
            pool(order)


def test_one_name_with_two_meanings(data):
    with pytest.raises(ValueError, match="levels of site"):
        pool([fit("time ~ site", data, subset=f"site != '{level}'") for level in "AB"])
    with pytest.warns(DataWarning, match="knots"):
        pool([fit("time ~ bs(z, df=1, degree=1)", data.assign(z=data["z"] + k)) for k in range(5)])
    with pytest.warns(DataWarning, match="from 56 to 60 rows"):
        pool([fit("time ~ z", data[k:]) for k in range(5)])
    spellings = [{"bounds": (0, None)}, {"constraints": "2 * z >= 0", "strata": None}]
    assert pool([fit("time ~ z", data, **one) for one in spellings] * 10).params["z"] > 0
