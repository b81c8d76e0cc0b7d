import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import cohort, fit, tiny, tiny_separated

from fidsurv import DataWarning, additive_fiducial, cumulative_incidence, plot_cumulative_incidence

AWKWARD = r"_$\nonsense$"


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.gcf().canvas.draw()
    plt.close("all")


def texts(ax):
    return [text.get_text() for text in [*ax.texts, *ax.get_yticklabels(), *ax.get_xticklabels()]]


def test_a_forest_plot_draws_its_table_with_an_arrow_for_an_open_end(separated, ax):
    assert separated.plot_forest(ax=ax) is ax
    rows = dict(zip([text.get_text().strip() for text in ax.get_yticklabels()], ax.get_yticks(), strict=True))
    assert list(rows) == ["a", "0", "1", "z (per unit)"]
    marks = {(line.get_marker(), line.get_ydata()[0]): line.get_xdata()[0] for line in ax.lines}
    assert [height for mark, height in marks if mark in "<>"] == [rows["1"]]
    assert_allclose([marks["s", rows["1"]], marks["s", rows["z (per unit)"]]], np.exp(separated.params))
    assert_allclose(marks["|", rows["1"]], np.exp(separated.conf_int().loc["a", 1]))
    beside = [text.get_text() for text in ax.texts if text.xy[1] == rows["1"] and text.xycoords[1] == "data"]
    assert beside == ["0/3", *separated.table().loc[("a", "1"), ["HR (95% CI)", "p"]]]


def test_no_text_of_a_figure_is_cut_off_or_written_over():
    data = cohort().assign(site=lambda d: d["site"].replace("A", "A teaching hospital with a remarkably long name"))
    results = fit("time ~ site * arm", data, estimate="firth", n_draws=None)
    for drawn in (results.plot_forest(footnotes=True), results.plot_survival("site", kaplan_meier=True, at_risk=True)):
        drawn.figure.canvas.draw()
        boxes = [text.get_window_extent() for text in [*drawn.texts, drawn.xaxis.label] if text.get_text()]
        boxes += [text.get_window_extent() for text in drawn.get_yticklabels() if drawn.get_xscale() == "log"]
        assert all(drawn.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    plt.close("all")


def test_the_mass_at_infinity_is_on_the_scale_of_the_histogram(separated, ax):
    assert separated.plot_draws("a", ax=ax) is ax
    (histogram, bar), share = ax.patches, np.isinf(separated.draws["a"]).mean()
    assert bar.get_height() == share < ax.get_ylim()[1] and {f"{share:.1%}", "−∞"} <= set(texts(ax))
    assert histogram.get_data().values.sum() + share == pytest.approx(1, abs=0.005)


def test_a_confidence_curve_marks_its_limits_and_the_null(separated, ax):
    x, p = separated.plot_confidence_curve("a", efficacy=True, ax=ax, null=0.3).lines[0].get_data()
    efficacy = separated.efficacy("a", null=0.3)
    assert_allclose(np.interp([100 * efficacy["lower"], 30], x[::-1], p[::-1]), [0.05, efficacy["p"]], atol=0.002)
    marked = f"{100 * efficacy['lower']:.3g}%".replace("-", "−"), "no limit", f"null 30%: p = {efficacy['p']:.2f}"
    assert set(marked) <= set(texts(ax))
    ends = [line.get_xdata()[0] for line in separated.plot_confidence_curve("z").lines if line.get_marker() == "o"]
    assert_allclose(ends, separated.conf_int().loc["z"])


def test_a_confidence_curve_of_the_hazard_ratio(results):
    ax = results.plot_confidence_curve("z", hazard_ratio=True, null=1.5)
    ends = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "o"]
    assert_allclose(ends, np.exp(results.conf_int().loc["z"]))
    p = np.interp(1.5, *ax.lines[0].get_data())
    assert ax.get_xscale() == "log" and p == pytest.approx(results.contrast("z").pvalue(np.log(1.5)))
    with pytest.raises(ValueError, match="exponential link"):
        fit("time ~ a", tiny(), link="linear").plot_confidence_curve(hazard_ratio=True)


