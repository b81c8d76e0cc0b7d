import numpy as np
import pandas as pd
import pytest
from samples import cohort, fit, reloaded

DATA = cohort(40).assign(
    dose=lambda d: pd.Categorical.from_codes(d.index % 3, ["none", "low", "high"], ordered=True),
    flag=lambda d: d["arm"] == 1,
)


@pytest.mark.parametrize(
    "term,new,expected",
    [
        ("I(1 * (dose >= 'low'))", {"dose": ["none", "low", "high"]}, [0, 1, 1]),
        ("I(dose.cat.codes)", {"dose": pd.Categorical(["high", "low"])}, [2, 1]),
        ("I(1 * ~flag)", {"flag": [0, 1]}, [1, 0]),
        ("I(1 * (arm > 0))", {"arm": pd.Categorical([1, 0])}, [1, 0]),
    ],
)
def test_new_rows_take_the_fitted_types(term, new, expected):
    results = fit(f"time ~ {term}", DATA)
    for found in (results, reloaded(results, trust=True)):
        predicted = found.predict(pd.DataFrame(new), pred_type="lhr").predicted_values
        np.testing.assert_allclose(predicted, results.params.iloc[0] * np.array(expected))


@pytest.mark.parametrize(
    "term,new,message",
    [
        ("I(site == 'A')", {"site": "a"}, "site has a level.*'a'"),
        ("I(arm == 1)", {"arm": "1"}, "'arm' must be numeric"),
    ],
)
def test_a_new_value_that_an_expression_would_misread(term, new, message):
    with pytest.raises(ValueError, match=message):
        fit(f"time ~ {term}", DATA).predict_survival(new)


def test_identifiers_are_neither_kept_nor_checked():
    results = fit("time ~ I(code.str.endswith('1'))", DATA.assign(code=[f"P{i}" for i in range(40)]))
    assert len(results.predict_survival({"code": "Q1"}, times=1)) == 1
    assert all(not kind.levels for f in results._analysis.spec.design.factors for kind in f.expression.kinds.values())


def test_editing_a_variable_later_changes_no_prediction():
    scores = {"A": 0, "B": 1, "C": 2}
    results = fit("time ~ site.map(scores)", DATA, eval_env={"scores": scores})
    before = results.predict_survival({"site": "B"})
    scores["B"] = 7
    assert results.predict_survival({"site": "B"}).equals(before)
