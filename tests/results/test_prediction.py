import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit

from fidsurv import AliasedWarning, DataWarning

NEW = pd.DataFrame({"arm": [0, 1], "z": [0.0, 0.5], "site": ["A", "B"]}, index=["control", "treated"])


@pytest.fixture(scope="module")
def paper():
    return fit("time ~ arm + z + site", cohort(), n_draws=2000, interval="paper")


def test_survival_is_the_baseline_times_the_risk_draw_by_draw(paper):
    risk = np.exp(paper.draws @ [1, 0, 1, 0.5]).to_numpy()
    hazard = paper.baseline_draws([2, 8]).to_numpy() * risk[:, None]
    table = paper.predict_survival(NEW, [2, 8])
    assert list(table) == ["row", "time", "survival", "lower", "upper"]
    assert list(table["row"]) == ["control", "control", "treated", "treated"]
    for column, level in [("lower", 0.025), ("survival", 0.5), ("upper", 0.975)]:
        assert_allclose((np.exp(-hazard) < table[column][2:].to_numpy()).mean(axis=0), level, atol=2 / len(risk))
    assert_allclose(paper.predict_cumulative_hazard(NEW, [2, 8])["upper"], -np.log(table["lower"]))
    difference = np.exp(-hazard) - np.exp(-paper.baseline_draws([2, 8]).to_numpy())
    found = paper.predict_difference(NEW.loc["treated"], NEW.loc["control"], times=[2, 8])
    assert_allclose((difference < found["lower"].to_numpy()).mean(axis=0), 0.025, atol=2 / len(risk))


def test_a_simultaneous_band_holds_whole_curves(paper):
    band, curves = paper.predict_survival(NEW[:1], band="simultaneous"), np.exp(-paper.baseline_draws().to_numpy())
    inside = ((band["lower"].to_numpy() - 1e-12 <= curves) & (curves <= band["upper"].to_numpy() + 1e-12)).all(axis=1)
    assert 0.95 <= inside.mean() < 0.965


def test_median_and_restricted_mean_agree_with_the_curves(paper):
    times = np.linspace(0, 12, 601)
    area = np.trapezoid if hasattr(np, "trapezoid") else np.trapz  # noqa: NPY201
    means = area(np.exp(-paper.baseline_draws(times).to_numpy()), times)
    assert paper.predict_rmst(NEW[:1], 12)["rmst"].item() == pytest.approx(np.median(means), abs=0.01)
    median = paper.predict_median(NEW[:1]).iloc[0]
    assert paper.predict_survival(NEW[:1], median["lower"])["lower"].item() == pytest.approx(0.5)
    for quantity, times in [("median", None), ("rmst", 12)]:
        assert paper.predict_difference(NEW[:1], NEW[:1], quantity, times)["difference"].item() == 0


def test_past_the_last_follow_up(results):
    with pytest.warns(DataWarning, match="Follow-up ends"):
        assert results.predict_survival(NEW[:1], [5, 500])["survival"].isna().tolist() == [False, True]
    assert results.predict_survival(NEW[:1], [5, 500], extrapolate=True)["survival"].is_monotonic_decreasing


def test_new_rows_keep_the_fitted_splines_and_centring(data):
    results = fit("time ~ bs(z, df=3) + center(o) + site", data)
    assert_allclose(results.predict(data[5:7]).predicted_values, results.predict().predicted_values[5:7])


def test_what_cannot_be_predicted_is_named(data):
    results = fit("time ~ z + site", data.assign(g=data["g"].map({0: "x", 1: "y"})), strata="g", offset="o")
    row = {"z": 0, "site": "A", "g": "x", "o": 0}
    for change, message in [
        ({"site": "Q"}, "site.*'Q'"),
        ({"g": "w"}, "stratum 'w'"),
        ({"z": np.nan}, "'z' is missing"),
        ({"z": "1,5"}, "'z'.*'1,5'"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.predict_survival(row | change)
    for name in row:
        with pytest.raises(ValueError, match=f"'{name}'"):
            results.predict_survival({key: value for key, value in row.items() if key != name})
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit("time ~ I(z - z.mean())", data).predict_survival(data[:2])
    with pytest.warns(AliasedWarning), pytest.raises(ValueError, match="needs the coefficient of twice"):
        fit("time ~ z + twice", data.assign(twice=2 * data["z"])).predict_survival({"z": 1, "twice": 0})


def test_a_path_switches_between_the_curves_of_its_rows():
    results = fit("Surv(start, time, status) ~ arm", cohort(), status=None, interval="paper")
    path = pd.DataFrame({"start": [4, 0], "time": [15, 4], "arm": [1, 0]})
    base = results.baseline_draws([4, 10])
    survival = np.exp(-base[4] - (base[10] - base[4]) * np.exp(results.draws["arm"]))
    assert results.predict_survival_path(path, 10)["survival"].item() == pytest.approx(survival.quantile(0.5, "lower"))
    with pytest.raises(ValueError, match="where the last one stops"):
        results.predict_survival_path(path.assign(start=[5, 0]))
