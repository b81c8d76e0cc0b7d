"""Check p-values too small to count, with several coefficients, against two references.

Run `python docs/benchmarks/small_p_values.py [strata] [splitting]`. Each cell is our one-sided p-value
over the reference's.

strata     Each coefficient acts in strata of its own, so it has the exact one-coefficient law.
splitting  Correlated covariates. A fit under the bound b <= t samples E given lo <= t, so a ladder of such fits
           multiplies out to any tail. Only counts enter it.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import fidsurv

RULES = ("paper", "mid", "conservative")


def cohort(rows, events, width, correlation, effect, kind="normal", second=0.5, seed=1):
    """Follow `rows` subjects until the given event. The coefficient of interest is that of x0."""
    rng = np.random.default_rng(seed)
    x = np.sqrt(1 - correlation) * rng.normal(size=(rows, width)) + np.sqrt(correlation) * rng.normal(size=(rows, 1))
    cuts = {
        "normal": {},
        "arm": {0: 0},
        "rare": {0: 2},
        "rare, upper tail": {0: 2},
        "rare adjuster": {1: 1},
        "binary": dict.fromkeys(range(width), 0),
    }
    for column, cut in cuts[kind].items():
        x[:, column] = x[:, column] > cut
    time = rng.exponential(size=rows) / np.exp(x @ np.r_[effect, second, [0.5] * width][:width])
    x[:, 0] *= -1 if kind == "rare, upper tail" else 1
    data = pd.DataFrame(x).add_prefix("x").assign(time=np.argsort(np.argsort(time)) + 1.0)
    return data.assign(status=(data["time"] <= events) * 1)


CORRELATED = {
    "20 rows, 6 events, 3 normal": (20, 6, 3, 0.3, 0.7, "normal", 0.5, 2),
    "30, 10, 3 normal": (30, 10, 3, 0.6, 1),
    "200, 8, 2 normal": (200, 8, 2, 0.7, 2),
    "100, 25, 5 normal": (100, 25, 5, 0.5, 1),
    "60, 30, 8 normal": (60, 30, 8, 0.4, 1),
    "120, 60, 3 normal": (120, 60, 3, 0.8, 1.5),
    "80, 16, 4 binary": (80, 16, 4, 0.5, 1.5, "binary"),
    "200, 40, 3, rare marker": (200, 40, 3, 0.3, 2.5, "rare"),
    "100, 20, 3, separated": (100, 20, 3, 0.4, 8, "arm"),
    "100, 15, 3, adjuster separated": (100, 15, 3, 0.3, 1.5, "rare adjuster", -12),
    "80, 12, 4 binary, two separated": (80, 12, 4, 0.3, 8, "binary", 8),
    "200, 40, 3, five carriers, upper tail": (200, 40, 3, 0.3, 1, "rare, upper tail", 0.5, 9),
}
SINGLE = {
    "binary, 6 events": (40, 6, 1, 0, 1, "arm"),
    "binary, 100 events": (200, 100, 1, 0, 1, "arm"),
    "normal, 5 events": (30, 5, 1, 0, 1),
    "normal, 100 events": (200, 100, 1, 0, 1),
    "rare marker, 40 events": (300, 40, 1, 0, 2.5, "rare"),
    "separated, 12 events": (60, 12, 1, 0, 30, "arm"),
}


def fit(data, **options):
    options = {"interval": "paper"} | options
    formula = "time ~ " + " + ".join(data.filter(like="x"))
    return fidsurv.phreg_fiducial(
        formula, data, status="status", progress=False, strata="g" if "g" in data else None, **options
    )


def in_own_strata(data):
    """Add two more coefficients, each in a stratum of its own; the second is separated."""
    others = [cohort(30, 10, 1, 0, 0.5, seed=3), cohort(20, 4, 1, 0, 30, "arm", seed=4)]
    parts = [part.rename(columns={"x0": f"x{g}"}).assign(g=g) for g, part in enumerate([data, *others])]
    return pd.concat(parts, ignore_index=True).fillna(0)


def against_strata(data, tails=(1e-3, 1e-5, 1e-7, 1e-10), seed=0):
    """Return ratios, (rules, sides and tails)."""
    exact, results = fit(data), fit(in_own_strata(data), seed=seed)
    ratios = []
    for rule in RULES:
        truth, found = exact.contrast("x0", interval=rule), results.contrast("x0", interval=rule)
        limits = [(truth.conf_int(p, way)[side], way, p) for side, way in enumerate(("greater", "less")) for p in tails]
        ratios.append([found.pvalue(b, way) / p for b, way, p in limits if np.isfinite(b)])
    return np.array(ratios)


def counted(results, rule):
    """Return the values of x0 that a rule counts for its lower tail."""
    return results._distributions(results._fit.identity[:1], rule)[0].drawn().low.ravel()


def by_splitting(data, n_draws=20_000, step=0.08, least=1e-10):
    """Return values of x0, and the lower tail at each under each rule, down to `least`."""
    wall, mass, values, tails = None, 1.0, [], []
    while not tails or tails[-1][0] > least:
        results = fit(data, bounds={"x0": (None, wall)}, n_draws=n_draws, seed=len(values) + 1)
        lows = [counted(results, rule) for rule in RULES]
        wall = float(np.quantile(lows[2], step, method="lower"))
        if not np.isfinite(wall):
            break
        values.append(wall)
        tails.append([mass * np.mean(low <= wall) for low in lows])
        mass = tails[-1][2]
    return np.array(values), np.array(tails)


def ratios_to(data, values, tails, **options):
    results = fit(data, **options)
    found = [results.contrast("x0", interval=rule) for rule in RULES]
    return np.array([[one.pvalue(b, "greater") for b in values] for one in found]) / tails.T


def against_splitting(data):
    values, tails = by_splitting(data)
    far = tails[:, 2] < 1e-3
    return ratios_to(data, values[far], tails[far])


def report(title, designs, check):
    print(f"\n| {title} | " + " | ".join(RULES) + " |\n|---|--:|--:|--:|")
    for name, design in designs.items():
        cells = (f"{row.min():.2f} to {row.max():.2f}" for row in check(cohort(*design)))
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = sys.argv[1:] or ["strata", "splitting"]
    if "strata" in parts:
        report("own strata, 1e-3 to 1e-10", SINGLE, against_strata)
    if "splitting" in parts:
        report("splitting, 1e-3 to 1e-10", CORRELATED, against_splitting)
