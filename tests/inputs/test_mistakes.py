"""A slip of the keyboard, or a size past a limit, is a ValueError that says what is wrong."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit

import fidsurv

DATA = cohort().assign(week_12_score=lambda d: d["z"], many=10**8, id=np.arange(60))


@pytest.mark.parametrize(
    "combination,message",
    [
        ("week_12_scor", "Did you mean 'week_12_score'"),
        ("_c0_", "not a linear combination"),
        ("arm / 0", "finite"),
        ("arm + 1e400", "finite"),
        (["a", 2], "one number for each"),
    ],
)
def test_a_contrast(combination, message):
    with pytest.raises(ValueError, match=message):
        fit("time ~ week_12_score + arm", DATA, estimate="firth").contrast(combination)


@pytest.mark.parametrize(
    "right,options,message",
    [
        ("C(site, 'B')", {}, r"Treatment\('B'\)"),
        ("C(site, ['A', 'B', 'C'])", {}, "levels="),
        ("C(site, levels=3)", {}, "each level once"),
        ("bs(z, df='a')", {}, "cannot be evaluated"),
        ("z", {"constraints": "z / 0 <= 1"}, "finite"),
        ("z", {"subset": [[1, 2]]}, "one plain value"),
        ("z", {"freq_weights": "many"}, "limit for this model is 5,000,000"),
    ],
)
def test_a_model(right, options, message):
    with pytest.raises(ValueError, match=message):
        fit(f"time ~ {right}", DATA, **options)


@pytest.mark.parametrize(
    "call,message",
    [
        (lambda: fidsurv.simulate(10**9), "limit"),
        (lambda: fidsurv.simulate(10, jumps=[1, 2]), "jumps must map"),
        (lambda: fidsurv.simulate(covariates=DATA[["site"]]), "covariates must hold numbers"),
        (lambda: fidsurv.fit_subgroups("time ~ arm", cohort(1001), np.arange(1001), "status"), "limit is 1,000"),
        (lambda: fidsurv.load(io.StringIO("a")), "binary mode"),
    ],
)
def test_a_function(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_series_that_is_a_column_means_that_column():
    by_name = fit("time ~ z", DATA, strata="site", offset="o")
    by_series = fit("time ~ z", DATA, strata=DATA["site"][::-1], offset=DATA["o"])
    assert_allclose(by_series.predict_survival(DATA[:3], 5), by_name.predict_survival(DATA[:3], 5))
    with pytest.raises(ValueError, match="needs the offset"):
        fit("time ~ z", DATA, offset=DATA["o"] * 2).predict_survival(DATA[:3], 5)


def test_concordance_keeps_the_ties_that_equal_coefficients_make():
    data = cohort(200).assign(a=np.arange(200) % 4, b=np.arange(200) % 3)
    tied = fit("time ~ a + b + arm", data, constraints="a = b, b = arm")
    assert tied.concordance == pytest.approx(fit("time ~ I(a + b + arm)", data).concordance)


def test_long_work_says_so_first():
    # Warnings are errors here, so each call stops at its warning.
    with pytest.raises(fidsurv.SlowFitWarning, match="201 subgroups"):
        fidsurv.fit_subgroups("time ~ arm + z", cohort(402), np.arange(402) // 2)
    with pytest.raises(fidsurv.SlowFitWarning, match="gigabytes"):
        fit("time ~ z", DATA, freq_weights="many // 1000")
    with pytest.raises(fidsurv.SlowFitWarning, match="40,000 subjects"):
        fidsurv.simulate(40_000)
