"""Compare the spread of a fit's figures over many seeds with what its effective sizes and errors state.

python docs/benchmarks/effective_sizes.py [seeds]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from markdown_tables import markdown

import fidsurv


def _ratio(values, errors):
    """Return the root mean square, over the figures that vary, of their spread over their stated error."""
    values, errors = np.array(values), np.array(errors)
    usable = np.isfinite(values).all(axis=0) & np.isfinite(errors).all(axis=0) & (errors > 0).all(axis=0)
    return float(np.sqrt(np.mean(values[:, usable].var(axis=0, ddof=1) / (errors[:, usable] ** 2).mean(axis=0))))


def spread_over_stated(model, seeds, **options):
    """Return ratios that are 1 if the sizes are true, and more if they flatter."""
    formula, data, arguments = model
    columns, sizes, limits, errors = [], [], [], []
    for seed in range(seeds):
        results = fidsurv.phreg_fiducial(formula, data, seed=seed, progress=False, **arguments, **options)
        columns.append(results.draws.to_numpy())
        sizes.append(results.diagnostics[["ess_bulk", "ess_tail"]].to_numpy().T)
        limits.append(results.conf_int().to_numpy().ravel())
        errors.append(results.monte_carlo_error()[["lower", "upper"]].to_numpy().ravel())
    pooled, sizes, found = np.vstack(columns), np.array(sizes), {}
    for name, levels, size in [("Centre", [0.5], sizes[:, 0]), ("Tails", [0.05, 0.95], sizes[:, 1])]:
        marks = np.quantile(pooled, levels, axis=0, method="lower")
        shares = np.array([(draws[:, None] <= marks).mean(axis=0) for draws in columns])
        stated = np.sqrt(shares.mean(axis=0) * (1 - shares.mean(axis=0)) / size[:, None])
        found[name] = _ratio(shares.reshape(seeds, -1), stated.reshape(seeds, -1))
    return found | {"Limits": _ratio(limits, errors)}


if __name__ == "__main__":
    from speed_cases import models

    warnings.simplefilter("ignore", fidsurv.FidsurvWarning)
    count, rows, cases = int(sys.argv[1]) if sys.argv[1:] else 200, [], models()
    for name, interval, n_draws in [
        ("ovarian", "paper", None),
        ("ovarian", "mid", 4000),
        ("lung", "paper", None),
        ("veteran", "paper", 4000),
        ("dose trial", "paper", None),
        ("dose trial", "conservative", 4000),
        ("30 rows, 10 events, 5 coefficients", "paper", 4000),
    ]:
        ratios = spread_over_stated(cases[name](), count, interval=interval, n_draws=n_draws)
        rows.append({"Data": name, "Rule": interval, "`n_draws`": str(n_draws)} | ratios)
        print(rows[-1], flush=True)
    print(markdown(table := pd.DataFrame(rows)))
