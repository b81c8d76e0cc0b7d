"""The models that are timed: each is a formula, a frame and the other arguments."""

from functools import partial

import numpy as np
import pandas as pd
from coverage_designs import table_one_data
from real_data import load, real_models

from fidsurv import datasets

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


def thin_level_models():
    """Return five ordinary models of R's data, in which a level has few events or none."""
    pbc, colon, cancer, nafld, flchain = map(load, ["pbc", "colon", "cancer", "nafld1", "flchain"])
    bands = {
        "band": pd.cut(nafld["age"], [0, 22, 30, 40, 50, 60, 70, 80, 200]),
        "size": pd.cut(nafld["bmi"], [0, 18.5, 25, 30, 35, 40, 200]),
    }
    cases = {
        "pbc": (
            "time ~ trt + age + sex + ascites + hepato + C(edema) + log_bili + albumin + C(stage)",
            pbc[:312].assign(log_bili=np.log(pbc["bili"])),
            pbc["status"] == 1,
        ),
        "colon": (
            "time ~ rx + sex + age + obstruct + perfor + adhere + nodes + C(differ) + C(extent) + surg",
            colon[colon["etype"] == 2],
            colon["status"] == 1,
        ),
        "cancer": ("time ~ age + sex + C(ph_ecog) + C(inst)", cancer, cancer["status"] == 2),
        "nafld1": ("futime ~ band + male + size", nafld.assign(**bands), nafld["status"] == 1),
        "flchain": (
            "futime ~ age + sex + C(sample_yr) + C(flc_grp) + mgus",
            flchain[flchain["futime"] > 0],
            flchain["chapter"] == "Digestive",
        ),
    }
    return {
        name: (formula, data.assign(event=1 * event), {"status": "event"})
        for name, (formula, data, event) in cases.items()
    }


def models():
    """Return a function that makes each model, by name."""
    paper = table_one_data((0.0, 0.5), np.random.default_rng(0))
    return {name: lambda name=name: real_models()[name] for name in R_DATA} | {
        "dose trial": lambda: ("time ~ dose + site", datasets.load_dose_trial(), {"status": "event"}),
        "the paper's design": lambda: ("time ~ x1 + x2", paper, {"status": "status"}),
        "30 rows, 10 events, 5 coefficients": partial(cohort, 30, 5, events=10),
        "20,000 rows, 50 coefficients": partial(cohort, 20000, 50, events=4000),
    }
