import html
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import cohort, fit, tiny
from statsmodels.iolib.summary2 import Summary, summary_col

from fidsurv import FewEventsWarning


@pytest.fixture(scope="module")
def results():
    return fit("time ~ arm + z + site", cohort(), n_draws=2000, interval="paper", estimate="median", n_chains=8)


def test_the_table_is_read_from_the_draws(results):
    draws, table = results.draws, results.summary_frame()
    assert list(table) == ["coef", "se", "lower", "upper", "hr", "hr_lower", "hr_upper", "p"]
    assert_allclose(table[["coef", "se"]].T, [draws.median(), draws.std()])
    assert_allclose((draws <= table["lower"]).mean(), 0.025, atol=3 / len(draws))
    assert_allclose(table[["hr", "hr_lower", "hr_upper"]], np.exp(table[["coef", "lower", "upper"]]))
    beyond = np.minimum((draws < 0).sum(), (draws > 0).sum())
    # Smaller counts give way to the profile likelihood.
    assert_allclose(table["p"][beyond >= 100], 2 * (beyond[beyond >= 100] + 1) / (len(draws) + 1))
    assert_allclose(results.cov_params(), draws.cov())
    assert list(results.diagnostics) == ["ess_bulk", "ess_tail", "r_hat", "mcse", "share_infinite"]
    assert not results.separation


def test_t_values_and_the_wald_figures_of_the_mle(results):
    assert_allclose(results.tvalues, results.draws.median() / results.draws.std())
    peer = smf.phreg("time ~ arm + z + site", cohort(), status="status").fit()
    assert_allclose(results.mle.conf_int(0.1), peer.conf_int(0.1), atol=1e-6)
    assert_allclose(results.mle.pvalues, peer.pvalues, atol=1e-6)


def test_changing_what_is_returned_changes_nothing(results):
    before = str(results)
    for values in (results.params, results.draws, results.diagnostics, results.bse):
        values.iloc[0] = 99
    assert str(results) == before


def test_contrast_and_efficacy(results):
    draws = results.draws
    contrast = results.contrast("site[T.B] - 2 * z")
    assert_allclose(contrast.draws, draws["site[T.B]"] - 2 * draws["z"])
    assert contrast.pvalue(-1, "less") == (np.sum(contrast.draws >= -1) + 1) / (len(draws) + 1)
    efficacy, (low, high) = results.efficacy("arm"), results.conf_int().loc["arm"]
    assert_allclose(efficacy, [*(1 - np.exp([results.params["arm"], high, low])), results.pvalues["arm"]])
    one_sided = results.efficacy("arm", alternative="greater")
    assert one_sided["upper"] == 1 and one_sided["p"] == pytest.approx(efficacy["p"] / 2)


def test_fit_returns_the_results_or_draws_again(data):
    results = fit("time ~ z", data)
    assert results.fit() is results and results.fit(disp=0, method="bfgs") is results
    pd.testing.assert_frame_equal(results.fit(seed=1).draws, fit("time ~ z", data, seed=1).draws)


def test_tests_of_contrasts(results):
    single = results.t_test("arm = 0, z = 0.5")
    assert_allclose(single.pvalue, [results.pvalues["arm"], results.contrast("z").pvalue(0.5)])
    assert_allclose(single.conf_int(), results.conf_int().loc[["arm", "z"]])
    pairs = results.t_test_pairwise("site").result_frame
    assert pairs.loc["C-B", "P>|z|"] == results.contrast("site[T.C] - site[T.B]").pvalue()


def test_the_summary(results):
    summary = results.summary(alpha=0.1)
    assert isinstance(summary, Summary) and list(summary.tables[1]) == [
        "log HR",
        "log HR SE",
        "HR",
        "p",
        "[0.050",
        "0.950]",
    ]
    assert_allclose(summary.tables[1]["0.950]"], np.exp(results.conf_int(0.1)[1]))
    assert "<0.02" in str(fit("time ~ z", cohort(200), n_draws=128, method="kkt", n_chains=4))
    assert results._repr_html_() == results.summary().as_html() and repr(results) == results.summary().as_text()


def test_few_events_get_one_warning_and_a_note():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fit("time ~ a + z", tiny(), interval="paper")
        fit("time ~ a + z", tiny(), interval="conservative")
        fit("time ~ z", tiny())
    assert [warning.category for warning in caught] == [FewEventsWarning]
    assert str(caught[0].message) in results.summary().extra_txt and "interval='mid'" in str(caught[0].message)


def test_users_text_stays_text(data):
    data = data.rename(columns={"time": "<i>"}).assign(site=data["site"].map({"A": "$x$", "B": "<b>", "C": "a_b & 5%"}))
    data["status"] *= data["site"] != "<b>"
    summary = fit("Q('<i>') ~ Q('$x$') + site", data.rename(columns={"z": "$x$"})).summary(title="{a}\\")
    for text in ("<i>", "<b>", "a_b & 5%", "$x$"):
        assert text in summary.as_text() and html.escape(text) in summary.as_html()
    assert "<b>" not in summary.as_html() and "<i>" not in summary.as_html()
    for text in (r"\textless{}b\textgreater{}", r"a\_b \& 5\%", r"\$x\$", r"\caption{\{a\}\textbackslash{}}"):
        assert text in summary.as_latex()
    assert "<" not in summary.as_latex() and "%" not in summary.as_latex().replace(r"\%", "")


def test_summary_col_and_arviz(results, data):
    table = summary_col([results, smf.phreg("time ~ arm + z", data, status="status").fit()], stars=True).tables[0]
    assert table.shape[1] == 2 and table.loc["z"].iloc[0].startswith(f"{results.params['z']:.4f}")
    posterior = results.to_arviz().posterior
    assert posterior.sizes["chain"] == results.sampling["n_chains"]
    assert_allclose(posterior["z"].values.T.ravel(), results.draws["z"])