def test_tables_and_plots_of_a_large_fit_start_no_sampler(monkeypatch):
    def sample(*arguments, **options):
        raise AssertionError("A sampler was started.")

    options = dict(estimate="firth", n_draws=None)
    results = fit("time ~ z + site", cohort(30), **options)
    varying = fit("time ~ z", cohort(30), time_varying={"z": "t"}, **options)
    monkeypatch.setattr(type(results._fit.law), "__getattr__", sample)
    results.plot_confidence_curve("z")
    results.plot_schoenfeld("z")
    varying.plot_coefficient_curve(times=[2, 8], band="simultaneous")
    for one in (results, varying):
        one.plot_forest(footnotes=True)
    with pytest.raises(AssertionError, match="sampler"):
        results.plot_draws("z")
    plt.close("all")


def test_schoenfeld_residuals_are_drawn_with_their_least_squares_smooth():
    data = cohort().assign(n=np.arange(60) % 3 + 1)
    results = fit("time ~ z", data, freq_weights="n")
    ax = results.plot_schoenfeld(transform="identity")
    events = data.assign(residual=results.scaled_schoenfeld_residuals["z"]).query("status == 1")
    assert_allclose(ax.collections[0].get_offsets(), events[["time", "residual"]])
    knots = np.quantile(events["time"], [1 / 3, 2 / 3]).tolist()
    oracle = smf.ols(f"residual ~ 0 + cr(time, knots={knots})", events.loc[events.index.repeat(events["n"])]).fit()
    expected = oracle.get_prediction(pd.DataFrame({"time": ax.lines[0].get_xdata()}))
    assert_allclose(ax.lines[0].get_ydata(), expected.predicted_mean)
    assert_allclose(np.unique(ax.collections[1].get_paths()[0].vertices[:, 1]), np.unique(expected.conf_int()))
    assert f"Trend: p = {results.test_proportional_hazards('identity')['p']['z']:.3f}" in texts(ax)
    plt.close("all")


def test_a_coefficient_with_an_infinite_mle_has_no_smooth():
    data = cohort().assign(status=lambda d: d["status"] * (d["site"] != "C"))
    finite, infinite = fit("time ~ site", data).plot_schoenfeld().figure.axes
    assert (len(finite.lines), len(infinite.lines)) == (2, 1) and "Not tested: the MLE is infinite" in texts(infinite)
    plt.close("all")


def test_incidence_has_a_panel_for_each_cause_and_each_group_to_its_own_end():
    data = cohort().assign(cause=lambda d: d["status"] * (1 + d.index % 2))
    fits = {name: fit("time ~ 1", data, f"cause == {k}", strata="site") for k, name in ((1, "Relapse"), (2, "Death"))}
    panels = plot_cumulative_incidence(fits, at_risk=True).figure.axes
    assert [panel.get_title("left") for panel in panels] == list(fits)
    assert panels[0].get_ylim() == panels[1].get_ylim() and legend(panels[1]) == [f"site = {site}" for site in "ABC"]
    for place, (site, time) in enumerate(data.groupby("site")["time"]):
        line = panels[1].lines[place]
        assert line.get_xdata()[[0, -1]].tolist() == [0, time.max()] and line.get_drawstyle() == "steps-post"
        last = cumulative_incidence(fits, {"site": [site]}, time.max())["incidence"].iloc[1]
        assert line.get_ydata()[-1] == pytest.approx(last)
        written = [text for text in panels[1].texts if text.xyann == (0, -60 - 13 * place)]
        assert [int(text.get_text()) for text in written] == [(time >= tick).sum() for tick in panels[1].get_xticks()]
    with pytest.raises(ValueError, match="needs 2 axes"):
        plot_cumulative_incidence(fits, times=1, ax=panels[:1])
    plt.close("all")


