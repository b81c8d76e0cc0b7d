"""Time default fits beside their peers, and print the tables of docs/performance.md.

python docs/benchmarks/speed.py [section ...]     sections: real paper large shapes scs models imports
"""

import statistics
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from coverage_designs import table_one_data
from literal import LiteralForm
from markdown_tables import markdown
from real_data import real_models

import fidsurv
from fidsurv._samplers.diagnostics import diagnose


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def effective(results):
    return int(results.diagnostics[["ess_bulk", "ess_tail"]].min().min())


def ours(formula, data, arguments, **options):
    return fidsurv.phreg_fiducial(formula, data, progress=False, **arguments, **options)


def phreg(formula, data, arguments):
    arguments = dict(arguments)
    if "start" in arguments:
        arguments["entry"] = data[arguments.pop("start")] + 1e-3
    return smf.phreg(formula, data, **arguments).fit()


def other_peers(formula, data, arguments):
    """Return the seconds that Firth's fit with its profile intervals, and lifelines, take where they apply."""
    model = fidsurv.PHRegFiducial.from_formula(formula, data, **arguments)
    frame = pd.DataFrame(model.exog).add_prefix("x").assign(time=model.endog, status=model.status)

    def firth():
        from firthmodels import FirthCoxPH

        FirthCoxPH(backend="numpy").fit(model.exog, (model.status, model.endog)).conf_int(method="pl")

    def lifelines():
        from lifelines import CoxPHFitter

        CoxPHFitter().fit(frame, "time", "status")

    found = {}
    for name, peer in {"Firth": firth, "lifelines": lifelines}.items():
        try:
            found[name] = min(timed(peer)[0] for _ in range(2)) if len(arguments) == 1 else "-"
        except ImportError:
            found[name] = "not installed"
        except ValueError:
            found[name] = "failed"
    return found


def cohort(rows, width, binary=None, events=None, seed=0):
    """Return a model with modest effects, in which `events` rows fail: by default half."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, width)) if binary is None else 1.0 * (rng.random((rows, width)) < binary)
    failure = rng.exponential(size=rows) / np.exp(x @ np.full(width, 0.5 / np.sqrt(width)))
    end = np.sort(failure)[(events or rows // 2) - 1]
    data = pd.DataFrame(x).add_prefix("x").assign(time=np.minimum(failure, end), status=1 * (failure <= end))
    return "time ~ " + " + ".join(data.columns[:width]), data, {"status": "status"}


def separated():
    """Like Heinze and Schemper's breast cancer data: 100 rows, 26 events, and four binary covariates, one separated."""
    formula, data, arguments = cohort(100, 4, binary=0.5, events=26)
    return formula, data.assign(x2=np.maximum(data["x2"], data["status"])), arguments


def compare(name, model, repeats):
    """Alternate the two, so that a change in the machine's load falls on both, and take the medians."""
    runs = [(timed(lambda: phreg(*model))[0], *timed(lambda s=seed: ours(*model, seed=s))) for seed in range(repeats)]
    peer, seconds = (statistics.median(run[i] for run in runs) for i in (0, 1))
    size = min(effective(run[2]) for run in runs)
    return {"Data": name, "fidsurv": seconds, "PHReg": peer, "Ratio": seconds / peer, "Effective size": size}


def real():
    for name, model in (real_models() | {"separated": separated()}).items():
        yield compare(name, model, 7) | other_peers(*model)


def paper():
    data = table_one_data((0.0, 0.5), np.random.default_rng(0)).sort_values("time")
    model, rng = ("time ~ x1 + x2", data, {"status": "status"}), np.random.default_rng(0)
    rate = statistics.median(effective(r) / t for t, r in (timed(lambda s=s: ours(*model, seed=s)) for s in range(7)))
    form = LiteralForm(
        data["time"].to_numpy(), data["status"], data[["x1", "x2"]].to_numpy(float), linear_solver="qdldl"
    )
    at_risk = (data["time"].to_numpy() >= data["time"].to_numpy()[form.events, None]).sum(axis=1)
    seconds, _ = timed(lambda: form.gibbs(np.log(at_risk) + rng.exponential(size=len(at_risk)), 60, rng))
    # Sixty sweeps time the algorithm. Its mixing does not depend on the solver, so a long, fast run measures that.
    long = ours(*model, method="gibbs", standardize=False, n_chains=32)
    chains = long.draws.to_numpy().reshape(-1, 32, 2)
    share = min(min(diagnose(chains[:, :, i])[:2]) for i in range(2)) / len(long.draws)
    literal = share * 60 / seconds
    yield {"Events": len(at_risk), "fidsurv": rate, "Algorithm 1": literal, "Ratio": rate / literal, "Per sweep": share}


