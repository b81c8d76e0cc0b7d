"""How often the default limits of predictions miss, early and late in follow-up.

python docs/benchmarks/prediction_limits.py [data sets a design]     rewrites the table in docs/predictions.md

The cumulative hazard is (t / scale)^shape exp(x'b), and censoring is uniform on (0, 1). Early is t = 0.25 and late is
t = 0.85, where about a seventh of the rows are left. A data set with no event, or no follow-up so late, is drawn again.
To save time there are 1,000 draws, a quarter of the default.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from markdown_tables import write_tables

import fidsurv

TIMES = np.array([0.25, 0.85])


def simulate(rng, x, effects, scale, shape=1.0, competing=0.0):
    while True:
        time = scale * (rng.exponential(size=len(x)) / np.exp(x.to_numpy() @ effects)) ** (1 / shape)
        other = rng.exponential(size=len(x)) / max(competing, 1e-9)
        times = np.array([rng.uniform(size=len(x)), time, other])
        data = x.assign(time=times.min(axis=0), cause=times.argmin(axis=0))
        if data["time"].max() > TIMES[-1] and data["cause"].nunique() == 2 + bool(competing):
            return data


def fit(data, cause=1):
    covariates = " + ".join(data.columns.drop(["time", "cause"])) or "1"
    return fidsurv.phreg_fiducial(f"time ~ {covariates}", data, f"cause == {cause}", n_draws=1000, progress=False)


def survival(x, effects, scale, shape=1.0):
    return np.exp(-np.outer(np.exp(x.to_numpy() @ effects), (TIMES / scale) ** shape))


def no_covariates(rng, shape, scale):
    data = simulate(rng, pd.DataFrame(index=range(100)), np.zeros(0), scale, shape)
    yield "survival", data, np.exp(-((TIMES / scale) ** shape)), fit(data).predict_survival(times=TIMES)


def covariates(rng, rows, effects, scale, rare=0):
    """Have an arm, then normal covariates, then some `rare` ones. Predict for a treated row that is 1 in the last."""
    effects, width = np.array(effects), len(effects)
    x = pd.DataFrame(rng.standard_normal((rows, width))).add_prefix("x").assign(x0=np.arange(rows) % 2)
    for column in x.columns[width - rare :]:
        x[column] = 1.0 * (rng.permutation(rows) < rows // 12)
    data = simulate(rng, x, effects, scale, 1.5)
    results = fit(data)
    new = pd.DataFrame([np.eye(width)[-1]] * 2, columns=x.columns).assign(x0=[1, 0])
    treated, control = survival(new, effects, scale, 1.5)
    yield "survival", data, treated, results.predict_survival(new[:1], TIMES)
    yield "difference", data, treated - control, results.predict_difference(new[:1], new[1:], times=TIMES)
    if width > 1:
        means = [survival(x.assign(x0=arm), effects, scale, 1.5).mean(axis=0) for arm in (0, 1)]
        table = results.predict_standardized("x0", TIMES)[2:]
        yield "standardized", data, means[1], table
        gaps = table.assign(lower=table["difference_lower"], upper=table["difference_upper"])
        yield "standardized difference", data, means[1] - means[0], gaps


def incidence(rng):
    """Have hazards of 0.25 and 0.125 by arm, and a competing one of 0.6. Predict for the treated arm."""
    data = simulate(rng, pd.DataFrame({"arm": np.arange(100) % 2}), np.log([0.5]), 4.0, competing=0.6)
    table = fidsurv.cumulative_incidence({cause: fit(data, cause) for cause in (1, 2)}, {"arm": 1}, TIMES)
    yield "incidence", data, 0.125 / 0.725 * -np.expm1(-0.725 * TIMES), table[:2]


DESIGNS = {
    "No covariate, rising hazard": (no_covariates, 2.0, 2.3),
    "No covariate, falling hazard": (no_covariates, 0.5, 70.0),
    "Two arms": (covariates, 100, [-0.7], 2.2),
    "Two arms, competing cause": (incidence,),
    "3 coefficients": (covariates, 80, [-0.7, 0.7, 0.7], 1.6),
    "8 coefficients, 3 rare": (covariates, 150, [-0.7, 0.5, 0.5, 0, 0, 0.7, 0, -0.5], 1.3, 3),
}


def study(count):
    for number, (name, (trial, *design)) in enumerate(DESIGNS.items()):
        misses, events = {}, []
        for seed in range(count):
            for quantity, data, truth, table in trial(np.random.default_rng([number, seed]), *design):
                misses.setdefault(quantity, []).append([table["lower"] > truth, table["upper"] < truth])
                events.append((data["cause"] == 1).sum())
        for quantity, wrong in misses.items():
            early, late = (f"{lower:.1f} / {upper:.1f}" for lower, upper in 100 * np.mean(wrong, axis=0).T)
            row = {"Design": name, "Events": round(np.mean(events)), "Limits of": quantity}
            print(row := row | {"Early": early, "Late": late}, flush=True)
            yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pd.DataFrame(study(int(sys.argv[1]) if len(sys.argv) > 1 else 1000))
    write_tables(Path(__file__).parents[1] / "predictions.md", {"misses": table})
