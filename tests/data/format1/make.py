"""How the files in this folder were made, with the first release (commit 0a56f63) on PYTHONPATH.

They stand for the files that users hold, so they are never made again: the script refuses any other format.
"""

import json
import math
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from patsy.builtins import Sum
from scipy.optimize import LinearConstraint, NonlinearConstraint

import fidsurv
from fidsurv._storage.archive import FORMAT

HERE = Path(__file__).parent
sys.path.append(str(HERE.parents[1]))
from released import USERS_CODE, public_api, reported, softplus, squared_length, twice  # noqa: E402
from samples import cohort  # noqa: E402

assert FORMAT == 1 and not list(HERE.glob("*.fidsurv")), "These files are never made again."
warnings.simplefilter("ignore")

data = cohort(40)
data["rare"], data["copy"], data["old"] = 1 - data["status"], 2 * data["z"], data["z"] > 0
data["w"] = np.random.default_rng(1).uniform(1, 3, 40).round(2)
data["grade"] = pd.Categorical(np.tile(["low", "mid", "high", "mid"], 10), ["low", "mid", "high"], ordered=True)
data["centre"] = pd.Categorical(data["site"], ["none", "A", "B", "C"])
data["ward"], data["id"] = data["centre"], [f"p{i}" for i in range(40)]
data["span"] = pd.to_timedelta(data["time"], unit="D")
indexed = data.set_index(["id", pd.date_range("2020-03-01", periods=40, tz="Europe/Paris", name="day")])
tied = data.assign(time=np.ceil(data["time"]))
cuts, labels, log, recode = np.array([-np.inf, 0, np.inf]), np.array(["A", "B"]), np.log, {"A": 0, "B": 1, "C": 3}
top, _ = math.inf, (Sum, twice)
RESIDUALS = ["predict", "martingale", "schoenfeld"]
ALL = [*RESIDUALS, "survival"]
OTHER_LINKS = ["predict", "martingale", "survival"]
expected = {}


def fit(formula, rows=data, **options):
    return fidsurv.phreg_fiducial(formula, rows, "status", **{"n_draws": 100, "progress": False} | options)


def keep(name, results, outputs=ALL, contrast=None, remove_data=False):
    width = len(results.params)
    new = data.drop(columns=["span", "time", "status", "start"]).iloc[[3, 4, 10]].to_dict("list")
    if name == "arrays":
        new = {"x1": new["z"], "x2": new["arm"]}
    probe = {"new": new, "outputs": outputs, "contrast": contrast or [1, -0.5, *[0] * width][:width]}
    # Asked for before saving, so that a mid or conservative fit stores the ends of this contrast.
    results.contrast(probe["contrast"])
    results.save(path := HERE / f"{name}.fidsurv", remove_data=remove_data)
    expected[name] = {"probe": probe, "numbers": reported(fidsurv.load(path, variables=USERS_CODE), probe)}


keep("mle", fit("time ~ arm * z + site"))
keep("one_coefficient", fit("time ~ arm", seed=2**70))
keep("separation", fit("time ~ rare + z"))
keep("aliased", fit("time ~ z + arm + copy + centre"), contrast="arm")
keep("mid", fit("time ~ arm + z", interval="mid"))
keep("conservative", fit("time ~ rare + z", interval="conservative"))
keep("bounds", fit("time ~ rare + z", bounds={"rare": (-3, None), "z": 2}))
keep("linear_constraints", fit("time ~ arm + z", constraints=["arm <= 0", LinearConstraint([[1, 1]], -1, 1)]))
keep("equality", fit("time ~ z + site", constraints="site[T.B] = site[T.C]"))
keep(
    "nonlinear", fit("time ~ arm + z", data[:14], constraints=NonlinearConstraint(squared_length, -top, 1), n_draws=48)
)
keep("linear_link", fit("time ~ arm + w", link="linear", n_draws=64), OTHER_LINKS)
keep("callable_link", fit("time ~ z", data[:14], link=softplus, n_draws=48), OTHER_LINKS)
for name, basis in {"additive": "1", "additive_varying": "t"}.items():
    additive = fidsurv.additive_fiducial("time ~ arm", data, "status", basis, n_draws=64, progress=False)
    keep(name, additive, ["martingale", "survival", "regression"])
varying = fit("time ~ z + arm", time_varying={"z": "standardize(np.log(t))"})
keep("time_varying", varying, ["martingale", "schoenfeld", "survival", "curve"])
outside = fidsurv.additive_fiducial("time ~ w", data.assign(w=data["w"] + 1), "status", n_draws=64, progress=True)
keep("additive_outside", outside, ["martingale"])
keep("centred", fit("time ~ center(z) + standardize(w) + scale(o)"))
keep("bs", fit("time ~ bs(z, df=4)"))
keep("cr_cc", fit("time ~ cr(z, df=2, constraints='center') + cc(w, df=2, constraints='center')"))
keep("te", fit("time ~ te(cr(z, df=3), cc(w, df=2), constraints='center')"))
keep("codings", fit("time ~ C(site, Sum) + C(grade, Poly) + old + C(g, Treatment(1))"))
keep("variables", fit("time ~ pd.cut(z, cuts) + np.isin(site, labels) + log(w * math.e) + np.minimum(o, top)"))
keep("kinds", fit("time ~ I(grade > 'low') + I(ward == 'B') + I(old * w) + I(id == 'p3') + site.map(recode):z"))
keep("strata_start_offset", fit("time ~ z + w", strata=["g", "old"], start="start", offset="o / 2"))
keep("entry", fit("time ~ z + arm", data.assign(z=data["z"].mask(data.index == 7)), entry="start", strata="site"))
keep("eventless_stratum", fit("time ~ z + arm", strata=data["rare"] * (data.index > 20)), RESIDUALS[1:])
keep("breslow_ties", fit("time ~ z + arm", tied), RESIDUALS)
keep("efron", fit("time ~ z + arm", tied, ties="efron"), RESIDUALS)
keep("timedelta", fit("span ~ z + arm", indexed))
keep("function", fit("time ~ twice(z) + arm", data.set_index("id")))
keep("across_rows", fit("time ~ I(z - z.mean()) + arm"), ["martingale"])
keep("doubts", fit("time ~ z + site", data.assign(site=data["site"].mask(data.index > 30, "a")), missing="raise"))
arrays = fidsurv.PHRegFiducial(data["time"].to_numpy(), data[["z", "arm"]].to_numpy(), data["status"].to_numpy())
keep("arrays", arrays.fit(n_draws=100, progress=False))
keep("gibbs", fit("time ~ arm + z", data[:10], method="gibbs", n_draws=24, n_chains=2, n_burn=5, standardize=False))
keep("scs", fit("time ~ arm + z", data[:10], solver="scs", n_draws=24, n_jobs=2))
keep("removed", fit("time ~ rare + bs(z, df=3) + site"), ["predict"], remove_data=True)
keep("removed_mid", fit("time ~ arm + z", interval="mid", strata="g"), [], remove_data=True)

lines = (f"{json.dumps(name)}: {json.dumps(case)}" for name, case in expected.items())
(HERE / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
lines = (f"{json.dumps(name)}: {json.dumps(arguments)}" for name, arguments in sorted(public_api().items()))
(HERE.parent / "public_api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
