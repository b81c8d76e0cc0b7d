"""Fit generated data sets with factors, interactions and empty cells under each interval rule, and count failures.

python docs/benchmarks/empty_cells.py [--sets 2000] [--first 0] [--draws 100] [--solver auto]
"""

import argparse
import sys
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import fidsurv

RULES = ("paper", "mid", "conservative")
FORMULAS = {
    2: ["f0 * f1"],
    3: ["f0 * f1 + f2", "f0 * (f1 + f2)"],
    4: ["f0 * f1 + f2 + f3", "f0 * f1 + f2 * f3"],
}


def data_set(seed):
    """Return a formula and data: 2-4 factors of 2-4 uneven levels, and 3-25 events. One set in four has ties."""
    rng = np.random.default_rng(seed)
    n_factors, events = int(rng.integers(2, 5)), int(rng.integers(3, 26))
    rows = 8 + int(events * rng.uniform(1.5, 6))
    data, log_risk = pd.DataFrame(), np.zeros(rows)
    for i, levels in enumerate(rng.integers(2, 5, n_factors)):
        level = rng.choice(levels, rows, p=rng.dirichlet(np.full(levels, 2.0)))
        level[rng.choice(rows, levels, replace=False)] = np.arange(levels)
        data[f"f{i}"], log_risk = np.array(list("abcd"))[level], log_risk + rng.normal(0, 0.8, levels)[level]
    rank = rng.exponential(np.exp(-log_risk)).argsort().argsort() + 1
    data["time"], data["status"] = np.ceil(np.minimum(rank, events) / rng.choice([1, 1, 1, 3])), 1 * (rank <= events)
    return "time ~ " + rng.choice(FORMULAS[n_factors]), data


def check(seed, draws, solver="auto"):
    """Fit one data set under each rule, and return the fits. Every identified coefficient must have limits."""
    formula, data = data_set(seed)
    options = dict(ties=("breslow", "efron")[seed % 2], n_draws=draws, solver=solver, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fidsurv.FidsurvWarning)
        fits = [
            fidsurv.phreg_fiducial(formula, data, status="status", interval=rule, seed=3 * seed + i, **options)
            for i, rule in enumerate(RULES)
        ]
        for results in fits:
            limits = results.conf_int()[results.draws.notna().all()].to_numpy()
            assert len(limits) and (limits[:, 0] <= limits[:, 1]).all(), f"data set {seed} has limits {limits}"
    return fits


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"sets": 2000, "first": 0, "draws": 100, "solver": "auto"}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    arguments, tally, solves, failed = parser.parse_args(), Counter(), Counter(), []
    for seed in range(arguments.first, arguments.first + arguments.sets):
        try:
            results, *others = check(seed, arguments.draws, arguments.solver)
        except fidsurv.SolverError:
            failed.append(seed)
            print(f"SolverError on data set {seed}", flush=True)
            continue
        for fitted in (results, *others):
            solves.update(fitted.sampling["solves"])
        tally.update(fitted=1, separated=int(bool(results.separation)), aliased=int(results.draws.isna().any().any()))
    print(f"{dict(tally)}, {len(failed)} failed, {time.process_time():.0f} CPU seconds; draws solved by {dict(solves)}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