def test_a_short_stratum_does_not_cut_a_standardized_curve_in_silence():
    data = cohort().assign(g=lambda d: np.where(d["time"] < 2, "brief", "long"))
    results, last = fit("time ~ arm", data, strata="g"), data["time"].max()
    with pytest.warns(DataWarning, match="in the stratum 'brief'.*data=.*extrapolate=True"):
        assert results.plot_survival("arm").get_xlim()[1] < 2
    for advice in ({"extrapolate": True}, {"data": data.query("g == 'long'")}):
        x, y = results.plot_survival("arm", **advice).lines[0].get_data()
        assert x[-1] == last and np.isfinite(y).all()
    plt.close("all")


def test_no_two_of_many_curves_look_alike():
    lines = fit("time ~ 1", cohort().assign(g=np.arange(60) % 10), strata="g").plot_survival(times=1).lines
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 10
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_survival_curves_are_the_predictions_and_are_named_by_what_sets_them_apart(results, ax):
    new = {"arm": [0, 1], "z": 0, "site": "A"}
    assert legend(results.plot_survival(new, [2, 6], ax=ax)) == ["arm = 0", "arm = 1"]
    assert_allclose(ax.lines[1].get_ydata(), results.predict_survival(new, [2, 6])["survival"][2:])
    drawn = results.plot_survival("site", [2, 6], labels={"A": "Oslo"}, incidence=True)
    expected = 1 - results.predict_standardized("site", [2, 6])["survival"][4:]
    assert legend(drawn) == ["Oslo", "B", "C"] and drawn.get_ylim()[1] < 1
    assert_allclose(drawn.lines[2].get_ydata(), expected)
    assert legend(results.plot_survival(pd.DataFrame(new, index=["no", "yes"]))) == ["no", "yes"]
    assert legend(fit("time ~ 1", cohort(), strata="site").plot_survival()) == [f"site = {site}" for site in "ABC"]
    with pytest.raises(ValueError, match="No fitted row.*z = 9"):
        results.plot_survival(new | {"arm": 0, "z": [9, 10]}, at_risk=True)
    with pytest.raises(ValueError, match="Say which curves"):
        results.plot_survival()


def test_a_band_follows_the_rule_that_was_named(ax):
    results, new = fit("time ~ arm + z", cohort(30), interval="conservative"), {"arm": 1, "z": 0}
    band = results.plot_survival(new, [2, 6], incidence=True, ax=ax).collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(band), np.sort(1 - results.predict_survival(new, [2, 6])[["lower", "upper"]], axis=None))


def test_curves_show_their_tables(ax):
    varying = fit("time ~ z", tiny(), time_varying={"z": "t"})
    assert_allclose(varying.plot_coefficient_curve(ax=ax).lines[0].get_ydata(), varying.coefficient_curve()["coef"])
    additive = additive_fiducial("time ~ a", tiny(), "status", n_draws=100)
    assert_allclose(
        additive.plot_cumulative_regression("a").lines[0].get_ydata(), additive.cumulative_regression("a")["estimate"]
    )


def test_labels_stay_text(ax):
    data = tiny_separated().assign(a=lambda d: d["a"].map({0: "A", 1: AWKWARD}))
    results = fit("time ~ a", data)
    assert (
        results.plot_survival(data[1:3], labels=["plain", AWKWARD], ax=ax).get_legend().get_texts()[1].get_text()
        == AWKWARD
    )
    for plot in (results.plot_forest, results.plot_draws, results.plot_trace, results.plot_confidence_curve):
        drawn = plot()
        drawn.figure.canvas.draw()
        assert AWKWARD in drawn.get_xlabel() + drawn.get_ylabel() + " ".join(texts(drawn))


def test_a_clear_message_without_matplotlib(separated, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"fidsurv\[plot\]"):
        separated.plot_forest()
