# mypy: warn-unused-ignores, disallow-any-generics
"""A user's program, for mypy: `right` must pass, and each line of `wrong` must fail with the code beside it."""

from typing import assert_type

import numpy as np
import pandas as pd

import fidsurv
from fidsurv.typing import FitKeywords, Interval


def describe(results: fidsurv.FiducialResults) -> str:
    return f"{results.nobs} rows, by the {results.interval} rule"


def right(df: pd.DataFrame) -> None:
    res = fidsurv.phreg_fiducial("time ~ age", df, status="event", ties="efron", interval="paper", seed=1, maxiter=50)
    assert_type(res.params, pd.Series)
    assert_type(res.conf_int(alternative="less"), pd.DataFrame)
    assert_type(res.cov_params(), pd.DataFrame)
    assert_type(res.fit(seed=np.random.default_rng(2)).bse, pd.Series)
    assert_type(res.contrast({"age": 10}).pvalue(), float)
    assert_type(res.predict_survival({"age": [50, 60]}, [1, 2]), pd.DataFrame)
    assert_type(res.table().to_html(), str)
    res.t_test((np.eye(1), [0.1]))

    arrays = fidsurv.PHRegFiducial(df["time"], df[["age"]], status=df["event"] == 1).fit(method="bfgs", disp=False)
    assert_type(arrays.params, np.ndarray)
    assert_type(arrays.martingale_residuals, np.ndarray)
    if arrays.mle is not None:
        assert_type(arrays.mle.conf_int(), np.ndarray)
    describe(res)
    describe(arrays)

    rule: Interval = "mid"
    options: FitKeywords = {"interval": rule, "n_draws": 200}
    columns = {"time": [1, 2, 3], "x": [0.5, 0.0, 1.0]}
    fidsurv.phreg_fiducial("time ~ x", columns, [1, 1, 0], bounds={"x": (None, 4)}, **options)
    fidsurv.fit_subgroups("time ~ age", df, by=["site"], status="event", ties="efron", n_jobs=1)


def wrong(df: pd.DataFrame) -> None:
    fidsurv.phreg_fiducial("time ~ age", df, intervall="paper")  # type: ignore[call-arg]
    fidsurv.phreg_fiducial("time ~ age", df, interval="wald")  # type: ignore[arg-type]
    fidsurv.phreg_fiducial("time ~ age", df, ties="effron")  # type: ignore[arg-type]
    fidsurv.phreg_fiducial("time ~ age", df, n_draws="many")  # type: ignore[arg-type]
    fidsurv.phreg_fiducial("time ~ age", "trial.csv")  # type: ignore[arg-type]
    fidsurv.finegray_fiducial("time ~ age", df, "event", 1, ties="exact")  # type: ignore[arg-type]
    fidsurv.clogit_fiducial("case ~ age", df, "pair", random_state=1)  # type: ignore[call-arg]
    fidsurv.screen("time ~ 1", df, ["age"], link="linear")  # type: ignore[call-arg]
    fidsurv.PHRegFiducial(df["time"], df[["age"]], event=df["event"])  # type: ignore[call-arg]

    res = fidsurv.phreg_fiducial("time ~ age", df, status="event")
    print(res.parmas)  # type: ignore[attr-defined]
    res.conf_int(alternative="lower")  # type: ignore[arg-type]
    res.summary_frame(level=0.9)  # type: ignore[call-arg]
    res.plot_survival(band="joint")  # type: ignore[arg-type]
    res.llf()  # type: ignore[operator]
    print(fidsurv.PHRegFiducial(df["time"], df[["age"]]).fit().params.iloc)  # type: ignore[attr-defined]
