"""Risk totals stay right when the risks span thousands of powers of e."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import event_functions

from fidsurv._geometry.events import CoxEvents
from fidsurv._geometry.risksets import RiskSets
from fidsurv._types import SurvivalData


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_values_and_derivatives_with_risks_far_apart(ties):
    rng, n = np.random.default_rng(0), 120
    time = rng.integers(1, 30, n).astype(float)
    x = np.column_stack([rng.normal(size=n) - 300 * time, rng.normal(size=n)])
    status, start, stratum = rng.random(n) < 0.6, time - rng.integers(1, 20, n), rng.integers(0, 2, n)
    frame = pd.DataFrame({"time": time, "status": status, "a": x[:, 0], "b": x[:, 1], "start": start, "g": stratum})
    risk = RiskSets.from_data(SurvivalData(time, status, x, 0 * time, start, False, stratum, ties))
    events = CoxEvents(risk, np.zeros(2), np.eye(2))

    def loss(points):
        return event_functions(frame, ["a", "b"], points, efron=ties == "efron").sum(axis=1)

    z, step = np.array([[1.0, 0.5]]), 1e-2 * np.eye(2)
    value, gradient, curvature = events.expand(z)
    assert_allclose([value.sum(), events.values(z).sum()], loss(z)[0], rtol=1e-10)
    assert_allclose(gradient.sum(axis=1)[0], (loss(z + step) - loss(z - step)) / 2e-2, atol=2e-3)
    second = (loss(z + step) - 2 * loss(z) + loss(z - step)) / 1e-4
    assert_allclose(np.diag(curvature(np.ones_like(value))[0]), second, rtol=1e-3)
