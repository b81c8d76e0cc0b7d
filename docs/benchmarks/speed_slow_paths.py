"""Time the samplers that do not use the compiled kernel, and write their table into docs/performance.md.

python docs/benchmarks/speed_slow_paths.py
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from literal import LiteralForm
from markdown_tables import markdown, write_tables
from speed import timed
from speed_cases import models

import fidsurv

PATHS = {
    "compiled": {},
    '`solver="numpy"`': {"solver": "numpy"},
    "`time_varying`, in log t": {"time_varying": {"x1": "np.log(t)"}, "n_draws": 4000},
    '`method="gibbs"`': {"method": "gibbs"},
    '`solver="scs"`': {"solver": "scs", "n_draws": 400},
    "a callable link": {"link": np.exp, "n_draws": 100},
}


def rows():
    formula, data, arguments = models()["the paper's design"]()

    def fit(**options):
        return fidsurv.phreg_fiducial(formula, data, interval="paper", progress=False, **arguments, **options)

    def size(results):
        return results.diagnostics[["ess_bulk", "ess_tail"]].min(axis=None)

    fit(n_draws=16)
    for name, options in PATHS.items():
        seconds, results = timed(lambda options=options: fit(**options))
        yield name, seconds, size(results)
    # Sixty sweeps time the literal form. Its mixing does not depend on the solver, so a long, fast run measures that.
    data, rng, long = data.sort_values("time"), np.random.default_rng(0), fit(method="gibbs", standardize=False)
    time = data["time"].to_numpy()
    form = LiteralForm(time, data["status"], data[["x1", "x2"]].to_numpy(float), linear_solver="qdldl")
    start = np.log((time >= time[form.events, None]).sum(axis=1)) + rng.exponential(size=len(form.events))
    seconds, _ = timed(lambda: form.gibbs(start, 60, rng))
    yield "the paper's Algorithm 1 in its literal cone form", seconds, 60 * size(long) / len(long.draws)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pd.DataFrame([(name, size / seconds) for name, seconds, size in rows()], columns=["Path", "Per second"])
    print(markdown(table))
    write_tables(Path(__file__).parents[1] / "performance.md", {"paths": table})
