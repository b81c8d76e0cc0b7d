import json
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from samples import cohort, fit
from scipy import stats

import fidsurv
from fidsurv import AliasedWarning, DataWarning, fit_subgroups

DATA = cohort(120)


def test_each_subgroup_is_its_own_fit_with_a_stream_of_its_own():
    found = fit_subgroups("time ~ arm + z", DATA, by="site", status="status", n_draws=200)
    table = found.summary_frame().set_index(["site", "term"])
    assert (
        table.xs("z", level=1)[["rows", "events"]].to_numpy().tolist()
        == DATA.groupby("site")["status"].agg(["size", "sum"]).to_numpy().tolist()
    )
    alone = fit("time ~ arm + z", DATA[DATA["site"] == "B"], seed=found["B"].sampling["seed"])
    pd.testing.assert_frame_equal(found["B"].summary_frame(), alone.summary_frame())
    assert len({results.sampling["seed"] for results in found.results.values()}) == 3
    fewer = fit_subgroups("time ~ arm + z", DATA[DATA["site"] != "A"], "site", "status", n_draws=200)
    assert fewer["B"].draws.equals(found["B"].draws)


@pytest.mark.filterwarnings("ignore::fidsurv.AliasedWarning")
def test_a_subgroup_that_cannot_be_fitted_keeps_its_row():
    parts = {
        "all": DATA,
        "no A": DATA.query("site != 'A'"),
        "no C": DATA.query("site != 'C'"),
        "none": DATA.assign(status=0),
    }
    parts |= {"one level": DATA.query("site == 'A'"), "gaps": DATA.assign(time=np.nan)}
    with pytest.warns(DataWarning, match="could not be fitted"):
        found = fit_subgroups(
            "time ~ site", pd.concat(parts, names=["part"]).reset_index(), "part", "status", n_draws=100
        )
    table = found.summary_frame().set_index(["part", "term"])
    assert set(found.failures) == {"none", "one level", "gaps"} and len(table) == 12
    assert list(table.dropna().index) == [("all", "site[T.B]"), ("all", "site[T.C]"), ("no C", "site[T.B]")]
    assert (
        "reference level" in table.loc[("no A", "site[T.B]"), "note"]
        and (table["note"][table["coef"].isna()] != "").all()
    )
    assert len(found.plot("site[T.B]").get_yticklabels()) == 6
    plt.close("all")


@pytest.mark.parametrize(
    "right,lacking,options,meant",
    [
        ("arm * site", "site == 'A'", {}, []),
        ("arm * site", "site == 'A' and arm == 1", {}, ["site[T.B]", "site[T.C]"]),
        ("arm * site", "site == 'C'", {}, ["site[T.B]", "arm", "arm:site[T.B]"]),
        ("C(site, Sum) + arm", "site == 'C'", {}, ["arm"]),
        ("z * arm", "arm == 0", {}, []),
        ("z + arm", "arm == 0", {}, ["z"]),
        ("I(z > 0) + arm", "arm == 0", dict(link="linear"), []),
    ],
)
def test_a_row_means_the_same_in_every_subgroup_or_is_nan(right, lacking, options, meant):
    with pytest.warns(AliasedWarning):
        found = fit_subgroups(
            f"time ~ {right}", DATA.query(f"g == 1 or not ({lacking})"), "g", "status", n_draws=64, **options
        )
    table = found.summary_frame().set_index(["g", "term"])
    assert table.loc[1, "p"].notna().all() and list(table.loc[0, "p"].dropna().index) == meant
    assert table["note"][table["p"].isna()].str.contains("Not comparable|Not estimable").all()
    assert (found.table().iloc[:, -2] == "Not estimable").sum() == table["p"].isna().sum()


