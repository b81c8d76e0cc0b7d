"""Awkward column names, the dot, R's terms, contrasts with an unused level, and formulas too large to write out."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import cohort, fit, reloaded

from fidsurv import PHRegFiducial

build = PHRegFiducial.from_formula
DATA = cohort(40)[["time", "status", "arm", "z", "site"]]
NAMES = ["arm-AS1", "IL-6", "CD4+", "CD4/CD8", "HLA-A*02:01", "age (years)", "ER+PR", "z^2 ~ u", "O'Brien's", "% z"]


@pytest.mark.parametrize("name", NAMES)
def test_a_name_with_an_operator_in_it_is_a_column(name):
    data = DATA.rename(columns={"z": name})
    model = build(f"time ~ {name} + np.exp({name}):arm + Q({name!r}):site", data, "status")
    assert_array_equal(model.exog, build("time ~ z + np.exp(z):arm + z:site", DATA, "status").exog)
    assert name in model.exog_names
    model = build("time ~ arm", data, "status", subset=f"{name} > -1", offset=f"2 * {name}", strata=f"{name} > 0")
    expected = build("time ~ arm", DATA, "status", subset="z > -1", offset="2 * z", strata="z > 0")
    assert model.loglike([0.3]) == expected.loglike([0.3])
    for role, formula in [("time", f"{name} ~ z"), ("time", f"Surv({name}) ~ z")]:
        assert_array_equal(build(formula, DATA.rename(columns={role: name})).endog, DATA["time"])
    coded = DATA.assign(**{name: DATA["status"] + 1})
    assert_array_equal(build(f"Surv(time, {name} == 2) ~ z", coded).status, DATA["status"])


def test_such_a_name_predicts_after_saving():
    data = DATA.rename(columns={"z": "IL-6"})
    found = reloaded(fit("time ~ center(IL-6) + arm", data)).predict(data[:3]).predicted_values
    assert_allclose(found, fit("time ~ center(z) + arm", DATA).predict(DATA[:3]).predicted_values)


@pytest.mark.parametrize("name", ["z-arm", "z:arm", "z*arm", "z/arm", "z + arm", "z-1"])
def test_a_name_that_is_also_an_operation_must_be_marked_as_one_or_the_other(name):
    data = DATA.assign(**{name: np.arange(40.0)})
    with pytest.raises(ValueError, match=r"both the name of a column and an operation.*Q\(.*or \(z\)"):
        build(f"time ~ site + {name}", data)
    assert_array_equal(build(f"time ~ Q({name!r})", data).exog[:, 0], np.arange(40))
    bracketed = name.replace("z", "(z)").replace("arm", "(arm)")
    assert_array_equal(build(f"time ~ {bracketed}", data).exog, build(f"time ~ {name}", DATA).exog)


def test_text_in_quotes_is_no_column_and_what_is_subtracted_must_exist():
    data = DATA.replace({"A": "IL-6"}).assign(**{"IL-6": 0})
    assert_array_equal(build("time ~ I(site == 'IL-6')", data).exog[:, 0], DATA["site"] == "A")
    with pytest.raises(ValueError, match="no column 'AS1'"):
        build("time ~ z-AS1", DATA)


@pytest.mark.parametrize(
    "formula,options,same",
    [
        ("time ~ .", dict(status="status"), "arm + z + site"),
        ("Surv(time, status == 1) ~ . - z", {}, "arm + site"),
        ("time ~ .", dict(status=DATA["status"] == 1, strata=["site", "arm"]), "z"),
        ("time ~ .", dict(status=DATA["status"].to_numpy(), offset="z / 2"), "arm + site"),
        ("time ~ .", dict(status="status", strata=DATA["site"].to_numpy(), subset="z > -9"), "arm + z"),
        ("time ~ arm * .", dict(status="status"), "arm * (z + site)"),
        ("time ~ (. - site)**2 + np.exp(z)", dict(status="status"), "arm * z + np.exp(z)"),
    ],
)
def test_the_dot_is_every_column_with_no_other_role(formula, options, same):
    model, expected = build(formula, DATA, **options), build(f"time ~ {same}", DATA)
    assert model.exog_names == expected.exog_names
    assert_array_equal(model.exog, expected.exog)


def test_the_dot_takes_any_name():
    names = [*NAMES, "arm-z", "class", 7, " x ", ".", "C", "Intercept"]
    extra = pd.DataFrame(np.random.default_rng(0).normal(size=(40, len(names))), columns=names)
    data = DATA.join(extra)
    model = build('time ~ . - site - arm - z - Q("IL-6") - CD4/CD8', data, "status")
    kept = extra.drop(columns=["IL-6", "CD4/CD8"])
    assert model.exog_names == [*map(str, kept.columns[:-1]), "Q('Intercept')"]
    assert_array_equal(model.exog, kept)
    with pytest.raises(ValueError, match="there are none"):
        build("time ~ .", DATA[["time", "status"]], "status")


@pytest.mark.parametrize(
    "term,advice",
    [
        ("arm:cluster(site)", "a term of its own"),
        ("frailty(site)", "strata="),
        ("frailty.gamma(site, df=2)", "strata="),
        ("(1 | arm)", "strata="),
        ("(1 + arm | status)", "strata="),
        ("tt(z)", "time_varying="),
        ("arm:pspline(z, df=4)", r"cr\("),
        ("ns(z, 3)", r"cr\("),
        ("ridge(z, arm, theta=1)", "bounds="),
        ("as.factor(arm)", r"C\("),
        ("I(log(z) + 1)", r"np\.log"),
    ],
)
def test_a_term_of_r_is_named_with_what_to_use(term, advice):
    with pytest.raises(ValueError, match=f"not supported.*{advice}"):
        build(f"time ~ z + {term}", DATA, "status")


def test_a_function_or_a_column_may_have_one_of_rs_names():
    model = build("time ~ cluster + tt(z)", DATA.assign(cluster=DATA["arm"]), eval_env={"tt": np.exp})
    assert_allclose(model.exog, np.c_[DATA["arm"], np.exp(DATA["z"])])


MATRIX = np.array([[9, 9], [1, 0], [0, 1], [0, 0]])


@pytest.mark.parametrize(
    "coding,same",
    [
        (MATRIX, MATRIX[1:]),
        (MATRIX.tolist(), MATRIX[1:]),
        (MATRIX[1:], MATRIX[1:]),
        (patsy.ContrastMatrix(MATRIX, ["a", "b"]), MATRIX[1:]),
        (patsy.Sum, patsy.Sum),
        (patsy.Sum(omit=1), patsy.Sum("A")),
        (patsy.Helmert(), patsy.Helmert),
        (patsy.Poly([0, 1, 2, 10]), patsy.Poly([1, 2, 10])),
    ],
)
def test_a_contrast_with_an_unused_level(coding, same):
    data = DATA.assign(site=pd.Categorical(DATA["site"], ["none", "A", "B", "C"]))
    model = build("time ~ C(site, coding)", data, eval_env={"coding": coding})
    assert_allclose(model.exog, np.asarray(patsy.dmatrix("C(site, same)", DATA))[:, 1:])


@pytest.mark.parametrize(
    "coding,message",
    [
        ("Treatment('none')", "has no rows"),
        ("Treatment(0)", "has no rows"),
        ("Sum('none')", "has no rows"),
        ("Treatment('b')", "Choose one of 'A'"),
        ("np.eye(2)", "a row for each level"),
    ],
)
def test_a_contrast_that_does_not_fit_the_levels(coding, message):
    with pytest.raises(ValueError, match=message):
        build(f"time ~ C(site, {coding})", DATA.assign(site=pd.Categorical(DATA["site"], ["none", "A", "B", "C"])))


WIDE = DATA.join(pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2000))).add_prefix("v"))
V = [f"v{i}" for i in range(24)]


@pytest.mark.parametrize(
    "right",
    [
        " * ".join(V),
        f"({' + '.join(V)})**24",
        ":".join([f"({' + '.join(V)})"] * 8),
        ":".join(f"I({name} > 0)" for name in V),
        " + ".join(WIDE.columns[5:]),
        ".",
        ".**2",
        "matrix",
        "bs(z, df=100000)",
        "bs(z, 100000)",
        "bs(z, degree=100000)",
        "bs(z, knots=np.linspace(-1, 1, 100000))",
        "center(patsy.bs(z, df=many))",
        "spline(z, df=10**5)",
        "cr(z, df=100000)",
        "cc(z, df=100000)",
        "te(cr(v0, df=30), cr(v1, df=30), cr(v2, df=30), cr(v3, df=30), cr(v4, df=30), cr(v5, df=30))",
        "C(arm, Poly, levels=range(100000)):z + C(arm, levels=range(100000))",
    ],
    ids=lambda right: right[:30],
)
def test_an_oversized_formula_is_refused_before_it_is_written_out(right):
    scope = {"patsy": patsy, "many": 100_000, "spline": patsy.bs, "matrix": np.zeros((40, 100_000))}
    with pytest.raises(ValueError, match="limit is 100"):
        build(f"time ~ {right}", WIDE, "status", eval_env=scope)


@pytest.mark.parametrize("basis", ["bs(t, df=100000)", "cr(t, df=100000)", " * ".join(f"I(t**{i})" for i in range(24))])
def test_an_oversized_basis_in_time_is_refused_too(basis):
    with pytest.raises(ValueError, match="limit is 100"):
        build("time ~ z", DATA, "status", time_varying={"z": basis})


def test_a_large_formula_that_comes_to_little_is_read():
    assert len(build("time ~ (v0 * v1 * v2 * v3)**9", WIDE).exog_names) == 15


@pytest.mark.parametrize(
    "change,options,cause",
    [
        (dict(z=DATA["z"].where(DATA["status"] == 0)), {}, f"'z' is missing in {DATA['status'].sum()}"),
        ({}, dict(subset="status == 0"), f"subset= leaves out {DATA['status'].sum()}"),
    ],
)
def test_the_loss_of_every_event_is_traced_to_its_cause(change, options, cause):
    with pytest.raises(ValueError, match=f"no events.*{cause}"):
        build("time ~ z", DATA.assign(**change), "status", **options)
