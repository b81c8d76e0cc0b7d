"""Counts, Kaplan-Meier curves, numbers at risk and concordance, against R and against a count of all pairs."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import fit, reloaded

from fidsurv import additive_fiducial
from fidsurv._survival import observed

R = json.loads((Path(__file__).parents[1] / "data" / "observed_reference.json").read_text())
ROWS = pd.DataFrame(R["rows"])
pytestmark = pytest.mark.filterwarnings("ignore::fidsurv.DataWarning")


def options(case):
    found = {"start": "start"} if case["late"] else {}
    found |= {"strata": "g", "offset": "o"} if case["stratified"] else {}
    return found | ({"freq_weights": "n"} if case["weighted"] else {})


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: str(list(options(case))))
def test_against_r(case):
    pinned = fit("time ~ z + arm", ROWS, constraints="z = 0.4, arm = -0.6", **options(case))
    assert pinned.concordance == pytest.approx(case["concordance"], abs=1e-12)
    data = pinned._analysis.rows.data
    for arm, curve in enumerate(case["curves"]):
        times, survival = observed.kaplan_meier(data, members := (ROWS["arm"] == arm).to_numpy())
        assert_allclose([times, survival], [curve["time"], curve["survival"]], atol=1e-12)
        assert_array_equal(observed.at_risk(data, members, times), curve["at_risk"])
    table = reloaded(fit("time ~ C(site, Sum)", ROWS, **options(case))).table()
    assert table[["rows", "events"]].astype(int).T.to_numpy().tolist() == [case["rows"], case["events"]]


@pytest.mark.parametrize("incidence", [False, True])
@pytest.mark.parametrize("curves", ["arm", {"arm": [0, 1], "z": 0.2, "site": "B"}])
def test_the_plot_shows_those_curves_and_counts(curves, incidence):
    case = next(case for case in R["cases"] if list(options(case)) == ["freq_weights"])
    results = fit("time ~ z + arm + site", ROWS, freq_weights="n")
    ax = results.plot_survival(curves, [0, 10, 20], kaplan_meier=True, at_risk=True, incidence=incidence)
    # The fitted curves are steps too, but bold.
    thin = [line for line in ax.lines if line.get_linewidth() < 1]
    steps = [line.get_ydata()[1:] for line in thin if line.get_drawstyle() == "steps-post"]
    texts, ticks = [text.get_text() for text in ax.texts], ax.get_xticks()
    for arm, (drawn, curve) in enumerate(zip(steps, case["curves"], strict=True)):
        assert_allclose(1 - drawn if incidence else drawn, curve["survival"], atol=1e-12)
        counts = [str(ROWS.query(f"arm == {arm} and time >= {tick}")["n"].sum()) for tick in ticks]
        assert texts[texts.index(f"arm = {arm}") + 1 :][: len(ticks)] == counts and len(ticks) > 2
    plt.close("all")


def all_pairs(risk, entered):
    """`risk` gives every row's risk at a time, and `entered` those who have entered by then."""
    score = count = 0
    for i in np.flatnonzero(ROWS["status"]):
        time = ROWS["time"][i]
        later = ((ROWS["time"] > time) | ((ROWS["time"] == time) & (ROWS["status"] == 0))) & entered(time)
        score += ((np.sign(np.round(risk(time)[i] - risk(time)[later], 12)) + 1) / 2).sum()
        count += later.sum()
    return score / count


def test_concordance_follows_the_model():
    varying = fit("time ~ z + arm", ROWS, time_varying={"z": "np.log(t)"}, entry="start")
    a, b, c = varying.params
    expected = all_pairs(lambda t: (a + b * np.log(t)) * ROWS["z"] + c * ROWS["arm"], lambda t: ROWS["start"] <= t)
    assert varying.concordance == pytest.approx(expected)
    entering = fit("time ~ z", ROWS, entry="start")
    assert entering.concordance == pytest.approx(all_pairs(lambda t: ROWS["z"], lambda t: ROWS["start"] <= t))
    additive = additive_fiducial("time ~ arm", ROWS, "status", n_draws=32)
    assert additive.concordance == pytest.approx(all_pairs(lambda t: -ROWS["arm"], lambda t: True))
    assert fit("time ~ 1", ROWS).concordance == 0.5
