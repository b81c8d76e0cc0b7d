import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from samples import cohort, fit

from fidsurv import DataWarning, fit_subgroups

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


def test_processes_and_a_dask_cluster_give_the_serial_numbers():
    def squashed(values):
        return np.tanh(values)

    def table(own_function, **options):
        found = fit_subgroups("time ~ own_function(z)", DATA, ["g", "arm"], "status", n_draws=100, **options)
        return found.summary_frame().to_csv(), found[0, 1].predict_survival({"z": 1}).to_csv()

    serial = table(squashed)
    assert table(squashed, n_jobs=2) == serial
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert table(squashed) == serial
        assert all(client.run(lambda: "fidsurv" in __import__("sys").modules).values())
