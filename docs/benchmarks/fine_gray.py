"""The Fine-Gray model: misses with few events, and time and accuracy with many rows.

python docs/benchmarks/fine_gray.py [data sets a design]     rewrites the tables in docs/fine-gray.md

As in Fine and Gray's study, the incidence of the first cause is 1 - (1 - share (1 - exp(-t)))^exp(x'b), and the others
fail of the second at the rate 1. The first covariate is an arm and the rest are normal; the last has no effect.
"""

import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from markdown_tables import write_tables

import fidsurv
from fidsurv._survival import subdistribution


def incidence(t, share, eta):
    return 1 - (1 - share * -np.expm1(-t)) ** np.exp(eta)


def simulate(rng, rows, effects, share, late=False, strata=False, visits=0):
    x = pd.DataFrame(rng.standard_normal((rows, len(effects)))).add_prefix("x").assign(x0=np.arange(rows) % 2)
    stratum = np.arange(rows) // 2 % 2 * strata
    eta, shares, uniform = x.to_numpy() @ effects, share * (1 + stratum), rng.random(rows)
    first = uniform < incidence(np.inf, shares, eta)
    wait = np.where(first, -np.log1p(((1 - uniform) ** np.exp(-eta) - 1) / shares), rng.exponential(size=rows))
    entry = late * rng.uniform(-0.5, 0.7, rows).clip(0)
    end = entry + rng.uniform(0, 3 - stratum, rows)
    if visits:
        wait, end = np.ceil(wait * visits) / visits, np.ceil(end * visits) / visits
    data = x.assign(time=np.minimum(wait, end), cause=(wait <= end) * (2 - first), entry=entry, stratum=stratum)
    return data[data["time"] > data["entry"]]


def fit(data, function=fidsurv.finegray_fiducial, outcome=("cause", 1), **options):
    formula = "time ~ " + " + ".join(data.filter(like="x"))
    roles = {"entry": "entry"} if data["entry"].any() else {}
    return function(formula, data, *outcome, strata="stratum", ties="efron", progress=False, **roles, **options)


DESIGNS = {
    "Two arms": (100, [-1.0], 0.2, {}),
    "3 coefficients": (100, [1.0, 0.5, 0.0], 0.13, {}),
    "3 coefficients, late entry, 2 strata": (130, [-1.0, 0.5, 0.0], 0.17, {"late": True, "strata": True}),
    "6 coefficients, tied times": (150, [1.0, 0.5, -0.5, 0.3, 0.0, 0.0], 0.17, {"visits": 8}),
}


def trial(rng, rows, effects, share, options):
    """Return the events, and whether each limit of the arm and of its incidence at t = 1 misses, and the joint test."""
    while (data := simulate(rng, rows, np.array(effects), share, **options))["cause"][data["stratum"] == 0].ne(1).all():
        pass
    # Firth's estimate and fewer draws save time. The limits of the coefficients depend on neither.
    results = fit(data, estimate="firth" if len(effects) > 1 else "auto", n_draws=1000)
    lower, upper = results.conf_int().iloc[0]
    new = dict.fromkeys(data, 0) | {"x0": 1}
    row, truth = results.predict_incidence(new, 1.0, extrapolate=True).iloc[0], incidence(1.0, share, effects[0])
    hypothesis = (np.eye(len(effects)), effects)
    rejects = results.lr_test(hypothesis).pvalue < 0.05 if len(effects) > 1 else np.nan
    misses = [lower > effects[0], upper < effects[0], row["lower"] > truth, row["upper"] < truth, rejects]
    return [(data["cause"] == 1).sum(), *(100 * np.array(misses, dtype=float))]


def misses(count):
    for number, (name, design) in enumerate(DESIGNS.items()):
        events, *wrong = np.mean([trial(np.random.default_rng([number, seed]), *design) for seed in range(count)], 0)
        row = {"Design": name, "Events": round(events), "Coefficient": "{:.1f} / {:.1f}".format(*wrong)}
        row |= {"Incidence": "{:.1f} / {:.1f}".format(*wrong[2:]), "Joint test": f"{wrong[4]:.1f}".replace("nan", "")}
        print(row, flush=True)
        yield row


def timed(*arguments):
    start = time.process_time()
    results = fit(*arguments)
    return results, time.process_time() - start


def sizes():
    for rows, share in [(300, 0.2), (3000, 0.2), (30_000, 0.2), (100_000, 0.2), (100_000, 0.002)]:
        data = simulate(np.random.default_rng(0), rows, np.array([0.5, 0.5, -0.5, 0.3, 0.0, 0.0]), share)
        (results, own), (_, plain) = timed(data), timed(data, fidsurv.phreg_fiducial, ("cause == 1",))
        error = ""
        # Exact weights would not fit in memory, so ten times the rows stand for them. The last design has too many.
        if share > 0.01:
            with mock.patch.object(subdistribution, "MAX_ADDED", 10 * max(len(results.model.endog), 20_000)):
                finer = fit(data)
            error = f"{np.abs((results.mle.params - finer.mle.params) / finer.mle.bse).max():.4f}"
        row = {"Rows": f"{rows:,}", "Events": f"{(data['cause'] == 1).sum():,}", "Seconds": f"{own:.2f}"}
        print(row := row | {"Times the Cox fit": f"{own / plain:.1f}", "Error of sharing": error}, flush=True)
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {"misses": misses(int(sys.argv[1]) if len(sys.argv) > 1 else 1000), "sizes": sizes()}
    write_tables(
        Path(__file__).parents[1] / "fine-gray.md", {name: pd.DataFrame(rows) for name, rows in tables.items()}
    )
