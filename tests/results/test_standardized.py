"""Standardized survival is, draw by draw, the mean of the rows' own curves."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit, reloaded

from fidsurv import AliasedWarning, DataWarning, PHRegFiducial
from fidsurv._results.row_curves import (
    row_curves,
)
from fidsurv._results.standardized import fitted_population

DATA, TIMES = cohort(30).assign(rare=lambda d: (1 - d["status"]) * (d.index % 2), n=np.arange(30) % 3), [2.0, 6.0]


def by_rows(results, column, level, data):
    curves = row_curves(results, data.assign(**{column: level}), None, None)
    return np.mean([np.exp(-curve.cumulative(np.array(TIMES))) for _, curve in curves], axis=0)


def assert_summarises(table, draws):
    ordered, rank = np.sort(draws, axis=0), int(0.1 * (len(draws) + 1))
    assert_allclose(table.T, [ordered[(len(draws) - 1) // 2], ordered[rank - 1], ordered[-rank]], atol=1e-12)


@pytest.mark.parametrize(
    "right,column,levels,options",
    [
        ("arm * np.exp(z) + site", "arm", [0, 1], {}),
        ("C(site, Treatment('B')) * arm", "site", ["B", "A", "C"], dict(strata="g", offset="o")),
        ("site + site:z", "site", ["A", "B", "C"], {}),
        ("rare + arm + z", "arm", [0, 1], {}),
        ("rare + z", "rare", [0, 1], dict(offset="o")),
        ("z", "arm", [0, 1], dict(strata=["g", "arm"])),
        ("I(site == 'A') + z", "site", ["A", "B", "C"], {}),
        ("arm + z", "arm", [0, 1], dict(time_varying={"z": "t"})),
        ("arm + g", "arm", [0, 1], dict(link="linear", n_draws=64)),
    ],
)
def test_it_is_the_mean_of_the_rows_curves(right, column, levels, options):
    results = fit(f"time ~ {right}", DATA, **options)
    table = results.predict_standardized(column, TIMES, alpha=0.2)
    assert table["level"].tolist() == list(np.repeat(levels, 2)) and table["difference"][:2].isna().all()
    first, last = (by_rows(results, column, level, DATA) for level in (levels[0], levels[-1]))
    assert_summarises(table[["survival", "lower", "upper"]][:2], first)
    assert_summarises(table[["difference", "difference_lower", "difference_upper"]][-2:], last - first)
    pd.testing.assert_frame_equal(results.predict_standardized(column, TIMES, DATA[::-1], 0.2), table)
    pd.testing.assert_frame_equal(reloaded(results).predict_standardized(column, TIMES, alpha=0.2), table)


def test_the_columns_of_a_wide_interaction_are_rebuilt_in_patsys_order():
    formula = "time ~ site * bs(z, df=3)"
    model = PHRegFiducial.from_formula(formula, DATA, "status")
    expected = np.asarray(
        patsy.build_design_matrices([patsy.dmatrix(formula[7:], DATA).design_info], DATA.assign(site="B"))[0]
    )
    assert_allclose(fitted_population(model._analysis, "site", "B").x, expected[:, 1:])


def test_frequencies_count_and_a_number_takes_any_values():
    results = fit("time ~ center(z) + site", DATA, freq_weights="n")
    expected = by_rows(results, "z", 0.5, DATA.loc[DATA.index.repeat(DATA["n"])])
    for data in (None, DATA.drop(columns="z")):
        table = results.predict_standardized("z", TIMES, data, 0.2, levels=[0.5])
        assert_summarises(table[["survival", "lower", "upper"]], expected)
    with pytest.warns(DataWarning, match="Follow-up ends"):
        assert results.predict_standardized("site", 1e3).iloc[:, 2:].isna().all(axis=None)


@pytest.mark.parametrize(
    "right,column,options,message",
    [
        ("arm + z", "amr", {}, "Did you mean 'arm'"),
        ("arm + z", "z", {}, "levels="),
        ("arm + I(arm * z)", "arm", {}, "data="),
        ("arm + arm:z", "arm", {}, "data="),
        ("arm", "arm", dict(offset="arm * o"), "data="),
        ("arm + z", "arm", dict(start="start"), "one for each subject"),
    ],
)
def test_what_the_fit_cannot_average_is_refused(right, column, options, message):
    with pytest.raises(ValueError, match=message):
        fit(f"time ~ {right}", DATA, **options).predict_standardized(column, TIMES)


def test_a_combination_that_the_data_lack_is_not_predicted():
    with pytest.warns(AliasedWarning):
        results = fit("time ~ arm * site", DATA.query("not (site == 'C' and arm == 1)"))
    with pytest.raises(ValueError, match="With arm = 1.*could not identify"):
        results.predict_standardized("arm", TIMES)
