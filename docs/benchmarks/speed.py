"""Time default fits beside PHReg and Firth's method, and write their table into docs/performance.md.

python docs/benchmarks/speed.py
"""

import time
import warnings
from pathlib import Path

import pandas as pd
import statsmodels.formula.api as smf
from firthmodels import FirthCoxPH
from markdown_tables import markdown, write_tables
from speed_cases import models, thin_level_models
from threadpoolctl import threadpool_limits

import fidsurv


def timed(function):
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


def row(name, formula, data, arguments):
    """Take turns, so that a change in the machine's load falls on all, and keep the best time of each."""
    arrays = smf.phreg(formula, data, **arguments)

    def with_table():
        results = fidsurv.phreg_fiducial(formula, data, **arguments)
        return str(results.summary()), results.table()

    calls = {
        "PHReg": lambda: smf.phreg(formula, data, **arguments).fit().conf_int(),
        "Firth": lambda: (
            FirthCoxPH(backend="numpy").fit(arrays.exog, (arrays.status == 1, arrays.endog)).conf_int(method="pl")
        ),
        "fidsurv": lambda: fidsurv.phreg_fiducial(formula, data, **arguments).conf_int(),
        "table": with_table,
    }
    turns = range(5 if arrays.exog.size < 100_000 else 2)
    best = pd.DataFrame([{key: timed(call)[0] for key, call in calls.items()} for _ in turns]).min()
    sizes = f"{len(arrays.endog):,}/{int(arrays.status.sum()):,}/{arrays.exog.shape[1]}"
    seconds = {key: f"{best[key]:.2f}" for key in ("PHReg", "Firth", "fidsurv")}
    ratios = {"Times PHReg": best["fidsurv"] / best["PHReg"], "With table": best["table"] / best["PHReg"]}
    return (
        {"Data": name, "Rows/events/coefficients": sizes}
        | seconds
        | {key: f"{value:.1f}" for key, value in ratios.items()}
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = thin_level_models() | {
        "simulated": models()["20,000 rows, 50 coefficients"](),
        "dose trial": models()["dose trial"](),
    }
    with threadpool_limits(1):
        table = pd.DataFrame([row(name, *case) for name, case in cases.items()])
    print(markdown(table))
    write_tables(Path(__file__).parents[1] / "performance.md", {"default": table})
