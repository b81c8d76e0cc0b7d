"""What the data cannot tell is NaN or an error; what they can tell does not depend on the coding."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit, reloaded

from fidsurv import AliasedWarning, additive_fiducial

pytestmark = pytest.mark.filterwarnings("ignore::fidsurv.AliasedWarning")
SITES = pd.DataFrame({"site": list("ABC")})


def leaving_early(site):
    data = cohort()
    data.loc[data["site"] == site, ["time", "status"]] = [0.001, 0]
    return data


@pytest.mark.parametrize("link", ["exp", "linear"])
def test_a_level_that_is_never_at_risk(link):
    results = fit("time ~ site", leaving_early("C"), link=link)
    stripped = reloaded(results)
    stripped.remove_data()
    for copy in (results, reloaded(results), stripped, reloaded(stripped)):
        with pytest.warns(AliasedWarning, match="1 of the 3"):
            assert copy.predict(SITES, pred_type="hr").predicted_values.isna().tolist() == [False, False, True]
        with pytest.raises(ValueError, match="cannot identify"):
            copy.contrast("site[T.C] - site[T.B]")
    assert results.predict(5, SITES, pred_type="surv").predicted_values.isna().tolist() == [False, False, True]
    with pytest.raises(ValueError, match=r"needs the coefficient of site\[T.C\]"):
        results.predict_survival(SITES[2:])


def test_a_reference_level_that_is_never_at_risk():
    data = leaving_early("A")
    results, recoded = fit("time ~ site", data), fit("time ~ site", data[data["site"] != "A"])
    assert "site[T.B] hold only with" in " ".join(results.summary().extra_txt)
    for call in (
        lambda: results.efficacy("site[T.B]"),
        lambda: results.predict_median(SITES[:1]),
        results.baseline_draws,
    ):
        with pytest.raises(ValueError, match="not identify"):
            call()
    assert_allclose(results.contrast("site[T.C] - site[T.B]").summary_frame(), recoded.summary_frame(), rtol=1e-6)
    assert results.t_test_pairwise("site").result_frame["coef"].isna().tolist() == [True, True, False]
    assert np.isnan(results.baseline_cumulative_hazard[0][1]).all()
    assert results.predict(SITES).standard_errors.isna().tolist() == [False, True, True]


def test_rows_of_unknown_risk_add_no_exposure():
    data = leaving_early("C")
    results, without = fit("time ~ site", data), fit("time ~ site", data[data["site"] != "C"])
    pd.testing.assert_frame_equal(results.predict_survival(SITES[:2], 1), without.predict_survival(SITES[:2], 1))


def test_an_effect_that_is_constant_within_strata():
    data = cohort().assign(urban=lambda d: (d["site"] == "A") * 1)
    results, plain = fit("time ~ urban + z", data, strata="site"), fit("time ~ z", data, strata="site")
    new = pd.DataFrame({"urban": [1, 0], "z": 0.5, "site": "A"})
    pd.testing.assert_frame_equal(results.predict_survival(new[:1], 5), plain.predict_survival(new[:1], 5))
    with pytest.raises(ValueError, match="needs the coefficient of urban"):
        results.predict_difference(new[:1], new[1:], times=5)
    assert [bool(hazard.isna().all()) for _, hazard, _ in results.baseline_cumulative_hazard] == [True, False, False]
    assert_allclose(
        results.predict(pred_type="cumhaz").predicted_values, plain.predict(pred_type="cumhaz").predicted_values
    )


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_column_that_is_a_sum_of_others(unit):
    data = cohort().assign(total=lambda d: unit * (d["z"] + 2 * d["arm"] + 1000))
    results, plain = fit("time ~ z + arm + o + total", data), fit("time ~ z + arm + o", data)
    known = results.t_test([[1, 0, 0, 0], [0, 0, 1, 0], [1, 0, 0, unit], [2, -1, 0, 0]])
    assert np.isnan(known.effect).tolist() == [True, False, False, False]
    assert_allclose(known.effect[1:], plain.t_test("o, z, 2 * z - arm").effect)
    assert np.isnan(results.cov_params(r_matrix=[1, 0, 0, 0]))
    assert_allclose(results.predict(data[:5]).predicted_values, plain.predict(data[:5]).predicted_values)
    assert results.predict(data[:5].assign(z=9)).predicted_values.isna().all()


def test_effects_in_time_and_additive_hazards():
    data = cohort(40).assign(twice=lambda d: 2 * d["arm"])
    varying = fit("time ~ arm + twice", data, time_varying={"arm": "t", "twice": "t"})
    assert varying.coefficient_curve(times=[1, 2])[["coef", "lower", "upper"]].isna().all(axis=None)
    assert varying.predict_survival(data[:2], 3).notna().all(axis=None)
    additive = additive_fiducial("time ~ arm + copy", data.assign(copy=data["arm"]), "status", n_draws=64)
    blank = additive.cumulative_regression(times=3).set_index("term")["estimate"].isna()
    assert blank.to_dict() == {"Intercept": False, "arm": True, "copy": True}