def test_the_figure_of_a_trial():
    data = DATA.assign(n=np.arange(120) % 3, old=(DATA["z"] > 0).mask(DATA.index == 1))
    options = dict(status="status", freq_weights="n", n_draws=200)
    with pytest.warns(DataWarning, match="1 rows have no value of 'old'"):
        found = fit_subgroups("time ~ arm", data, ["site", "old"], cross=False, **options)
    assert list(found.results) == ["Overall", *(("site", site) for site in "ABC"), ("old", False), ("old", True)]
    assert found["Overall"].summary_frame().equals(fit("time ~ arm", data, **options).summary_frame())
    crossed = fit_subgroups("time ~ arm", data, "site", **options)
    assert found["site", "B"].summary_frame().equals(crossed["B"].summary_frame())

    frame, table = found.summary_frame().set_index(["by", "subgroup"]), found.table()
    counts = data.loc[data.index.repeat(data["n"])].query("site == 'B'").groupby("arm")["status"].agg(["size", "sum"])
    by_arm = ["rows_reference", "events_reference", "rows_level", "events_level"]
    assert frame.loc[[("site", "B")], by_arm].to_numpy().ravel().tolist() == counts.to_numpy().ravel().tolist()
    assert table["arm = 1 (events/rows)"]["site", "B"] == "{sum}/{size}".format(**counts.loc[1])
    assert frame["p_interaction"].isna().tolist() == [True] + [False] * 5 and frame["p_interaction"].nunique() == 2
    assert (table["p (interaction)"] != "").tolist() == [False, True, False, False, True, False]

    ax = found.plot(labels={"old": "Over 65"})
    assert [text.get_text().strip() for text in ax.get_yticklabels()] == [
        "Overall",
        "site",
        *"ABC",
        "Over 65",
        "No",
        "Yes",
    ]
    assert {*table.drop(columns="p").to_numpy().ravel()} - {""} <= {text.get_text() for text in ax.texts}
    assert [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "s"] == pytest.approx(frame["hr"].tolist())
    plt.close("all")


@pytest.mark.filterwarnings("ignore::fidsurv.DataWarning")
def test_the_test_of_interaction_is_rs_likelihood_ratio_where_events_are_plenty():
    reference = json.loads((Path(__file__).parent / "data" / "observed_reference.json").read_text())
    many = pd.concat([pd.DataFrame(reference["rows"])] * 12).assign(arm=reference["interaction"]["arm"])
    # Under Breslow's rule, every row twice gives twice R's statistic, with events enough for its chi-square law.
    many = pd.concat([many, many])
    frame = fit_subgroups("time ~ arm + z", many, "site", "status", cross=False, n_draws=64).summary_frame()
    p = frame.query("by == 'site' and term == 'arm'")["p_interaction"]
    expected = stats.chi2.sf(2 * reference["interaction"]["statistic"], 2)
    assert p.tolist() == pytest.approx([expected] * 3, rel=1e-5, abs=0)


@pytest.mark.filterwarnings("ignore::fidsurv.FidsurvWarning")
def test_interaction_under_separation_and_where_there_is_no_test():
    def tested(data, **options):
        found = fit_subgroups("time ~ arm", data, "g", "status", cross=False, n_draws=64, **options)
        return found.summary_frame().iloc[-1]

    assert tested(DATA.assign(status=DATA["status"] * (1 - DATA["arm"])))["p_interaction"] > 0.4
    assert tested(DATA.assign(status=DATA["status"] * (DATA["arm"] == DATA["g"])))["p_interaction"] < 0.001
    for row in (tested(DATA.assign(status=DATA["status"] * DATA["g"])), tested(DATA, link="linear")):
        assert np.isnan(row["p_interaction"]) and "Test of interaction, none" in row["note"]


def test_processes_and_a_dask_cluster_give_the_serial_numbers():
    def squashed(values):
        return np.tanh(values)

    def table(own_function, **options):
        found = fit_subgroups("time ~ own_function(z)", DATA, ["g", "arm"], "status", n_draws=100, **options)
        # With NumPy 1.26, a worker's last digit can differ from the parent's.
        tables = found.summary_frame(), found[0, 1].predict_survival({"z": 1})
        return [one.to_csv(float_format="%.10g") for one in tables]

    serial = table(squashed)
    assert table(squashed, n_jobs=2) == serial
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert table(squashed) == serial
        assert all(client.run(lambda: "fidsurv" in __import__("sys").modules).values())


def test_fine_gray_subgroups_are_lone_fits_and_their_interaction_is_that_of_one_stratified_fit():
    data = cohort(120, 2).assign(outcome=lambda d: d["status"] * (1 + (d.index % 3 == 0)))
    options = {"cause": 1, "estimate": "firth"}
    groups = fidsurv.fit_subgroups("time ~ arm", data, "g", "outcome", cross=False, **options)
    for level, rows in data.groupby("g"):
        alone = fidsurv.finegray_fiducial("time ~ arm", rows, "outcome", **options)
        assert_allclose(groups["g", level].summary_frame(), alone.summary_frame())
    table = groups.table("arm")
    assert "SHR (95% CI)" in table and groups.summary_frame()["rows"].tolist() == [
        120,
        *data["g"].value_counts().sort_index(),
    ]
    joint = fidsurv.finegray_fiducial("time ~ arm + arm:g", data, "outcome", strata="g", **options).lr_test("arm:g")
    assert_allclose(groups._interaction(("g",), np.ones(1)).statistic, joint.statistic, atol=1e-8)
    with pytest.raises(ValueError, match="no groups="):
        fidsurv.fit_subgroups("time ~ arm", data, "g", "outcome", cause=1, weights="start")
