"""Invented data sets, and short ways to fit and to save."""

import io

import numpy as np
import pandas as pd

from fidsurv import load, phreg_fiducial
from fidsurv._geometry.events import CoxEvents
from fidsurv._geometry.risksets import RiskSets
from fidsurv._types import SurvivalData


def fit(formula, data, status="status", **options):
    """Fit with few draws, for tests of everything but the distribution."""
    return phreg_fiducial(formula, data, status=status, **{"n_draws": 200, "progress": False} | options)


def saved(results, **options):
    results.save(file := io.BytesIO(), **options)
    return file.getvalue()


def reloaded(results, **options):
    return load(io.BytesIO(saved(results)), **options)


def tiny():
    """Four events and a finite MLE: small enough for rejection sampling."""
    return pd.DataFrame(
        {
            "time": [1, 2, 3, 4, 5, 6, 7, 8],
            "status": [1, 1, 0, 1, 1, 0, 0, 0],
            "a": [1, 0, 1, 0, 1, 0, 1, 0],
            "z": [0.9, -0.3, 1.6, 0.6, -0.8, -1.5, 0.2, 1.1],
        }
    )


def tiny_separated():
    """No event has a = 1."""
    return tiny().assign(a=[0, 0, 1, 0, 0, 1, 1, 0])


def cohort(n=60, seed=0, ties=False):
    """An arm, a continuous covariate and three sites; with a stratum `g`, an offset `o` and a `start`."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"arm": rng.integers(2, size=n), "z": rng.normal(size=n).round(3), "site": rng.choice(list("ABC"), n)}
    )
    time = 10 * rng.exponential(size=n) / np.exp(-0.7 * data["arm"] + 0.5 * data["z"])
    censored = rng.uniform(2, 30, n)
    data["time"] = np.ceil(np.minimum(time, censored)) if ties else np.minimum(time, censored).round(4) + 0.01
    data["status"] = (time <= censored).astype(int)
    data["g"], data["o"] = rng.integers(2, size=n), rng.normal(scale=0.3, size=n).round(2)
    data["start"] = np.floor(data["time"] * rng.random(n) * (rng.random(n) < 0.4))
    return data


def events_of(data, ties="breslow", axes=None):
    """Return the Cox events of a cohort's `arm` and `z`."""
    parts = data["time"], data["status"] == 1, data[["arm", "z"]].astype(float), data["o"], data["start"]
    rows = SurvivalData(*(part.to_numpy() for part in parts), False, data["g"].to_numpy(), ties)
    return CoxEvents(RiskSets.from_data(rows).centred(), np.zeros(2), np.eye(2) if axes is None else axes)


def split(data, at):
    """Split the rows that span a time into (start, at] and (at, time]."""
    data = data if "start" in data else data.assign(start=0.0)
    spans = (data["start"] < at) & (at < data["time"])
    return pd.concat(
        [data[~spans], data[spans].assign(time=at, status=0), data[spans].assign(start=at)], ignore_index=True
    )


def split_in_half(data):
    """Cut each (start, time] row in two, which changes no risk set."""
    middle = (data["start"] + data["time"]) / 2
    return pd.concat([data.assign(time=middle, status=0), data.assign(start=middle)], ignore_index=True)
