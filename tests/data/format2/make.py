"""How the files in this folder were made, with version 0.2: one for each kind of fit that format 1 could not hold.

They stand for the files that users hold, so they are never made again.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import fidsurv
from fidsurv._storage.archive import FORMAT

HERE = Path(__file__).parent
sys.path.append(str(HERE.parents[1]))
from released import reported_in_format_2  # noqa: E402
from samples import cohort  # noqa: E402

assert FORMAT == 2 and not list(HERE.glob("*.fidsurv")), "These files are never made again."
warnings.simplefilter("ignore")

data = cohort(40)
data["rare"], data["count"], data["set"] = 1 - data["status"], np.tile([1, 2], 20), np.arange(40) // 5
data["strong"] = data["z"] / 2 - np.log(data["time"])
OPTIONS = {"n_draws": 400, "progress": False}


def fit(formula, rows=data, **options):
    return fidsurv.phreg_fiducial(formula, rows, "status", **OPTIONS | options)


fits = {
    "exact": fit("time ~ rare"),
    "exact_removed": fit("time ~ arm", interval="conservative", bounds=2),
    "predictive": fit("time ~ rare + z", interval="mid", estimate="predictive"),
    "calibrated": fit("time ~ arm + z", interval="calibrated"),
    "calibrated_removed": fit("time ~ rare + z", interval="calibrated"),
    "far_tail_removed": fit("time ~ strong + arm", interval="paper"),
    "frequencies": fit("time ~ arm + z", freq_weights="count"),
    "exact_ties": fit("time ~ arm + z", data.assign(time=np.ceil(4 * data["time"])), ties="exact"),
    "matched": fidsurv.clogit_fiducial("status ~ arm + z", data, groups="set", **OPTIONS),
    "no_covariate": fit("time ~ 1", strata="g"),
}
lines = []
for name, results in fits.items():
    results.save(HERE / f"{name}.fidsurv", remove_data=name.endswith("removed"))
    lines.append(f"{json.dumps(name)}: {json.dumps(reported_in_format_2(results, name))}")
(HERE / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
