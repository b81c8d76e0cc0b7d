"""One dict of labels serves every table and plot, goes by key, and may hold no key that matches nothing."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from samples import cohort, fit

from fidsurv import fit_subgroups, plot_cumulative_incidence, univariable_table

DATA = cohort(80).assign(cause=lambda d: d["status"] * (1 + d.index % 2))
NAMES = {"time": "Days", "arm": "Arm", ("arm", 1): "Drug", ("arm", 0): "Placebo", "z": "Score", "B": "Bergen"}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def causes():
    return {cause: fit("time ~ arm", DATA, f"cause == {cause}") for cause in (1, 2)}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_one_dict_serves_every_table_and_plot(results, causes):
    assert ("Arm", "Drug") in results.table(labels=NAMES).index
    assert legend(results.plot_survival("arm", [2], labels=NAMES)) == ["Placebo", "Drug"]
    assert results.plot_schoenfeld("site", labels=NAMES).get_title("left") == "site: Bergen vs A"
    assert results.plot_trace("z", labels=NAMES).get_ylabel() == "Score"
    for plot in (results.plot_draws, results.plot_confidence_curve):
        assert plot("arm", labels=NAMES).get_xlabel() == "Log hazard ratio: Arm: Drug vs Placebo"
    ax = fit(
        "time ~ arm + z + site", DATA, time_varying={"z": "t"}, estimate="firth", n_draws=None
    ).plot_coefficient_curve(times=[1, 2], labels=NAMES)
    assert legend(ax) == ["Score"] and ax.get_xlabel() == "Days"


@pytest.mark.parametrize(
    "labels,message",
    [
        ({"stie": "Site"}, "'stie'.*Did you mean 'site'"),
        ({("site", "D"): "Oslo"}, "no level of 'site': its levels are 'A', 'B', 'C'"),
        ({("arm", "1"): "Drug"}, "no level of 'arm'"),
        ({("amr", 1): "Drug"}, "Did you mean 'arm'"),
        ({7: "Drug"}, "not the levels of any one variable"),
    ],
)
def test_a_key_that_matches_nothing_is_refused(results, labels, message):
    for call in (results.table, results.plot_forest, results.plot_schoenfeld):
        with pytest.raises(ValueError, match=message):
            call(labels=labels)
    for call in (results.plot_survival, results.plot_draws, results.plot_trace, results.plot_confidence_curve):
        with pytest.raises(ValueError, match=message):
            call("arm", labels=labels)


def test_the_other_tables_and_plots_refuse_it_too(causes):
    groups = fit_subgroups("time ~ arm", DATA, "site", "status")
    assert ("site", "Bergen") in groups.table(labels={"B": "Bergen"}).index
    for call in (
        groups.table,
        groups.plot,
        lambda labels: univariable_table("time ~ arm", DATA, "status", labels=labels),
        lambda labels: plot_cumulative_incidence(causes, labels=labels),
    ):
        with pytest.raises(ValueError, match="'Z' of labels"):
            call(labels={"Z": "Score"})


def test_a_dict_names_curves_by_key_and_not_by_position(causes):
    for labels in ({0: "Placebo", 1: "Drug"}, {("arm", 0): "Placebo", ("arm", 1): "Drug"}):
        ax = plot_cumulative_incidence(causes, {"arm": [1, 0]}, [5], cause=1, labels=labels)
        assert legend(ax) == ["arm = Drug", "arm = Placebo"]
    rows = pd.DataFrame({"arm": [1, 0]}, index=["b", "a"])
    assert legend(causes[1].plot_survival(rows, [5], labels=pd.Series({"a": "Placebo", "b": "Drug"}))) == [
        "Drug",
        "Placebo",
    ]
    with pytest.raises(ValueError, match="no order"):
        causes[1].plot_survival(rows, labels={"Drug", "Placebo"})
    with pytest.raises(ValueError, match="1 labels for 2 curves"):
        causes[1].plot_survival(rows, labels="ab")


def test_a_bare_number_must_belong_to_one_variable(causes):
    ax = plot_cumulative_incidence(causes, times=[5], labels={1: "Relapse", 2: "Death"})
    assert [panel.get_title("left") for panel in ax.figure.axes] == ["Relapse", "Death"]
    assert legend(ax) == ["arm = 0", "arm = 1"]
    with pytest.raises(ValueError, match=r"any of 'arm', 'cause'.*\('arm', 1\)"):
        plot_cumulative_incidence(causes, labels={1: "Drug"})


def test_labels_reach_a_column_inside_an_expression():
    data = DATA.assign(**{"z.2": DATA["o"], "log": np.exp(DATA["z"])})
    results = fit("time ~ I(Q('z.2') / 10) + np.log(log) + C(g) + I(arm * 2)", data)
    labels = {"z.2": r"Dose \1", "log": "Bilirubin", "C(g)": "Sex", ("g", 1): "Male", "I(arm * 2)": "Twice"}
    assert list(results.table(labels=labels).index) == [
        (r"Dose \1 / 10", "per unit"),
        ("log(Bilirubin)", "per unit"),
        ("Sex", "0"),
        ("Sex", "Male"),
        ("Twice", "per unit"),
    ]
    assert ("g", "Male") in results.table(labels={"C(g)[T.1]": "Male"}).index
