"""A frame that means the same as a clean one gives the same fit; any other gets an error that names the column."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit

from fidsurv import AliasedWarning, DataWarning

CLEAN, FORMULA = cohort(30, ties=True)[["time", "status", "arm", "z", "site"]], "time ~ arm + z + site"


def quick(data, formula=FORMULA, **options):
    return fit(formula, data, n_draws=40, **options)


EXPECTED = quick(CLEAN).draws.to_numpy()


def words(yes, no):
    return lambda column: column.map({1: yes, 0: no})


def cast(*dtypes):
    return lambda column: column.astype(dtypes[0]).astype(dtypes[-1])


SAME = {
    "status": [
        *map(cast, [bool, float, "Int64", "boolean", "Float64", "int64[pyarrow]", "category", str, object, "uint8"]),
        cast(bool, "bool[pyarrow]"),
        *(
            words(*pair)
            for pair in [("Yes", " no"), ("TRUE", "false"), ("Dead ", "alive"), ("event", "Censored"), (b"Y", b"N")]
        ),
        lambda column: pd.Categorical(words("dead", "alive")(column), ["dead", "alive"]),
    ],
    "time": [
        *map(cast, [int, "Int32", object, "float32", "double[pyarrow]"]),
        lambda column: pd.to_timedelta(column, "h"),
        lambda column: pd.to_timedelta(column, "D").astype(pd.ArrowDtype(pa.duration("s"))),
        lambda column: column * 1e-12,
        lambda column: column * 1e12,
        lambda column: np.where(np.arange(30) % 2, column * 0.1 + column * 0.2, column * 0.3),
    ],
    "arm": [*map(cast, [bool, "boolean", "Int8", "category", "int8[pyarrow]", object, str]), cast(bool, object)],
    "z": [
        *map(cast, ["Float64", "double[pyarrow]", object, "Sparse[float]"]),
        lambda column: column.map(lambda value: Decimal(str(value))),
        lambda column: column + 2020,
    ],
    "site": [
        *map(cast, ["string", "string[pyarrow]", "category", object, pd.ArrowDtype(pa.string())]),
        cast(pd.ArrowDtype(pa.string()), pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
        lambda column: column.map({"A": "01", "B": "02", "C": "03"}),
        lambda column: column.map({"A": "<40", "B": "<65", "C": ">=65"}),
        lambda column: column.map({"A": "1", "B": "2", "C": "3a"}),
    ],
}


def assert_same_fit(results):
    draws = results.draws
    order = sorted(
        draws, key=lambda name: next(i for i, start in enumerate("azs") if name.strip("Q('").startswith(start))
    )
    # Patsy puts factors first, and the order of the columns decides which random numbers each one gets.
    if list(draws) in (["site[T.B]", "site[T.C]", "arm", "z"], [*order[2:], *order[:2]]):
        assert_allclose(draws, EXPECTED, atol=1e-5)
    assert_allclose(
        results.mle.params[order], quick(CLEAN).mle.params[["arm", "z", "site[T.B]", "site[T.C]"]], atol=1e-7
    )


@pytest.mark.parametrize("name,change", [(name, change) for name, changes in SAME.items() for change in changes])
def test_the_same_column_in_another_form(name, change):
    data = CLEAN.assign(**{name: change(CLEAN[name])})
    before = data.copy(deep=True)
    assert_same_fit(quick(data))
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.set_axis([7] * 30),
        CLEAN.sample(frac=1, random_state=1),
        CLEAN.set_index(["site", "arm"], drop=False),
        CLEAN.reindex(range(-2, 33)),
        CLEAN.assign(unused=np.nan, other=pd.NA),
        CLEAN.to_dict("list"),
        {name: column.to_numpy() for name, column in CLEAN.items()},
        pl.DataFrame(CLEAN.to_dict("list")),
        pl.DataFrame(CLEAN.to_dict("list")).with_columns(pl.col("site").cast(pl.Categorical)),
        CLEAN.to_records(index=False),
    ],
)
def test_the_same_rows_in_another_frame(data):
    assert_same_fit(quick(data))


@pytest.mark.parametrize("factor,shift", [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_the_size_of_a_covariate(factor, shift):
    results = quick(CLEAN.assign(z=CLEAN["z"] * factor + shift))
    assert_allclose(results.draws * [1, 1, 1, factor], EXPECTED, atol=1e-4)
    ours = results.predict_survival({"arm": 1, "z": factor + shift, "site": "A"}, 5)
    assert_allclose(ours, quick(CLEAN).predict_survival({"arm": 1, "z": 1, "site": "A"}, 5), atol=1e-4)


def test_names_with_spaces_dots_and_accents():
    data = CLEAN.rename(columns={"time": "follow up", "status": "died?", "arm": "arm.1", "z": "z_âge_µg"})
    for formula in ("Q('follow up') ~ Q('arm.1') + z_âge_µg + site", "follow up ~ arm.1 + z_âge_µg + site"):
        assert_allclose(quick(data, formula, status="died?").draws, EXPECTED)


def test_the_summary_gives_the_unit_of_timedeltas():
    results = quick(CLEAN.assign(time=pd.to_timedelta(CLEAN["time"], "D")))
    assert "time (days)" in str(results.summary())
    pd.testing.assert_frame_equal(*(results.predict_survival(CLEAN[:1], at) for at in (pd.Timedelta(hours=72), 3)))


@pytest.mark.parametrize(
    "name,dtype,gap",
    [
        ("time", float, np.nan),
        ("time", "timedelta64[s]", pd.NaT),
        ("status", "Int64", pd.NA),
        ("status", object, None),
        ("z", object, pd.NA),
        ("site", "string", pd.NA),
        ("site", object, " "),
        ("site", "category", np.nan),
        ("g", float, np.nan),
        ("o", "Float64", pd.NA),
    ],
)
def test_a_missing_value_drops_its_row_everywhere(name, dtype, gap):
    data = CLEAN.assign(g=0, o=0.0, time=CLEAN["time"].astype(int))
    data = pd.concat([data, data[:1]], ignore_index=True).astype({name: dtype})
    data.loc[30, name] = gap
    arguments = dict(status="status == 1", strata="g", offset="o")
    results = quick(data, **arguments)
    assert_allclose(results.draws, EXPECTED)
    assert "1 row dropped" in str(results.summary()) and len(results.martingale_residuals) == 30
    with pytest.raises(ValueError, match=f"'{name}' is missing.*index 30"):
        quick(data, missing="raise", **arguments)


def spoil(name, value):
    return {name: [value, *CLEAN[name].iloc[1:]]}


@pytest.mark.parametrize(
    "change,message",
    [
        (dict(status=CLEAN["status"] + 1), r"'status'.*status=\"status == 2\""),
        (spoil("status", 2), "'status'.*0, 1, 2"),
        (dict(status=words("relapse", "well")(CLEAN["status"])), "'status'.*'relapse'"),
        (dict(status=words("yes", "alive")(CLEAN["status"])), "'status'.*Say which"),
        (dict(status=0), "no events.*'status'"),
        (spoil("time", -1), "'time' is negative.*-1"),
        (spoil("time", np.inf), "'time' must be finite.*inf"),
        (spoil("time", "12,5"), "'time' must be numeric.*'12,5'"),
        (dict(time=pd.date_range("2020", periods=30)), "'time' holds dates.*Subtract"),
        (dict(time=pd.date_range("2020", periods=30).date), "'time' holds dates"),
        (dict(z=pd.date_range("2020", periods=30)), "'z' holds dates"),
        (spoil("z", 9999999999), "'z' holds 9999999999, .*missing value"),
        (spoil("z", -3.4e38), r"'z' holds -3.4e\+38"),
        (spoil("arm", 1e30), r"'arm' holds 1e\+30, beside which its values from 0 to 1"),
        (dict(z=CLEAN["z"] * np.where(CLEAN["status"], 1, 1e10)), "'z' holds .*logarithm"),
        (spoil("z", -np.inf), "'z' must be finite.*-inf"),
        (dict(z=np.nan), "No rows are left: 'z'"),
        *(
            (spoil("z", text), f"'z' is text that looks numeric.*{text!r}.*C\\(z\\)")
            for text in ("1,5", "1 234", "12 ", "<5", ".")
        ),
        (dict(z=CLEAN["z"].astype(str)), "'z' is text that looks numeric"),
        (dict(z=CLEAN["z"].astype(str) + " mg"), "'z' is text that looks numeric"),
        (dict(z=np.arange(10, 40).astype(str)), "'z' is text that looks numeric"),
        (dict(arm=["0", "1", "."] * 10), "'arm' is text that looks numeric"),
        (dict(arm=["0,5", "1,5"] * 15), "'arm' is text that looks numeric"),
    ],
)
def test_a_clear_error(change, message):
    with pytest.raises(ValueError, match=message):
        quick(CLEAN.assign(**change))


def test_an_outlier_that_can_be_resolved_is_fitted_exactly():
    # With z's coefficient positive, a censored row this far down has no risk, and might as well be absent.
    data = cohort(100).assign(z=lambda d: d["z"] + d["status"])
    row = data["time"][data["status"] == 0].idxmax()
    results = fit("time ~ z", data.assign(z=data["z"].mask(data.index == row, -1e7)))
    assert not results.separation
    assert_allclose(results.mle.params, fit("time ~ z", data.drop(row)).mle.params, rtol=1e-5)


def test_c_asks_for_a_factor():
    assert list(quick(CLEAN.assign(arm=["0,5", "1,5"] * 15), "time ~ C(arm)").params.index) == ["C(arm)[T.1,5]"]


@pytest.mark.parametrize(
    "change,extra,lost",
    [
        (dict(twice=2 * CLEAN["z"] - CLEAN["arm"]), " + twice", "twice"),
        (dict(pounds=(2.2 * CLEAN["z"] + 150).astype("float32")), " + pounds", "pounds"),
        (dict(one=1.0), " + one", "one"),
        (dict(site=pd.Categorical(CLEAN["site"], list("ABCD"))), "", "site[T.D]"),
        (dict(site=pd.Categorical(CLEAN["site"], list("0ABC"))), "", "site[T.0]"),
    ],
)
def test_what_cannot_be_estimated_is_nan_and_the_rest_is_fitted(change, extra, lost):
    with pytest.warns(AliasedWarning) as caught:
        results = quick(CLEAN.assign(**change), FORMULA + extra, interval="mid")
    assert (
        [one.category for one in caught].count(AliasedWarning) == 1
        and lost in str(caught[0].message)
        and caught[0].filename.endswith("samples.py")
    )
    assert results.summary_frame().loc[lost].isna().all()
    assert_allclose(results.draws.drop(columns=lost), EXPECTED, atol=1e-6)


def test_a_covariate_constant_within_risk_sets():
    with pytest.warns(AliasedWarning, match="Constant within every risk set: arm"):
        results = quick(CLEAN, "time ~ arm + z", strata="arm")
    assert_allclose(results.draws["z"], quick(CLEAN, "time ~ z", strata="arm").draws["z"])


def test_doubtful_data_warn_and_fit():
    with pytest.warns(DataWarning, match="'site'.*'A', 'a '"):
        assert "site[T.a ]" in quick(CLEAN.assign(site=CLEAN["site"].replace("B", "a "))).params
    with pytest.warns(DataWarning, match="suggests the opposite"):
        quick(CLEAN.rename(columns={"status": "CNSR"}), status="CNSR")


def test_edge_cases_simply_fit():
    first = CLEAN["status"].idxmax()
    for data in (
        CLEAN.assign(time=CLEAN["time"] - CLEAN["time"][CLEAN["status"] == 1].min()).query("time >= 0"),
        CLEAN.assign(status=CLEAN.index == first),
    ):
        assert quick(data, "time ~ z").summary_frame().notna().all().all()
    results = quick(CLEAN.assign(g=(CLEAN["status"] == 0) & (CLEAN["arm"] == 1)), "time ~ z", strata="g")
    assert "1 stratum dropped for having no events" in str(results.summary())


@pytest.mark.parametrize(
    ("formula", "status"),
    [("time ~ z", "cause == 'cancer'"), ("time ~ z", "cause.notna()"), ("time ~ I(level.fillna(0))", "status")],
)
def test_an_expression_that_never_sees_its_missing_values_warns(formula, status):
    data = CLEAN.assign(cause=np.where(CLEAN["status"], "cancer", None), level=CLEAN["z"].where(CLEAN["status"] == 1))
    with pytest.warns(DataWarning, match=f"{(CLEAN['status'] == 0).sum()} rows that lack .* were dropped before"):
        quick(data, formula, status=status)
