"""Refit the very data sets behind the paper's Table 1, with and without its bound on the risk totals. Needs R."""

import io
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_designs import PUBLISHED, TABLE_ONE
from joblib import Parallel, delayed
from markdown_tables import markdown
from scipy import optimize, special

import fidsurv

HERE = Path(__file__).parent
BOX = 4


def risk_cap(data):
    """Return tangents to the authors' second bound: no risk set's total of exp(x'b) passes n * exp(BOX)."""
    x = data.loc[data["time"] >= data.loc[data["status"] == 1, "time"].min(), ["x1", "x2"]].to_numpy()
    cap, rows, limits = np.log(len(data)) + BOX, [], []
    for angle in np.radians(np.linspace(-10, 100, 23)):
        ray = np.array([np.cos(angle), np.sin(angle)])
        point = ray * optimize.brentq(lambda reach, ray=ray: special.logsumexp(reach * x @ ray) - cap, 0, 100)
        rows.append(special.softmax(x @ point) @ x)
        limits.append(rows[-1] @ point)
    return optimize.LinearConstraint(rows, ub=limits)


def refit(model, replicate, data):
    found = []
    for bounds, constraints in {"box": None, "both": risk_cap(data)}.items():
        options = dict(bounds=BOX, constraints=constraints, standardize=False, n_draws=1000, progress=False)
        options |= dict(interval="paper", estimate="median")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fidsurv.FewEventsWarning)
            table = fidsurv.phreg_fiducial("time ~ x1 + x2", data, "status", seed=replicate, **options).summary_frame()
        found.append(table.assign(model=model, term=[1, 2], bounds=bounds, truth=TABLE_ONE[model - 1]))
    return pd.concat(found)


def compare(fits):
    for ((model, term), rows), published in zip(fits.groupby(["model", "term"]), PUBLISHED, strict=True):
        measures = {
            "MSE": ((rows["coef"] - rows["truth"]) ** 2, 2),
            "Mean length": (rows["upper"] - rows["lower"], 2),
            "Coverage": (100 * rows["truth"].between(rows["lower"], rows["upper"]), 1),
        }
        row = {"Model": f"{TABLE_ONE[model - 1]}, b{term}"}
        for (name, (values, digits)), theirs in zip(measures.items(), published, strict=True):
            ours = (values[(rows["bounds"] == bounds).to_numpy()].mean() for bounds in ("box", "both"))
            row[name] = " / ".join(f"{value:.{digits}f}" for value in (*ours, theirs))
        yield row


if __name__ == "__main__":
    text = subprocess.run(["Rscript", HERE / "table_one_data.R"], check=True, capture_output=True, text=True).stdout
    sets = pd.read_csv(io.StringIO(text)).groupby(["model", "replicate"])
    fits = Parallel(n_jobs=-1)(delayed(refit)(int(model), int(replicate), data) for (model, replicate), data in sets)
    print(markdown(pd.DataFrame(compare(pd.concat(fits, ignore_index=True)))))
