"""Coverage of matched sets, cumulative incidence, pooled imputations and predictions, each with few events.

python docs/benchmarks/other_designs.py [data sets a row]     rewrites the table in docs/other-designs.md
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from markdown_tables import write_tables
from scipy import special

import fidsurv

OPTIONS = {"n_draws": 1000, "progress": False}


def matched(rng, sets, cases, controls):
    """Two binary exposures with log odds ratios 1 and 0.5. Sampling on the outcome keeps those."""
    shift = np.repeat(rng.normal(-1, 0.5, sets), cases + controls)
    data = pd.DataFrame(
        {"set": np.arange(len(shift)) // (cases + controls), "case": np.arange(len(shift)) % (cases + controls) < cases}
    )
    data["a"], data["b"] = (1 * (rng.random(len(data)) < special.expit(shift + b * data["case"])) for b in (1, 0.5))
    results = fidsurv.clogit_fiducial("case ~ a + b", data, "set", seed=rng, **OPTIONS)
    yield "log odds ratio", 1, *results.contrast("a").conf_int()


def competing(rng):
    """Sixty rows. The first cause has hazards 0.25 and 0.08 by arm, the second 0.4; follow-up ends at 1.2."""
    arm, rates = np.arange(60) % 2, np.array([0.25, 0.08])
    times = np.array(
        [np.minimum(rng.uniform(0, 4, 60), 1.2), rng.exponential(1 / rates[arm]), rng.exponential(2.5, 60)]
    )
    data = pd.DataFrame({"arm": arm, "time": times.min(axis=0), "cause": times.argmin(axis=0)})
    fits = {k: fidsurv.phreg_fiducial("time ~ arm", data, f"cause == {k}", seed=rng, **OPTIONS) for k in (1, 2)}
    table = fidsurv.cumulative_incidence(fits, {"arm": [0, 1]}, 1.0)
    for name, rate, row in zip(("control", "treated"), rates, table.itertuples(), strict=False):
        yield f"{name} arm at t = 1", rate / (rate + 0.4) * (1 - np.exp(-rate - 0.4)), row.lower, row.upper


def imputed(rng, count):
    """Sixty rows, 8 events, log hazard ratio -1; 30% of the exposures are lost at random."""
    x, lost = np.arange(60) % 2, rng.random(60) < 0.3
    time = rng.exponential(np.exp(x))
    data = pd.DataFrame({"time": np.minimum(time, end := np.sort(time)[7]), "status": 1 * (time <= end)})
    fits = []
    for _ in range(count):
        # A proper imputation, from Jeffreys' posterior of the exposed share among events and among the rest.
        seen = np.array([[np.sum(~lost & (data["status"] == s) & (x == k)) for s in (0, 1)] for k in (1, 0)])
        share = rng.beta(*(seen + 0.5))[data["status"]]
        filled = data.assign(x=np.where(lost, rng.random(60) < share, x))
        fits.append(fidsurv.phreg_fiducial("time ~ x", filled, "status"))
    yield "log hazard ratio", -1, *fidsurv.pool(fits).conf_int().iloc[0]


def predictions(rng, rows, width):
    """Use normal covariates with effects of 0.7 and a unit baseline: survival to 0.3 at x = (1, 0, ...)."""
    x = rng.standard_normal((rows, width))
    data = fidsurv.simulate(covariates=x, coefficients=[0.7] * width, censoring=rng.uniform(0.2, 0.7, rows), seed=rng)
    for rule in ("auto", "mid", "conservative", "calibrated"):
        results = fidsurv.phreg_fiducial(
            "time ~ .", data, "status", interval=rule, seed=rng, **OPTIONS | {"n_draws": 600}
        )
        row = results.predict_survival(np.eye(width)[:1], 0.3, extrapolate=True).iloc[0]
        yield f'`"{rule}"`', np.exp(-0.3 * np.exp(0.7)), row["lower"], row["upper"]


DESIGNS = {
    "12 sets of 1 case and 2 controls": (matched, 12, 1, 2),
    "5 sets of 3 cases and 3 controls": (matched, 5, 3, 3),
    "Cumulative incidence, about 7 events of the cause": (competing,),
    "5 imputations, 8 events": (imputed, 5),
    "Survival, 4 coefficients, about 12 events": (predictions, 30, 4),
}


def study(count):
    for name, (trial, *design) in DESIGNS.items():
        rows, refused = [], 0
        for seed in range(count):
            try:
                rows += list(trial(np.random.default_rng([seed, len(name)]), *design))
            except ValueError:
                refused += 1
        for quantity, found in pd.DataFrame(rows, columns=["what", "truth", "lower", "upper"]).groupby(
            "what", sort=False
        ):
            misses = 100 * (found["lower"] > found["truth"]).mean(), 100 * (found["upper"] < found["truth"]).mean()
            row = {"Design": name, "Interval": quantity, "Data sets": len(found), "No answer": refused}
            print(row := row | {"Lower wrong": f"{misses[0]:.1f}", "Upper wrong": f"{misses[1]:.1f}"}, flush=True)
            yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pd.DataFrame(study(int(sys.argv[1]) if len(sys.argv) > 1 else 500))
    write_tables(Path(__file__).parents[1] / "other-designs.md", {"coverage": table})
