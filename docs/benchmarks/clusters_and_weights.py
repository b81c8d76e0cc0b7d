"""Measure the limits and joint tests of fits with clusters or weights, and write their table in the manual.

Run `python docs/benchmarks/clusters_and_weights.py [data sets a design]`; 1,000 take a quarter of an hour.
Clusters are made by a Gaussian copula, so that each row's own hazard is exactly the Cox model's.
"""

import sys
import warnings
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from markdown_tables import markdown, write_tables
from scipy import special

import fidsurv


def frame(x, failure, events, **columns):
    """Follow everyone until the given event."""
    time = np.minimum(failure, np.sort(failure)[events - 1])
    return pd.DataFrame(x).add_prefix("x").assign(time=time, status=1 * (time == failure), **columns)


def clustered(rng, sizes, events, effect=0.5, correlation=0.4, arm="shared", width=2, strata=1):
    group = np.repeat(np.arange(len(sizes)), sizes)
    x = np.sqrt(0.5) * (rng.normal(size=(len(sizes), width))[group] + rng.normal(size=(len(group), width)))
    x[:, 0] = group % 2 if arm == "shared" else np.arange(len(group)) % 2
    score = np.sqrt(correlation) * rng.normal(size=len(sizes))[group] + np.sqrt(1 - correlation) * rng.normal(
        size=len(x)
    )
    truth, stratum = np.r_[effect, np.full(width - 1, 0.3)], group // 2 % strata
    failure = -special.log_ndtr(score) / np.exp(x @ truth + 0.5 * stratum)
    return frame(x, failure, events, id=group, stratum=stratum), truth, {"groups": "id", "strata": "stratum"}


def recurrent(rng, people, events):
    """Poisson processes with a gamma frailty of variance 1, whose rate is the Cox model's."""
    x, truth = np.column_stack([np.arange(people) % 2, rng.normal(size=people)]), np.array([-0.5, 0.3])
    rate = np.exp(x @ truth)
    counts = rng.poisson(events * rate / rate.sum() * rng.exponential(size=people))
    stops = [np.append(np.sort(rng.random(count)), 1) for count in counts]
    person, time = np.repeat(np.arange(people), counts + 1), np.concatenate(stops)
    start = np.concatenate([np.append(0, own[:-1]) for own in stops])
    data = pd.DataFrame(x[person]).add_prefix("x").assign(time=time, start=start, status=1 * (time < 1), id=person)
    return data, truth, {"groups": "id", "start": "start"}


def propensity(rng, rows, events, strength=0.8, width=2):
    """Treatment depends on a confounder that the model leaves out, and which is tied to failure by a copula."""
    confounder, x = rng.normal(size=rows), rng.normal(size=(rows, width))
    chance = special.expit(strength * confounder)
    x[:, 0] = rng.random(rows) < chance
    truth = np.r_[-0.7, np.full(width - 1, 0.3)]
    failure = -special.log_ndtr(0.5 * confounder + np.sqrt(0.75) * rng.normal(size=rows)) / np.exp(x @ truth)
    return frame(x, failure, events, w=1 / np.where(x[:, 0], chance, 1 - chance)), truth, {"weights": "w"}


def case_cohort(rng, events, width=2):
    """All cases of 1,000 people, and a tenth of the others."""
    x, truth = rng.normal(size=(1000, width)), np.r_[0.7, np.full(width - 1, 0.3)]
    x[:, 0] = x[:, 0] > 0.5
    data = frame(x, rng.exponential(size=1000) / np.exp(x @ truth), events)
    data = data[(data["status"] == 1) | (rng.random(1000) < 0.1)]
    return data.assign(w=np.where(data["status"], 1, 10)), truth, {"weights": "w"}


def survey(rng):
    data, truth, roles = clustered(rng, [10] * 30, 40, width=5)
    return data.assign(w=rng.lognormal(0, 0.7, 30)[data["id"]]), truth, roles | {"weights": "w"}


