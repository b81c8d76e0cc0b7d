import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import fit, tiny, tiny_separated

from fidsurv import additive_fiducial

AWKWARD = r"_$\nonsense$"


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.gcf().canvas.draw()
    plt.close("all")


def test_a_forest_plot_has_an_arrow_for_an_open_end(separated, ax):
    assert separated.plot_forest(ax=ax) is ax
    marks = {(line.get_marker(), line.get_ydata()[0]): line.get_xdata()[0] for line in ax.lines}
    assert ("<", 0) in marks and ("<", 1) not in marks
    assert_allclose([marks["s", 0], marks["s", 1]], np.exp(separated.params))


def test_the_mass_at_infinity_is_shown(separated, ax):
    assert separated.plot_draws("a", ax=ax) is ax
    assert f"{np.isinf(separated.draws['a']).mean():.1%}" in [text.get_text() for text in ax.texts]
    assert "−∞" in [text.get_text() for text in ax.get_xticklabels()]


def test_a_confidence_curve_crosses_alpha_at_the_limit(separated, ax):
    x, p = separated.plot_confidence_curve("a", efficacy=True, ax=ax).lines[0].get_data()
    assert np.interp(100 * separated.efficacy("a")["lower"], x[::-1], p[::-1]) == pytest.approx(0.05, abs=0.005)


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
        assert AWKWARD in drawn.get_xlabel() + drawn.get_ylabel() + drawn.get_yticklabels()[0].get_text()


def test_a_clear_message_without_matplotlib(separated, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"fidsurv\[plot\]"):
        separated.plot_forest()
