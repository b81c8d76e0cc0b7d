"""What is recorded for one simulated data set. Each trial returns a row per method and quantity."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from coverage_designs import table_one_data

import fidsurv

N_DRAWS = 1000
BAND_TIMES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]


def row(method, quantity, truth, estimate=np.nan, lower=np.nan, upper=np.nan):
    return dict(method=method, quantity=quantity, truth=truth, estimate=estimate, lower=lower, upper=upper)


def fiducial(data, rng, function=fidsurv.phreg_fiducial, **options):
    """Return the fit, or None if the data allow none. A solver's failure is not caught: it stops the study."""
    formula = "time ~ " + " + ".join(data.columns[2:])
    try:
        return function(formula, data, status="status", n_draws=N_DRAWS, seed=rng, progress=False, **options)
    except ValueError:
        return None


def fiducial_rows(results, truths, intervals, suffix=""):
    for name, truth in truths.items():
        for interval in intervals:
            if results is None or np.isnan(results.bse[name]):
                yield row(interval + suffix, name, truth)
            else:
                contrast = results.contrast(name, interval)
                yield row(interval + suffix, name, truth, contrast.estimate, *contrast.conf_int())


def wald(data, x, count):
    results = sm.PHReg(data["time"].to_numpy(), x, status=data["status"].to_numpy()).fit()
    return np.column_stack([results.params, results.conf_int()])[:count]


def firth(data, x, count):
    from firthmodels import FirthCoxPH

    model = FirthCoxPH(backend="numpy", max_iter=200).fit(x, (data["status"].to_numpy(), data["time"].to_numpy()))
    limits = model.conf_int(method="pl", features=list(range(count)), max_iter=200)
    return np.column_stack([model.coef_[:count], limits[:count]])


def peer_rows(data, truths):
    for peer in (wald, firth):
        try:
            found = peer(data, data.iloc[:, 2:].to_numpy(dtype=float), len(truths))
        except (ValueError, np.linalg.LinAlgError):
            found = np.full((len(truths), 3), np.nan)
        for (name, truth), values in zip(truths.items(), found, strict=True):
            yield row(peer.__name__, name, truth, *values)


def grid_trial(cell, rng):
    data, truths = cell.draw(rng), {"x1": cell.effect}
    yield from fiducial_rows(fiducial(data, rng), truths, ["paper", "mid", "conservative"])
    yield from peer_rows(data, truths)


def table_one_trial(coefficients, rng):
    data, truths = table_one_data(coefficients, rng), dict(zip(["x1", "x2"], coefficients, strict=True))
    yield from fiducial_rows(fiducial(data, rng), truths, ["paper", "mid", "conservative"])
    yield from fiducial_rows(fiducial(data, rng, bounds=4, standardize=False), truths, ["paper"], " in a box")
    yield from peer_rows(data, truths)


def band_trial(rows, rng):
    """Survival at x = (1, 0) in the paper's second model, where the hazard is 1."""
    results = fiducial(table_one_data((0.0, 0.5), rng, rows), rng)
    for band in ("pointwise", "simultaneous"):
        for i, time in enumerate(BAND_TIMES):
            if results is None or results.bse.isna().any():
                yield row(band, f"{time:g}", np.exp(-time))
                continue
            if i == 0:
                curve = results.predict_survival({"x1": 1, "x2": 0}, BAND_TIMES, band=band)
            yield row(band, f"{time:g}", np.exp(-time), *curve.loc[i, ["survival", "lower", "upper"]])


def model_trial(model, rng):
    """Forty rows, two coin flips and about 30 events. The additive hazard is 1 + x1 + 0.5 x2."""
    x = pd.DataFrame(rng.integers(2, size=(40, 2)), columns=["x1", "x2"])
    spent, censored = rng.exponential(size=40), rng.uniform(0, 4 if model == "time-varying" else 2.5, 40)
    if model == "time-varying":
        # The hazard t^(0.5 x1) exp(0.5 x2) has b1(t) = 0.5 log t.
        power = 1 + 0.5 * x["x1"]
        time = (spent * power / np.exp(0.5 * x["x2"])) ** (1 / power)
    else:
        time = spent / (1 + x["x1"] + 0.5 * x["x2"])
    data = pd.concat([pd.DataFrame({"time": np.minimum(time, censored), "status": (time <= censored) * 1}), x], axis=1)
    if model == "time-varying":
        results = fiducial(data, rng, time_varying={"x1": "np.log(t)"})
        yield from fiducial_rows(results, {"x1:np.log(t)": 0.5}, ["paper"])
    elif model == "linear":
        yield from fiducial_rows(fiducial(data, rng, link="linear"), {"x1": 1.0}, ["paper"])
    else:
        results = fiducial(data, rng, fidsurv.additive_fiducial)
        yield from fiducial_rows(results, {"x1": 0.4}, ["paper"])
        yield row("paper", "B1(0.5)", 0.5, *results.cumulative_regression("x1", 0.5).iloc[0, 2:])


def run_trials(trial, design, seeds):
    """Run some replicates, each from a seed of its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = [
            found | {"replicate": seed[-1]} for seed in seeds for found in trial(design, np.random.default_rng(seed))
        ]
    return pd.DataFrame(rows)
