import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit, split

from fidsurv import DataWarning, PHRegFiducial, load

DATA = cohort(40, ties=True).assign(age=range(30, 70), old=lambda d: d["age"] > 50).astype({"time": int})


@pytest.mark.parametrize(
    "formula,options,message",
    [
        ("time ~ age + I(age^2)", {}, r"I\(age\*\*2\)"),
        ("time ~ age^2", {}, "exclusive or"),
        ("time ~ z", dict(time_varying={"z": "I(t^2)"}), "exclusive or"),
        ("time ~ z", dict(status="status & time < 9"), "brackets"),
        ("time ~ z", dict(subset="age > 40 & arm"), "brackets"),
        ("time ~ z", dict(subset="(arm == 1) | age > 40"), "brackets"),
        ("time ~ z", dict(subset="age > 40 & arm == 1"), "brackets"),
        ("time ~ I((z > 0) + (arm == 1) + age)", {}, "means 'or'"),
        ("time ~ I(old + (z > 0))", {}, "means 'or'"),
        ("time - start ~ z", {}, r"I\(exit - entry\)"),
        ("(time - 1) ~ z", {}, r"I\(exit - entry\)"),
        *(("time ~ z", dict(strata=text), r"strata=\['arm', 'g'\]") for text in ("arm + g", "arm*g", "arm, g")),
        ("time ~ z", dict(subset="age"), "True or False"),
        ("time ~ z", dict(subset="old and arm == 1"), r"\(a\) & \(b\)"),
        ("time ~ z + I('A' in site)", {}, "single value"),
    ],
)
def test_an_operator_that_python_would_misread(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, DATA, **options)


@pytest.mark.parametrize(
    "term,expected",
    [
        ("I(1 * old + (z > 0))", DATA["old"].astype(int) + (DATA["z"] > 0).astype(int)),
        ("I((age & 1) == 1)", DATA["age"] % 2),
        ("I(1 == (age & 1))", DATA["age"] % 2),
        ("I((age > 40) & (arm == 1))", (DATA["age"] > 40) * DATA["arm"]),
        ("I(center(age) + 1)", DATA["age"] - 48.5),
        ("np.power(age * 10000, 4)", (DATA["age"] * 1e4) ** 4),
        ("np.power(big, 4)", (DATA["age"] * 1e4) ** 4),
    ],
)
def test_what_is_meant_is_computed(term, expected):
    model = PHRegFiducial.from_formula(f"time ~ {term}", DATA.assign(big=DATA["age"] * 10000), status="status")
    assert_allclose(model.exog[:, 0], expected)


def test_arguments_as_expressions():
    def draws(**options):
        return fit("time ~ z", DATA.assign(lost=DATA["status"] == 0), **options).draws

    assert draws(status="~lost").equals(draws())
    assert draws(strata="2 * arm + g").equals(draws(strata=["arm", "g"]))


@pytest.mark.parametrize("dtype", [float, "Int64", object, "category", "double[pyarrow]"])
def test_a_subset_leaves_out_what_a_missing_value_leaves_undecided(dtype):
    data = DATA.assign(w=(DATA["age"] % 3).mask(DATA["age"] < 40).astype(dtype))
    known = DATA["age"] >= 40
    for subset, rows in {
        "w != 0": known & (DATA["age"] % 3 != 0),
        "~(w == 0) | (arm == 1)": known & (DATA["age"] % 3 != 0) | (DATA["arm"] == 1),
        "w.isna() | old": ~known | DATA["old"],
    }.items():
        model = PHRegFiducial.from_formula("time ~ age", data, status="status", subset=subset)
        assert_allclose(model.exog[:, 0], DATA["age"][rows])


def test_a_sum_predicts_after_saving(tmp_path):
    results = fit("time ~ I(z + arm)", DATA)
    results.save(tmp_path / "fit")
    assert load(tmp_path / "fit").predict_survival(DATA[:2]).equals(results.predict_survival(DATA[:2]))


def test_an_outcome_in_the_wrong_place_warns():
    for term, name in {"arm:np.log(time)": "time", "status": "status"}.items():
        with pytest.warns(DataWarning, match=f"uses '{name}', which is part of the outcome"):
            fit(f"time ~ z + {term}", DATA)
    with pytest.warns(DataWarning, match="'status' holds only 0 and 1"):
        fit("status ~ z", DATA, status=None)
    assert "outcome" not in str(fit("time ~ z + z:I(1 * (time > 5))", split(DATA, 5), start="start").summary())
