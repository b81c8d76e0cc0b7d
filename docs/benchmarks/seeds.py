"""Compare each figure's stated Monte Carlo error with its spread over seeds.

python docs/benchmarks/seeds.py [seeds]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from markdown_tables import markdown
from real_data import real_models

import fidsurv

TRIAL, REAL = fidsurv.datasets.load_dose_trial(), real_models()
FITS = {
    "ovarian": ("futime ~ age + rx", REAL["ovarian"][1], {"status": "fustat"}),
    "lung": REAL["lung"],
    "dose trial, separated": ("time ~ dose + age", TRIAL, {"status": "event"}),
    "site B of it, separated": (
        "time ~ dose",
        TRIAL,
        {"status": "event", "subset": "site == 'B'", "interval": "conservative"},
    ),
}


def study(n_seeds):
    for name, (formula, data, arguments) in FITS.items():
        fits = (
            fidsurv.phreg_fiducial(formula, data, seed=seed, progress=False, **arguments) for seed in range(n_seeds)
        )
        rules, figures, errors = zip(
            *((one.interval, one.summary_frame(), one.monte_carlo_error()) for one in fits), strict=True
        )
        figures, errors = np.array([table[list(errors[0])] for table in figures]), np.array(errors)
        ratio = figures.std(axis=0, ddof=1) / np.sqrt((errors**2).mean(axis=0))
        # A figure that no seed moves has no spread to compare.
        ratio[(figures == figures[0]).all(axis=0)] = np.nan
        row = {"Data": name, "Rule": rules[0]}
        for label, part in {"Estimates": ratio[:, 0], "Limits": ratio[:, 1:3], "p-values": ratio[:, 3]}.items():
            row[label] = f"{np.nanmin(part):.2f} to {np.nanmax(part):.2f}"
        share = figures[:, :, 1:3].std(axis=0) / np.diff(figures[:, :, 1:3].mean(axis=0))
        print(row := row | {"Largest error of a limit": f"{np.nanmax(share):.1%}"}, ratio.round(2), flush=True)
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pd.DataFrame(study(int(sys.argv[1]) if len(sys.argv) > 1 else 200))
    print(markdown(table))
