"""`screen` gives what a loop of fits gives."""

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from screen_markers import study
from statsmodels.stats.multitest import multipletests

import fidsurv

COLUMNS = ["coef", "se", "lower", "upper", "hr", "hr_lower", "hr_upper", "p"]


@pytest.fixture(scope="module")
def data():
    frame, _ = study(4, rows=150, events=40, seed=3)
    rng, rank = np.random.default_rng(1), frame["time"].rank()
    return frame.assign(
        early=(rank <= 12) * 1,
        spared=(frame["status"] == 0) & (rng.random(150) < 0.2),
        dosage=np.where(rng.random(150) < 0.1, np.nan, rng.binomial(2, np.where(rank < 30, 0.5, 0.15))),
        level=rng.normal(1e3, 1e-2, 150),
        weeks=np.ceil(rank / 8),
        site=rng.integers(0, 3, 150),
        copies=rng.integers(1, 4, 150),
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"interval": "conservative", "ties": "efron", "strata": "site", "offset": "age", "subset": "age > -1"},
        {"ties": "exact", "strata": "site"},
        {"freq_weights": "copies", "entry": "weeks * (sex == 1) * 0.499"},
    ],
)
def test_unadjusted_rows_are_the_exact_fits(data, options):
    markers = ["early", "spared", "dosage", "level", "m1"]
    table = fidsurv.screen("weeks ~ 1", data, markers, "status", alpha=0.01, **options)
    for marker in markers:
        alone = fidsurv.phreg_fiducial(f"weeks ~ {marker}", data, "status", **options)
        assert_allclose(table.loc[marker, COLUMNS].astype(float), alone.summary_frame(0.01).iloc[0], rtol=1e-6)
        assert ("Separation" in table.loc[marker, "note"]) == bool(alone.separation)
    assert_allclose(table["p_holm"], multipletests(table["p"], method="holm")[1])
    assert_allclose(table["p_bh"], multipletests(table["p"], method="fdr_bh")[1])
    assert (table["draws"] == 0).all() and (table["p_error"] == 0).all()


def test_adjusted_rows_are_those_of_lone_fits_and_need_no_draws(data):
    table = fidsurv.screen("time ~ age + sex", data, ["early", "dosage", "level"], "status")
    for marker, row in table.iterrows():
        alone = fidsurv.phreg_fiducial(f"time ~ age + sex + {marker}", data, "status", estimate="firth")
        assert_allclose(row[COLUMNS].astype(float), alone.summary_frame().loc[marker], rtol=1e-6)
    assert 0 < table.loc["early", "p_holm"] < 1e-10 and table.loc["early", "note"] == "Separation: the MLE is +inf."
    assert (table["draws"] == 0).all() and (table["interval"] == "profile").all()
    known = data.dropna(subset="dosage")
    carriers = known[known["dosage"] > 0]
    counts = [len(known), known["status"].sum(), len(carriers), carriers["status"].sum()]
    assert table.loc["dosage", ["rows", "events", "carriers", "carrier_events"]].tolist() == counts


def test_any_name_works_and_a_marker_that_cannot_be_fitted_keeps_its_row(data):
    good = {"chr1:123_A>G": data["early"], 7: data["early"] == 1, "class": np.where(data["early"], "mut", "WT")}
    bad = {
        "none": (0, "does not vary"),
        "blank": (np.nan, "missing in every row"),
        "huge": (np.where(data["early"], np.inf, 0), "must be finite"),
        "three": (data["site"].map({0: "AA", 1: "AG", 2: "GG"}), "3 levels"),
        "censored only": (data["level"].where(data["status"] == 0), "has an event"),
        "day": (pd.Timestamp("2020-01-01"), "dates"),
    }
    frame = pd.DataFrame({"time": data["time"], "status": data["status"], **good, **{k: v[0] for k, v in bad.items()}})
    before = frame.copy()
    with pytest.warns(fidsurv.DataWarning, match="6 of 9 markers"):
        table = fidsurv.screen("time ~ 1", frame, [*good, *bad], "status")
    pd.testing.assert_frame_equal(frame, before)
    assert table.index.tolist() == [*good, *bad]
    assert table["p"].iloc[:3].nunique() == 1 and table["p_holm"].iloc[0] == 3 * table["p"].iloc[0]
    assert table.loc["class", "coef"] > 0 and "'mut' against 'WT'" in table.loc["class", "note"]
    for name, (_, reason) in bad.items():
        assert reason in table.loc[name, "note"] and table.loc[name, [*COLUMNS, "p_holm", "p_bh"]].isna().all()
    with pytest.warns(fidsurv.DataWarning, match="linear combination"):
        frame = data[["time", "status", "age", "m1"]].assign(twice=2 * data["age"])
        table = fidsurv.screen("time ~ .", frame, ["twice", "m1", "status"], "status", n_draws=400)
    assert table["p"].notna().tolist() == [False, True, False] and "outcome" in table.loc["status", "note"]


