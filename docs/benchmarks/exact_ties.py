"""Time exact ties, from the formula to the limits, beside R's survival package. It needs Rscript.

python docs/benchmarks/exact_ties.py     rewrites the table in docs/other-designs.md
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from markdown_tables import write_tables
from scipy import special

import fidsurv

IN_R = """library(survival); d <- read.csv(commandArgs(TRUE))
seconds <- system.time(r <- confint(coxph(Surv(time, case) ~ a + b + c + strata(set), d, ties = "exact")))
cat(sum(seconds[1:2]), !anyNA(r))"""
# Sets, rows in each, the share of cases, and the mean time, which is 0 for matched sets.
DESIGNS = {
    "2 sets of 500, half of them cases": (2, 500, 0.5, 0),
    "2 sets of 2,000, half of them cases": (2, 2000, 0.5, 0),
    "500 sets of 200, half of them cases": (500, 200, 0.5, 0),
    "5,000 sets of 10, 30% of them cases": (5000, 10, 0.3, 0),
    "Cox model: 5,000 rows, about 1,000 event times": (1, 5000, 0.5, 400),
}


def timed(name, sets, size, share, mean_time):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((sets * size, 3)), columns=list("abc"))
    data["set"] = data.index // size
    data["case"] = 1 * (rng.random(len(data)) < special.expit(special.logit(share) + 0.3 * data["a"]))
    data["time"] = 1 + np.floor(rng.exponential(mean_time, len(data)))
    start = time.process_time()
    fidsurv.phreg_fiducial("time ~ a + b + c", data, "case", strata="set", ties="exact").conf_int()
    ours = time.process_time() - start
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv")
        command = ["Rscript", "-e", IN_R.replace("\n", "; "), str(path)]
        seconds, answered = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return {"Data": name, "fidsurv": f"{ours:.2f}", "R": f"{float(seconds):.2f}" if answered == "TRUE" else "gives NA"}


if __name__ == "__main__":
    table = pd.DataFrame([timed(name, *design) for name, design in DESIGNS.items()])
    write_tables(Path(__file__).parents[1] / "other-designs.md", {"times": table})
