from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from samples import cohort

from fidsurv._geometry.risksets import RiskSets
from fidsurv._types import SurvivalData


def survival_data(frame, ties, frequency=None):
    time, status, offset, start, stratum = (frame[name].to_numpy() for name in ("time", "status", "o", "start", "g"))
    x = frame[["arm", "z"]].to_numpy(float)
    return SurvivalData(time, status == 1, x, offset, start, False, stratum, ties, frequency=frequency)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("tied_times", [False, True])
def test_frequencies_give_the_risk_sets_of_repeated_rows(ties, tied_times):
    # The draws are a function of the risk sets and the seed alone.
    frame, frequency = cohort(30, ties=tied_times), np.random.default_rng(0).integers(1, 5, 30)
    weighted = RiskSets.from_data(survival_data(frame, ties, frequency))
    repeated = RiskSets.from_data(survival_data(frame.loc[frame.index.repeat(frequency)], ties))
    for field in fields(RiskSets):
        assert_array_equal(getattr(weighted, field.name), getattr(repeated, field.name))


def test_a_frequency_takes_no_memory():
    frame = cohort(30)
    risk = RiskSets.from_data(survival_data(frame, "efron", np.where(frame["status"], 1, 10**12)))
    assert risk.count.max() == 10**12 and len(risk.count) <= 30