@pytest.mark.parametrize(
    ("markers", "options", "message"),
    [
        (["erly"], {}, "'early'"),
        (["m1", "m1"], {}, "repeats"),
        ([], {}, "no column"),
        (["m1"], {"bounds": 3}, "no bounds="),
        (["m1"], {"alpha": 5}, "alpha"),
        (["age"], {"method": "exact", "solver": "scs"}, "solver='scs'"),
    ],
)
def test_mistakes_in_the_call_are_errors(data, markers, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fidsurv.screen("time ~ 1", data, markers, "status", **options)


def test_numbers_depend_on_neither_the_workers_nor_the_other_markers(data, monkeypatch, capsys):
    def table(markers=("m1", "m2", "early"), **options):
        return fidsurv.screen("time ~ age", data, markers, "status", n_draws=400, estimate="predictive", **options)

    monkeypatch.setattr(fidsurv._workflows.screen, "_MARKERS_PER_TASK", 1)
    serial = table(progress=True)
    assert "Markers" in capsys.readouterr().err
    assert table(["early", "m2"]).loc["m2", COLUMNS].equals(serial.loc["m2", COLUMNS])
    assert not table(seed=1).equals(serial) and table(n_jobs=2).equals(serial)
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        assert table().equals(serial)


def test_heavy_ties_get_one_warning(data):
    with pytest.warns(fidsurv.TiesWarning) as caught:
        fidsurv.screen("sex ~ 1", data.assign(sex=data["sex"] + 1, status=1), ["m1", "m2"], "status")
    assert len(caught) == 1


@pytest.mark.parametrize("way", ["Surv", "expression", "Series"])
def test_the_status_is_no_marker_however_it_is_given(data, way):
    formula = "Surv(time, status) ~ 1" if way == "Surv" else "time ~ 1"
    status = {"Surv": None, "expression": "status == 1", "Series": data["status"]}[way]
    with pytest.warns(fidsurv.DataWarning, match="part of the outcome"):
        table = fidsurv.screen(formula, data, ["status", "early"], status)
    assert table["p"].isna().tolist() == [True, False]


def test_the_estimate_that_is_asked_for_is_given(data):
    table = fidsurv.screen("time ~ 1", data, ["early"], "status", estimate="firth")
    assert_allclose(table["coef"], fidsurv.phreg_fiducial("time ~ early", data, "status", estimate="firth").params)


def test_it_warns_as_a_lone_fit_does(data):
    few = data.assign(status=data["time"].rank(method="first") <= 8, twice=2 * data["age"])
    with pytest.warns(fidsurv.FewEventsWarning, match="For 1 of 1 markers.*calibrated"):
        assert "Few events (8) for 3" in fidsurv.screen("time ~ age + sex", few, ["level"], "status")["note"].item()
    with pytest.warns(fidsurv.AliasedWarning, match="cannot be estimated"):
        fidsurv.screen("time ~ age + twice", few, ["level"], "status")
    with pytest.warns(fidsurv.FewClustersWarning):
        fidsurv.screen("time ~ 1", data, ["level"], "status", groups=np.arange(len(data)) % 5)
