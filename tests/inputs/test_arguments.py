import io
import subprocess
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import cohort, fit
from scipy.optimize import LinearConstraint

from fidsurv import FidsurvWarning, PHRegFiducial, phreg_fiducial

build = PHRegFiducial.from_formula


@pytest.mark.parametrize(
    "right", ["arm * site + z", "bs(z, df=4) + C(site, Sum)", "site:z + center(o)", "cr(z, df=3, constraints='center')"]
)
def test_the_design_is_patsys_without_its_intercept(right, data):
    expected = patsy.dmatrix(right, data, return_type="dataframe").drop(columns="Intercept")
    for suffix in ("", " - 1"):
        model = build(f"time ~ {right}{suffix}", data, "status")
        assert model.exog_names == list(expected)
        assert_allclose(model.exog, expected)


def test_the_callers_functions_and_vectors_follow_the_rows(data):
    def twice(values):
        return 2 * values

    outside = data["z"].to_numpy()  # noqa: F841
    data.loc[0, "time"] = np.nan
    model = build("time ~ twice(outside) + data.o", data[["time", "status"]], "status")
    assert_allclose(model.exog, data[["z", "o"]][1:] * [2, 1])


def test_surv_and_expressions(data):
    expected = build("time ~ z", data, "status", start="start", strata=data["g"] * 2 + data["arm"]).loglike([0.3])
    model = build("Surv(start, time, code == 2) ~ z", data.assign(code=data["status"] + 1), strata=["g", "arm"])
    assert model.loglike([0.3]) == pytest.approx(expected)
    assert_array_equal(build("Surv(time, status) ~ z", data).status, data["status"])


def test_every_argument_follows_a_subset(data):
    labels = [50, 3, 17, 8, 21, 40, 2]
    for subset, rows in [
        (labels, data.loc[labels]),
        (data["z"] > 0, data[data["z"] > 0]),
        ("z > 0", data[data["z"] > 0]),
        ("z.sort_values() > 0", data[data["z"] > 0]),
    ]:
        model = build("time ~ z", data, data["status"].to_numpy(), offset=list(data["o"]), subset=subset)
        assert_array_equal([model.endog, model.status, model.offset], rows[["time", "status", "o"]].T)


def test_a_series_is_aligned_by_its_index(data):
    assert_array_equal(build("time ~ z", data, data["status"][::-1]).status, data["status"])
    assert_array_equal(PHRegFiducial(data["time"], data[["z"]][::-1], data["status"][::-1]).exog[:, 0], data["z"])


@pytest.mark.parametrize(
    "formula,options,error,message",
    [
        ("time ~ z - z", {}, ValueError, "removes every covariate"),
        ("~ z", {}, ValueError, "left of the ~"),
        ("time ~ z +", {}, ValueError, "cannot be read"),
        ("time ~ Site", {}, ValueError, "no column 'Site'. Did you mean 'site'"),
        ("time ~ z + strata(g)", {}, ValueError, "strata="),
        ("time ~ np.log(z)", {}, ValueError, r"np.log\(z\) is not a number"),
        ("Surv(time, status) ~ z", {}, ValueError, "both"),
        ("time ~ z", dict(status="staus"), ValueError, "Did you mean 'status'"),
        ("time ~ z", dict(status=np.ones(5)), ValueError, "5 values.*60 rows"),
        ("time ~ z", dict(status=pd.Series(1, range(1, 61))), ValueError, "index of status"),
        ("time ~ z", dict(start="time"), ValueError, "must be before"),
        ("time ~ z", dict(start="start", entry="start"), ValueError, "not both"),
        ("time ~ z", dict(offset="1 / arm"), ValueError, "Offset '1 / arm' must be finite"),
        ("time ~ z", dict(subset="z > 99"), ValueError, "No rows are left"),
        ("time ~ z", dict(subset=[0, 1] * 30), ValueError, "mask"),
        ("time ~ z", dict(ties="average"), ValueError, "'breslow', 'efron'"),
        ("time ~ z", dict(n_draws=10**10), ValueError, "limit"),
        ("time ~ z", dict(event="status"), TypeError, "Did you mean 'status'"),
        ("time ~ z", dict(intervall="mid"), TypeError, "Did you mean 'interval'"),
        ("time ~ z", dict(weights="o"), ValueError, "weights 'o' is negative"),
        ("time ~ z", dict(groups="gg"), ValueError, "Did you mean 'g'"),
        ("time ~ C(z)", {}, ValueError, r"too many coefficients.*C\(z\)"),
        (
            "time ~ z + arm",
            dict(constraints="z >= 1, arm <= 5, z + arm <= 0, arm >= 0"),
            ValueError,
            r": z >= 1; z \+ arm <= 0; arm >= 0\.",
        ),
        ("time ~ z", dict(bounds=(1, 0)), ValueError, "contradictory.*z >= 1; z <= 0"),
        ("time ~ z", dict(bounds={"zz": 1}), ValueError, "Did you mean 'z'"),
        ("time ~ z", dict(bounds=-1), ValueError, "positive number"),
        ("time ~ z + arm", dict(constraints="z * arm <= 0"), ValueError, "not a linear combination"),
        ("time ~ z + arm", dict(constraints="amr <= 0"), ValueError, "Did you mean 'arm'"),
    ],
)
def test_a_clear_error(formula, options, error, message, data):
    with pytest.raises(error, match=message):
        phreg_fiducial(formula, data, **{"status": "status"} | options)


