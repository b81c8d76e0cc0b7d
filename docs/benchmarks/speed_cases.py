"""The models that are timed: each is a formula, a frame and the other arguments."""

from functools import partial

import numpy as np
import pandas as pd

R_DATA = ("ovarian", "lung", "heart", "veteran", "gbsg")


def _followed(data, log_risk, events, rng):
    failure = rng.exponential(size=len(data)) / np.exp(log_risk)
    end = np.sort(failure)[events - 1]
    return data.assign(time=np.minimum(failure, end), status=1 * (failure <= end))


def cohort(rows, width, binary=None, events=None):
    """Return a model with modest effects, in which `events` rows fail: by default half."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, width)) if binary is None else 1.0 * (rng.random((rows, width)) < binary)
    frame = pd.DataFrame(x).add_prefix("x")
    data = _followed(frame, x @ np.full(width, 0.5 / np.sqrt(width)), events or rows // 2, rng)
    return "time ~ " + " + ".join(frame), data, {"status": "status"}


def many_sites():
    """Return a trial of 300 with 25 events, 15 sites and 4 doses. Several sites have no event."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": rng.integers(15, size=300), "dose": rng.integers(4, size=300)})
    return "time ~ C(site) + C(dose)", _followed(data, -0.3 * data["dose"], 25, rng), {"status": "status"}


def models():
    """Return a function that makes each model, by name."""
    # Imported late, so that a process can first choose which checkout of fidsurv it runs.
    from coverage_designs import table_one_data
    from real_data import real_models

    from fidsurv import datasets

    paper = table_one_data((0.0, 0.5), np.random.default_rng(0))
    return {name: lambda name=name: real_models()[name] for name in R_DATA} | {
        "dose trial": lambda: ("time ~ dose + site", datasets.load_dose_trial(), {"status": "event"}),
        "the paper's design": lambda: ("time ~ x1 + x2", paper, {"status": "status"}),
        "30 rows, 10 events, 5 coefficients": partial(cohort, 30, 5, events=10),
        "45 rows, 30 events, 2 binary": partial(cohort, 45, 2, binary=0.5, events=30),
        "300 rows, 25 events, factors of 15 and 4 levels": many_sites,
        "500 rows, 20 coefficients": partial(cohort, 500, 20),
        "2,000 rows, 10 coefficients": partial(cohort, 2000, 10),
        "20,000 rows, 10 coefficients": partial(cohort, 20000, 10),
        "1,000,000 rows, 100 events, 3 binary": partial(cohort, 10**6, 3, np.array([0.01, 0.3, 0.5]), 100),
    }
