"""An effect by period is tabled and drawn by period, and agrees with a fit to rows that are split at the cuts."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit, split
from scipy import stats

from fidsurv import fit_subgroups

DATA, HR = cohort(100, ties=True), "HR (95% CI)"
FIRTH = dict(estimate="firth", n_draws=None)


def by_period(basis, data=DATA, **options):
    return fit("time ~ arm", data, time_varying={"arm": basis}, **FIRTH | options)


def numbers(cells):
    return cells.str.findall(r"[\d.]+").explode().to_numpy(float)


def test_each_period_has_the_ratio_and_the_counts_of_its_own_rows():
    table = by_period("C(t > 5)", start="start").table(digits=4).loc["arm"]
    spells = split(DATA, 5).assign(late=lambda d: d["time"] > 5)
    oracle = fit("time ~ I(arm * (1 - late)) + I(arm * late)", spells, start="start", **FIRTH).summary_frame()
    assert list(table.index) == ["0, time ≤ 5", "1, time ≤ 5", "0, time > 5", "1, time > 5"]
    assert_allclose(numbers(table[HR][1::2]), oracle[["hr", "hr_lower", "hr_upper"]].to_numpy().ravel(), rtol=0.01)
    counts = spells.groupby(["late", "arm"])["status"].agg(["size", "sum"])
    assert table[["rows", "events"]].astype(int).to_numpy().tolist() == counts.to_numpy().tolist()


@pytest.mark.parametrize(
    "basis,periods",
    [
        ("I(t >= 5)", ["time < 5", "time ≥ 5"]),
        ("0 + C(t / 7 > 0.5)", ["time ≤ 3.5", "time > 3.5"]),
        ("np.where(t > 5, 1, 0) + np.where(t > 2, 1, 0)", ["time ≤ 2", "2 < time ≤ 5", "time > 5"]),
        ("C(np.digitize(t, [2.2, 2.6]))", ["time < 2.2", "time ≥ 2.6"]),
        ("np.minimum(t, 3)", []),
        ("np.log(t)", []),
    ],
)
def test_the_periods_are_those_that_were_written(basis, periods):
    table = by_period(basis).table().loc["arm"]
    assert [level[3:] for level in table.index if level.startswith("1, ")] == periods
    assert (table[HR] == "Varies with time").any() == (not periods)
    assert table["events"].astype(int).sum() == DATA["status"].sum()


def test_a_step_is_drawn_upright_at_its_cut_and_can_be_a_ratio():
    results = by_period("C(t > 5.5)")
    early, late = np.cumsum(results.params)
    ax = results.plot_coefficient_curve(hazard_ratio=True)
    assert_allclose(ax.lines[0].get_xdata(), [0, 5.5, 5.5, DATA["time"].max()])
    assert_allclose(ax.lines[0].get_ydata(), np.exp([early, early, late, late]))
    assert ax.get_yscale() == "log" and ax.lines[1].get_ydata()[0] == 1
    assert_allclose(results.plot_coefficient_curve(times=[6, 9]).lines[0].get_xydata(), [[6, late], [9, late]])
    plt.close("all")


def test_a_band_over_two_periods_is_bonferronis_and_over_a_line_scheffes():
    for basis, level in (("C(t > 5)", 0.025), ("t", 2 * stats.norm.sf(np.sqrt(-2 * np.log(0.05))))):
        results, times = by_period(basis), [1, 3, 6, 9]
        band = results.coefficient_curve(times=times, band="simultaneous")
        assert_allclose(band[["lower", "upper"]], results.coefficient_curve(None, times, level)[["lower", "upper"]])


def test_subgroups_have_a_row_for_each_period():
    options = dict(time_varying={"arm": "C(t > 5)"}, **FIRTH)
    table = fit_subgroups("time ~ arm", DATA, "g", "status", cross=False, **options).table("arm")
    alone = by_period("C(t > 5)", DATA.query("g == 1")).table().loc[("arm", "1, time > 5")]
    late = table.loc["arm: 1 vs 0, time > 5"]
    assert late.loc[("g", "1"), [HR, "p"]].tolist() == alone[[HR, "p"]].tolist()
    assert late["arm = 1 (events/rows)"]["g", "1"] == f"{alone['events']}/{alone['rows']}"
    # Coded with the late period first, the same effect is a coefficient.
    options["time_varying"] = {"arm": "C(t <= 5)"}
    recoded = fit_subgroups("time ~ arm", DATA, "g", "status", cross=False, **options).summary_frame()
    p = recoded.query("by == 'g' and term == 'arm'")["p_interaction"].iloc[0]
    assert float(late["p (interaction)"]["g", "0"]) == pytest.approx(p, abs=0.006)
