"""Time fits beside PHReg, Firth's method and the first release, and write the tables of docs/performance.md.

python docs/benchmarks/speed.py [--release PATH] [--only TEXT]

Without a path, the release is taken from git. --only runs the rows whose names hold some text, and writes nothing.
"""

import argparse
import io
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from markdown_tables import markdown, write_tables
from speed_cases import R_DATA, cohort, models
from threadpoolctl import threadpool_limits

ROOT, RELEASE = Path(__file__).resolve().parents[2], "0a56f63"
SMALL, SITES = "45 rows, 30 events, 2 binary", "300 rows, 25 events, factors of 15 and 4 levels"
LARGE = ("20,000 rows, 10 coefficients", "1,000,000 rows, 100 events, 3 binary")
PAPER, MID = {"interval": "paper"}, {"interval": "mid"}
# The data, what is fitted, its options, and the number of runs. Effective sizes vary by a tenth from seed to seed.
WORK = [
    *((name, "paper", PAPER, 21) for name in ("ovarian", "lung", "heart", "dose trial", "the paper's design")),
    *((name, "mid", MID, 11) for name in ("ovarian", "dose trial")),
    *((name, "paper", PAPER, 5) for name in ("veteran", "gbsg")),
    *((name, "paper", PAPER, 3) for name in ("2,000 rows, 10 coefficients", SITES, "500 rows, 20 coefficients")),
    *((name, "paper", PAPER, 1) for name in LARGE),
    (SMALL, "linear link", PAPER | {"link": "linear"}, 1),
    (SMALL, "additive", PAPER | {"basis": "1"}, 1),
    (SMALL, "additive in t", PAPER | {"basis": "t"}, 1),
]
THREADED = [("2,000 rows, 10 coefficients", PAPER), ("gbsg", PAPER), ("veteran", MID), (SITES, PAPER)]


def timed(function, clock=time.process_time):
    began = clock()
    result = function()
    return clock() - began, result


def start_worker(checkout):
    sys.path.insert(0, str(checkout))
    import fidsurv

    assert Path(fidsurv.__file__).is_relative_to(checkout), f"{checkout} holds no fidsurv"
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    fit(cohort(20, 2), {"n_draws": 16})


def worker(checkout):
    return ProcessPoolExecutor(1, get_context("spawn"), start_worker, (checkout,))


def fit(model, options, clock=time.process_time):
    """Fit in a worker. Return the seconds, the values behind the limits, their effective size, and the peak MB."""
    import fidsurv

    (formula, data, arguments), function = model, fidsurv.phreg_fiducial
    function = fidsurv.additive_fiducial if "basis" in options else function
    seconds, results = timed(lambda: function(formula, data, progress=False, **arguments, **options), clock)
    found = {"seconds": seconds, "size": results.diagnostics[["ess_bulk", "ess_tail"]].min(axis=None)}
    if options.get("interval") == "mid":
        tails = [results.contrast(row, "conservative")._tails for row in np.eye(len(results.params))]
        # The release holds the ends directly.
        tails = [one.drawn() if hasattr(one, "drawn") else one for one in tails]
        shape = (-1, results.sampling["n_chains"], 2)
        found["ends"] = [np.column_stack([one.low, one.high]).reshape(shape) for one in tails]
    status = Path("/proc/self/status")
    peak = int(status.read_text().split("VmHWM:")[1].split()[0]) // 1024 if status.exists() else "-"
    return found | {"peak": peak, "limits": results.conf_int().to_numpy()}