DESIGNS = {
    "20 clusters of 15, 30 events": partial(clustered, sizes=[15] * 20, events=30),
    "10 uneven clusters, 25 events": partial(clustered, sizes=[4, 6, 8, 10, 14, 18, 24, 30, 38, 48], events=25),
    "30 clusters of 8, 10 events, b = -2": partial(clustered, sizes=[8] * 30, events=10, effect=-2),
    "20 clusters, no correlation, 30 events": partial(clustered, sizes=[15] * 20, events=30, correlation=0),
    "50 pairs, one of each treated, 10 events": partial(clustered, sizes=[2] * 50, events=10, arm="split"),
    "60 pairs treated alike, 12 events": partial(clustered, sizes=[2] * 60, events=12, effect=-1),
    "100 pairs, one of each treated, 60 events": partial(
        clustered, sizes=[2] * 100, events=60, arm="split", correlation=0.7
    ),
    "40 clusters of 6, 40 events, 8 coefficients, 4 strata": partial(
        clustered, sizes=[6] * 40, events=40, width=8, strata=4
    ),
    "60 clusters of 5, 120 events, 10 coefficients": partial(clustered, sizes=[5] * 60, events=120, width=10),
    "recurrent, 40 people, 20 events": partial(recurrent, people=40, events=20),
    "recurrent, 60 people, 70 events": partial(recurrent, people=60, events=70),
    "propensity weights, 10 events": partial(propensity, rows=200, events=10),
    "propensity weights, 30 events": partial(propensity, rows=200, events=30),
    "extreme propensity weights, 40 events, 5 coefficients": partial(
        propensity, rows=300, events=40, strength=1.5, width=5
    ),
    "case-cohort, 12 events": partial(case_cohort, events=12),
    "case-cohort, 50 events, 6 coefficients": partial(case_cohort, events=50, width=6),
    "30 weighted clusters, 40 events, 5 coefficients": survey,
}


def trial(design, rng):
    """Return the first coefficient's limits less its truth, ours and the sandwich's, and a true joint test's p."""
    data, truth, roles = design(rng)
    results = fidsurv.phreg_fiducial("time ~ " + " + ".join(data.filter(like="x")), data, "status", **roles)
    # Where the MLE is infinite, the sandwich's interval lies wholly on its side of the truth.
    runs = {"-inf": -np.inf, "+inf": np.inf}.get(results.separation.get("x0"), np.nan)
    sandwich = [runs, runs] if results.mle is None else results.mle.conf_int().iloc[0]
    p = results.lr_test((np.eye(len(truth))[:2], truth[:2])).pvalue
    return *(np.r_[results.conf_int().iloc[0], sandwich] - truth[0]), p


def measure(name, n_sets):
    seeds = ([zlib.crc32(name.encode()), i] for i in range(n_sets))
    *limits, p = np.array([trial(DESIGNS[name], np.random.default_rng(seed)) for seed in seeds]).T
    row, lengths = {"Design": name}, []
    for title, (lower, upper) in {"fidsurv": limits[:2], "Sandwich": limits[2:]}.items():
        row[title] = f"{100 * np.mean(lower > 0):.1f} / {100 * np.mean(upper < 0):.1f}"
        lengths.append(upper - lower)
    finite = np.isfinite(lengths).all(axis=0)
    ratio = np.median(lengths[0][finite]) / np.median(lengths[1][finite])
    return row | {"Length": f"{ratio:.2f}", "Joint test": f"{100 * np.mean(p <= 0.05):.1f}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for name in DESIGNS:
        rows.append(measure(name, int(sys.argv[1]) if sys.argv[1:] else 1000))
        print(markdown(pd.DataFrame(rows[-1:])).splitlines()[-1], flush=True)
    write_tables(Path(__file__).parents[1] / "clusters-and-weights.md", {"clusters": pd.DataFrame(rows)})
