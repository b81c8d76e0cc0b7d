"""Coverage of matched sets, exact ties and pooled imputations.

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

# The limits do not depend on the estimate, and this one needs no draws.
OPTIONS = {"estimate": "firth", "progress": False}


def matched(rng, sets, cases, controls):
    """Two binary exposures with log odds ratios 1 and 0.5. Sampling on the outcome keeps those."""
    shift = np.repeat(rng.normal(-1, 0.5, sets), cases + controls)
    data = pd.DataFrame(
        {"set": np.arange(len(shift)) // (cases + controls), "case": np.arange(len(shift)) % (cases + controls) < cases}
    )
    data["a"], data["b"] = (1 * (rng.random(len(data)) < special.expit(shift + b * data["case"])) for b in (1, 0.5))
    results = fidsurv.clogit_fiducial("case ~ a + b", data, "set", **OPTIONS)
    yield "log odds ratio", 1, *results.contrast("a").conf_int()


def discrete(rng):
    """Eighty rows seen at four visits. The odds of an event at a visit are 0.08 exp(a + b / 2), for normal a and b."""
    data = pd.DataFrame(rng.standard_normal((80, 2)), columns=["a", "b"])
    visit = rng.geometric(special.expit(np.log(0.08) + data["a"] + data["b"] / 2))
    data = data.assign(time=np.minimum(visit, 4), status=visit <= 4)
    results = fidsurv.phreg_fiducial("time ~ a + b", data, "status", ties="exact", **OPTIONS)
    yield "log odds ratio", 1, *results.contrast("a").conf_int()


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


DESIGNS = {
    "12 sets of 1 case and 2 controls": (matched, 12, 1, 2),
    "5 sets of 3 cases and 3 controls": (matched, 5, 3, 3),
    "2 sets of 50 cases and 50 controls": (matched, 2, 50, 50),
    "Exact ties: about 26 events at 4 visits": (discrete,),
    "5 imputations, 8 events": (imputed, 5),
}


def study(count):
    for name, (trial, *design) in DESIGNS.items():
        rows, refused = [], 0
        # Pooling is slow.
        for seed in range(count // 2 if trial is imputed else count):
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
    table = pd.DataFrame(study(int(sys.argv[1]) if len(sys.argv) > 1 else 1000))
    write_tables(Path(__file__).parents[1] / "other-designs.md", {"coverage": table})