def test_constraints_as_text_and_from_scipy(data):
    written = fit("time ~ site + z", data, constraints="z <= 0.2, site[T.B] = site[T.C]")
    matrix = fit("time ~ site + z", data, constraints=LinearConstraint([[0, 0, 1], [1, -1, 0]], [-np.inf, 0], [0.2, 0]))
    merged = fit("time ~ I(1.0 * (site != 'A')) + z", data, bounds={"z": (None, 0.2)}, n_draws=2000)
    assert_allclose(written.draws, matrix.draws, atol=1e-6)
    assert (written.contrast("site[T.B] - site[T.C]").draws == 0).all() and written.draws["z"].max() == 0.2
    assert abs(written.params.iloc[0] - merged.params.iloc[0]) < 4.4 * np.hypot(
        *(r.diagnostics["mcse"].iloc[0] for r in (written, merged))
    )
    assert f"z <= 0.2: {np.mean(written.draws['z'] == 0.2):.1%}" in " ".join(written.summary().extra_txt)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_limits_are_checked_before_anything_large_is_allocated():
    code = """
import resource, numpy as np, pandas as pd, fidsurv
data = pd.DataFrame({"time": np.arange(1, 100_001), "x": np.arange(100_000) % 2})
data["id"] = "P" + data["time"].astype(str)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
for formula, options in [("time ~ id", {}), ("time ~ x", {"n_draws": 10**10}),
                         ("time ~ x", {"n_chains": 4000, "method": "kkt"})]:
    try:
        fidsurv.phreg_fiducial(formula, data, **options)
    except ValueError as error:
        print("limit" in str(error))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split() == ["True"] * 3


SHEET = cohort(30)[["time", "status", "z", "site"]].replace({"A": "Malmö"})
SAVED = {
    "semicolons": SHEET.to_csv(index=False, sep=";").encode(),
    "tabs": SHEET.to_csv(index=False, sep="\t").encode(),
    "decimal commas": SHEET.to_csv(index=False, decimal=",").encode(),
    "semicolons and decimal commas": SHEET.to_csv(index=False, sep=";", decimal=",").encode(),
    "byte order mark": SHEET.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig"),
    "latin-1": SHEET.to_csv(index=False).encode("latin-1"),
    "title rows": ("Trial,,,\n,,,\n" + SHEET.to_csv(index=False)).encode(),
    "footer": (SHEET.to_csv(index=False) + "Total,21,,\n").encode(),
    "repeated header": (SHEET[:9].to_csv(index=False) + SHEET[9:].to_csv(index=False)).encode(),
    "upper case": SHEET.to_csv(index=False).upper().encode(),
    "mixed case": SHEET.to_csv(index=False).replace(",B\n", ",b\n", 3).encode(),
    "spaces": SHEET.to_csv(index=False).replace(",", ", ").encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_never_gives_another_fit_in_silence(name):
    try:
        found = fit("time ~ z + site", pd.read_csv(io.BytesIO(SAVED[name]))).draws
    except (ValueError, FidsurvWarning):
        assert name != "byte order mark"
    else:
        assert_allclose(found, fit("time ~ z + site", SHEET).draws)


def test_a_fit_while_a_debugger_steps(data):
    # On Python 3.12, a debugger that reads a frame's variables rewrites the dict that locals() gave.
    def step(frame, *_):
        if frame.f_globals.get("__name__") in (
            "fidsurv._api.model",
            "fidsurv._api.functions",
            "fidsurv._inputs.expression",
        ):
            seen.update(frame.f_locals)
            return step

    seen, before = set(), sys.gettrace()
    sys.settrace(step)
    try:
        stepped = build("time ~ np.exp(z)", data, "status").fit(n_draws=40).params, fit("time ~ np.exp(z)", data).params
    finally:
        sys.settrace(before)
    assert "n_draws" in seen and np.isfinite(np.ravel(stepped)).all()