def in_own_process(arguments):
    warnings.simplefilter("ignore")
    model = cohort(**arguments)
    seconds, results = timed(lambda: ours(*model))
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    found = {"fidsurv": seconds, "PHReg": timed(lambda: phreg(*model))[0], "Peak MB": peak // 1024}
    return found | {"Effective size": effective(results)}


def large():
    cases = {
        "1,000,000 rows, 3 binary, 100 events": dict(
            rows=10**6, width=3, binary=np.array([0.01, 0.3, 0.5]), events=100
        ),
        "2,000 rows, 10 continuous, 1,000 events": dict(rows=2000, width=10),
        "20,000 rows, 10 continuous, 10,000 events": dict(rows=20000, width=10),
    }
    for name, arguments in cases.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield {"Data": name} | pool.submit(in_own_process, arguments).result()


def shapes():
    formula, data, arguments = cohort(600, 2, events=600)
    data["set"] = np.arange(600) // 3
    data["status"] = 1 * (data.groupby("set")["time"].rank() == 1)
    yield compare("200 matched strata of 3, 2 coefficients", (formula, data, arguments | {"strata": "set"}), 1)
    for width in (2, 5, 10, 20):
        yield compare(f"500 rows, 250 events, {width} coefficients", cohort(500, width), 1)
    yield compare("500 rows, 25 events, 5 coefficients", cohort(500, 5, events=25), 1)


def scs():
    models = {"n = 20": ("time ~ x1 + x2", table_one_data((0.0, 0.5), np.random.default_rng(0)), {"status": "status"})}
    for name, model in (models | {key: real_models()[key] for key in ("ovarian", "lung")}).items():
        found = {"Data": name}
        for label, options in {
            "Newton": {},
            "SCS": {"solver": "scs"},
            "SCS, 2 threads": {"solver": "scs", "n_jobs": 2},
        }.items():
            seconds, results = timed(lambda m=model, o=options: ours(*m, **o, n_draws=200 if o else 4000))
            found[label] = 1000 * seconds / sum(results.sampling["solves"].values())
        yield found


def models():
    formula, data, arguments = cohort(45, 2, binary=0.5, events=30)
    fits = {
        "Cox": lambda: ours(formula, data, arguments),
        "Cox, interval='mid'": lambda: ours(formula, data, arguments, interval="mid"),
        "Cox, method='gibbs'": lambda: ours(formula, data, arguments, method="gibbs"),
        "time-varying, log t": lambda: ours(formula, data, arguments, time_varying={"x0": "np.log(t)"}),
        "linear link": lambda: ours(formula, data, arguments, link="linear"),
        "additive, constant": lambda: fidsurv.additive_fiducial(formula, data, "status", progress=False),
        "additive, linear in t": lambda: fidsurv.additive_fiducial(formula, data, "status", "t", progress=False),
        "callable link, n_draws=100": lambda: ours(formula, data, arguments, link=np.exp, n_draws=100),
    }
    for name, fit in fits.items():
        seconds, results = timed(fit)
        yield {"Model": name, "Seconds": seconds, "Effective size": effective(results)}


def imports():
    def seconds(module):
        return timed(lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True))[0]

    own, peer = np.median([(seconds("fidsurv"), seconds("statsmodels.formula.api")) for _ in range(7)], axis=0)
    yield {"import fidsurv": own, "import statsmodels.formula.api": peer, "Ratio": own / peer}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in (real, paper, large, shapes, scs, models, imports):
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            print(f"{section.__name__}\n\n{markdown(pd.DataFrame(section()))}\n", flush=True)
