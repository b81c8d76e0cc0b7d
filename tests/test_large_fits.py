"""What is built on a fit with Firth's estimate and profile limits starts no sampler."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit

import fidsurv
from fidsurv._inference.chains.law import SampledLaw

FORMULA, OPTIONS = "time ~ arm + z + site", {"estimate": "firth"}


@pytest.fixture(autouse=True)
def no_sampler(monkeypatch):
    monkeypatch.setattr(SampledLaw, "of", lambda *_: pytest.fail("a sampler was started"))


def test_identical_imputations(data):
    results = fit(FORMULA, data, **OPTIONS)
    pooled = fidsurv.pool([results] * 5)
    assert_allclose(pooled.summary_frame(), results.summary_frame(), rtol=1e-5)
    assert_allclose(pooled.contrast("arm - z").conf_int(), results.contrast("arm - z").conf_int(), rtol=1e-5)
    assert "profile" in str(pooled)


def test_subgroups_and_single_terms_are_lone_fits():
    data = cohort(120)
    groups = fidsurv.fit_subgroups(FORMULA, data, "g", "status", cross=False, **OPTIONS)
    assert_allclose(groups["g", 1].summary_frame(), fit(FORMULA, data, subset="g == 1", **OPTIONS).summary_frame())
    groups.summary_frame(), groups.table("arm")
    table = fidsurv.univariable_table(FORMULA, data, "status", **OPTIONS)
    alone = fit("time ~ site", data, **OPTIONS).table()
    assert table.loc["site", "Unadjusted HR (95% CI)"].tolist() == alone["HR (95% CI)"].tolist()


def test_standard_errors_of_rows_are_those_of_contrasts(data):
    data["status"] *= data["site"] != "C"
    results = fit(FORMULA, data, **OPTIONS)
    errors = results.predict().standard_errors[:8]
    assert_allclose(errors, [results.contrast(row).se for row in results.model.exog[:8]])
    assert (np.isinf(errors) == (data["site"][:8] == "C")).all() and np.isinf(errors).any()
    results.scaled_schoenfeld_residuals, results.concordance, results.test_proportional_hazards()


def test_a_check_of_coverage(data):
    table = fit(FORMULA, data, **OPTIONS).check_coverage(n_sims=3, alpha=1e-6)
    assert set(table.index.get_level_values("interval")) == {"profile"}
    assert np.isfinite(table["length"]).all() and (table["n_sims"] == 3).all()
