"""Time `screen` beside a loop of Firth fits, and count its false alarms when no marker has an effect.

Run `python docs/benchmarks/screen_markers.py [speed] [scale] [null] [adjusted-null]`.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import fidsurv

FORMULAS = {"unadjusted": ("time ~ 1", []), "two adjusters": ("time ~ age + sex", ["age", "sex"])}


def study(n_markers, rows=500, events=100, seed=0):
    """Markers that 1% to 5% of the rows carry, none with an effect; age and sex have one."""
    rng = np.random.default_rng(seed)
    age, sex = rng.normal(size=rows), rng.integers(0, 2, rows)
    time = rng.exponential(size=rows) / np.exp(0.5 * age + 0.5 * sex)
    end = np.sort(time)[events - 1]
    markers = pd.DataFrame((rng.random((rows, n_markers)) < rng.uniform(0.01, 0.05, n_markers)) * 1).add_prefix("m")
    outcome = pd.DataFrame({"time": np.minimum(time, end), "status": (time <= end) * 1, "age": age, "sex": sex})
    return pd.concat([outcome, markers], axis=1), list(markers)


def firth_loop(data, markers, adjusters, profile):
    """With `profile`, give the likelihood-ratio test and profile limits, as Firth's method is meant to be used."""
    from firthmodels import FirthCoxPH

    outcome, others = (data["status"].to_numpy() == 1, data["time"].to_numpy()), data[adjusters].to_numpy(float)
    for marker in markers:
        if data[marker].any():
            model = FirthCoxPH(backend="numpy", max_iter=200).fit(np.column_stack([data[marker], others]), outcome)
            if profile:
                model.lrt(0).conf_int(method="pl", features=[0])


def seconds(function, *arguments, repeats=1, **options):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times)


def screened(formula, data, markers, **options):
    return fidsurv.screen(formula, data, markers, status="status", progress=False, **options)


def speed():
    print("\n| 200 markers, 500 rows | events | screen, s | / Firth with profile limits | / Firth, Wald only |")
    print("|---|--:|--:|--:|--:|")
    for name, (formula, adjusters) in FORMULAS.items():
        for events in (25, 100, 300):
            data, markers = study(200, events=events)
            ours = seconds(screened, formula, data, markers, repeats=1 if adjusters else 3)
            full, wald = (seconds(firth_loop, data, markers, adjusters, full, repeats=2) for full in (True, False))
            print(f"| {name} | {events} | {ours:.2f} | {ours / full:.2f} | {ours / wald:.2f} |", flush=True)


def scale():
    few, many = study(200), study(20_000)
    short = np.mean([seconds(screened, "time ~ 1", *few) for _ in range(5)])
    long = seconds(screened, "time ~ 1", *many)
    print(f"\n20,000 markers take {long:.1f} s, {long / short:.0f} times as long as 200.")


def false_alarms(name, n_screens, n_markers, events):
    tables = [screened(FORMULAS[name][0], *study(n_markers, events=events, seed=seed)) for seed in range(n_screens)]
    share, p = np.mean([table["p_holm"].min() <= 0.05 for table in tables]), pd.concat(tables)["p"].dropna()
    print(
        f"{name}, {n_markers} markers, {events} events: Holm rejects in {share:.1%} of {n_screens} screens "
        f"(+-{np.sqrt(0.05 * 0.95 / n_screens):.1%}). Share of p below 0.05, 0.01, 0.001: "
        + ", ".join(f"{np.mean(p <= level):.4f}" for level in (0.05, 0.01, 0.001)),
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        "speed": speed,
        "scale": scale,
        "null": lambda: [false_alarms("unadjusted", 300, 40, events) for events in (25, 100)],
        "adjusted-null": lambda: false_alarms("two adjusters", 100, 10, 40),
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