def typical(runs):
    """Return the run with the median rate. Ends are judged here, so that both versions meet the same measure."""
    from fidsurv._samplers.diagnostics import tail_size

    for run in runs:
        if "ends" in run:
            run["size"] = min(tail_size(sign * ends) for ends in run["ends"] for sign in (1, -1))
        run["rate"] = run["size"] / run["seconds"]
    return sorted(runs, key=lambda run: run["rate"])[len(runs) // 2]


def peers(model, repeats, with_lifelines=False):
    """Return the seconds of PHReg, and where they apply, of Firth's fit with its profile intervals and of lifelines."""
    formula, data, arguments = model[0], model[1], dict(model[2])
    if "start" in arguments:
        arguments["entry"] = data[arguments.pop("start")] + 1e-3

    def firth():
        from firthmodels import FirthCoxPH

        FirthCoxPH(backend="numpy").fit(arrays.exog, (arrays.status == 1, arrays.endog)).conf_int(method="pl")

    def lifelines():
        from lifelines import CoxPHFitter

        frame = pd.DataFrame(arrays.exog).add_prefix("x").assign(time=arrays.endog, status=arrays.status)
        CoxPHFitter().fit(frame, "time", "status")

    def seconds(peer):
        try:
            return statistics.median(timed(peer)[0] for _ in range(repeats))
        except ImportError:
            return "not installed"
        except (ValueError, np.linalg.LinAlgError):
            return "failed"

    found = {"PHReg": seconds(lambda: smf.phreg(formula, data, **arguments).fit())}
    others = {"Firth": firth} | ({"lifelines": lifelines} if with_lifelines else {})
    if len(arguments) > 1 or len(data) > 100_000:
        return found | dict.fromkeys(others, "-")
    arrays = smf.phreg(formula, data, **arguments)
    return found | {name: seconds(peer) for name, peer in others.items()}


def full_precision(cases, workers, release, only):
    """Alternate the two versions, so that a change in the machine's load falls on both."""
    for name, kind, options, repeats in (row for row in WORK if only in f"{row[0]} {row[1]}"):
        model, runs = cases[name](), []
        # A fresh process, for its peak memory.
        pair = [worker(ROOT), worker(release)] if name in LARGE else workers
        for seed in range(repeats):
            runs.append([pool.submit(fit, model, options | {"seed": seed}).result() for pool in pair])
        for pool in pair if name in LARGE else ():
            pool.shutdown()
        ours, released = map(typical, zip(*runs, strict=True))
        row = {"Data": name, "Fit": kind, "Seconds": ours["seconds"], "Effective size": int(ours["size"])}
        row |= {"Per second": ours["rate"], "Peak MB": ours["peak"] if name in LARGE else "-"}
        row |= peers(model, repeats) if kind in ("paper", "mid") else {"PHReg": "-", "Firth": "-"}
        row |= {"Release, seconds": released["seconds"], "Release, MB": released["peak"] if name in LARGE else "-"}
        print(f"{name}, {kind}: {ours['rate'] / released['rate']:.1f} times the release", file=sys.stderr)
        yield row | {"Times the release's rate": ours["rate"] / released["rate"]}


def quick_fits(cases, pool):
    for name in R_DATA:
        model, options = cases[name](), PAPER | {"n_draws": 4000}
        run = typical([pool.submit(fit, model, options | {"seed": seed}).result() for seed in range(5)])
        row = {"Data": name, "Seconds": run["seconds"], "Effective size": int(run["size"])}
        others = peers(model, 5, with_lifelines=True)
        yield row | {"Times PHReg's": run["seconds"] / others["PHReg"]} | others


def threads(cases, pool):
    """Take the best of five alternating runs, since other work on the machine costs two threads more than one."""
    for name, options in THREADED:
        model = cases[name]()
        jobs = [options | {"n_jobs": n_jobs} for n_jobs in (1, 2) * 5]
        runs = [pool.submit(fit, model, job, time.perf_counter).result() for job in jobs]
        assert np.array_equal(runs[0]["limits"], runs[1]["limits"], equal_nan=True), "threads changed a number"
        one, two = (min(run["seconds"] for run in runs[first::2]) for first in (0, 1))
        yield {"Data": name, "Fit": options["interval"], "One thread": one, "Two": two, "Gain": one / two}


def main(release, only):
    cases = models()
    with worker(ROOT) as ours, worker(release) as released:
        compared = pd.DataFrame(full_precision(cases, [ours, released], release, only))
        print(markdown(compared), end="\n\n", flush=True)
        if only:
            return
        tables = {"quick": pd.DataFrame(quick_fits(cases, ours)), "threads": pd.DataFrame(threads(cases, ours))}
    print(*map(markdown, tables.values()), sep="\n\n")
    write_tables(ROOT / "docs" / "performance.md", tables | {"full": compared.loc[:, :"Firth"]})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--only", default="")
    given = parser.parse_args()
    sys.path.insert(0, str(ROOT))
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        if given.release is None:
            archive = subprocess.run(["git", "archive", RELEASE, "fidsurv"], cwd=ROOT, capture_output=True, check=True)
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
        main((given.release or Path(folder)).resolve(), given.only)
