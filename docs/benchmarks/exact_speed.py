"""Time exact one-coefficient fits beside PHReg's, formula and frame to results.

Run `python docs/benchmarks/exact_speed.py [most rows]`. A ratio below 1 is faster than PHReg.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import fidsurv

SIZES = [(20, 3), (20, 15), (200, 10), (200, 150), (2_000, 10), (2_000, 1_000), (20_000, 10), (20_000, 10_000)]
SIZES += [(1_000_000, 20), (1_000_000, 2_000)]


def trial(rows, events, covariate):
    """Follow `rows` subjects until the given event. "separated" puts every event in one of two arms."""
    rng = np.random.default_rng(rows + events)
    x = rng.normal(size=rows) if covariate == "continuous" else np.arange(rows) % 2.0
    time = rng.exponential(size=rows) / np.exp((30 if covariate == "separated" else 0.5) * x)
    end = np.sort(time)[min(events, rows // 2 if covariate == "separated" else rows) - 1]
    return pd.DataFrame({"time": np.minimum(time, end), "event": (time <= end).astype(int), "x": x})


def ours(data):
    return fidsurv.phreg_fiducial("time ~ x", data, status="event")


def peer(data):
    return smf.phreg("time ~ x", data, status="event").fit()


def least_times(data):
    """Take turns until the two have used about half a second, and keep the best of each."""
    rounds = []
    while np.sum(rounds) < 0.5:
        start, _, middle, _, end = time.process_time(), ours(data), time.process_time(), peer(data), time.process_time()
        rounds.append([middle - start, end - middle])
    return np.min(rounds, axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    most = float(sys.argv[1]) if len(sys.argv) > 1 else np.inf
    print("| rows | events | covariate | fidsurv, ms | PHReg, ms | ratio |\n|--:|--:|---|--:|--:|--:|")
    for rows, events in (size for size in SIZES if size[0] <= most):
        # Under separation PHReg runs to its last iteration, which on large data takes minutes and proves nothing.
        for covariate in ("binary", "continuous", "separated")[: 3 if rows <= 200 else 2]:
            data = trial(rows, events, covariate)
            own, other = 1000 * least_times(data)
            counts = f"{rows:,} | {data['event'].sum():,}"
            print(f"| {counts} | {covariate} | {own:.1f} | {other:.1f} | {own / other:.2f} |", flush=True)
