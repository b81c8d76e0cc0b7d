"""What is recorded for one simulated data set. Each trial returns a row per method and quantity."""

import warnings

import numpy as np
import pandas as pd
from coverage_designs import LARGE, table_one_data
from coverage_firth import firth
from scipy import stats

import fidsurv
from fidsurv._geometry.coordinates import LinearConstraints
from fidsurv._inference.calibration.from_draws import scheffe_test
from fidsurv._inference.calibration.hypothesis import testable_part
from fidsurv._inference.calibration.interval import calibrate
from fidsurv._inference.calibration.joint import likelihood_ratio_test
from fidsurv._inference.chains.distribution import finite_median
from fidsurv._inference.confidence import limits
from fidsurv._inference.problem import FiducialProblem
from fidsurv._models.cox import CoxModel
from fidsurv._types import SurvivalData

# Fewer than a user's fit takes, so that the study ends in an hour.
N_DRAWS, N_DRAWS_ON_THE_GRID, N_SIMS_AT_A_LIMIT, N_SIMS_IN_A_TEST = 1000, 500, 600, 400
N_SIMS_ON_LARGE_DESIGNS = 200


def row(method, quantity, truth, estimate=np.nan, lower=np.nan, upper=np.nan):
    return dict(method=method, quantity=quantity, truth=truth, estimate=estimate, lower=lower, upper=upper)


def set_up(cell, data):
    """Return the rows, no constraints, and the problem if anything can be estimated. This skips the formula."""
    x, basis = data.iloc[:, 4:].to_numpy(), None
    time, status, entry, stratum = (data[name].to_numpy() for name in data.columns[:4])
    if cell.feature == "effect in time":
        x, times = np.column_stack([x[:, 0], x]), np.unique(time[status > 0])
        basis = np.column_stack([np.log(times), np.ones((len(times), cell.width))])
    ties = "efron" if cell.feature == "Efron" else "breslow"
    rows = SurvivalData(time, status > 0, x, np.zeros(len(x)), entry, True, stratum, ties, basis)
    free = LinearConstraints(np.empty((0, x.shape[1])), np.empty(0), ())
    try:
        return rows, free, FiducialProblem(rows, CoxModel(free, ()), tuple(map(str, range(x.shape[1]))), True)
    except ValueError:
        return rows, free, None


def measured(cell):
    return cell.effect / 2 if cell.feature == "effect in time" else cell.effect


def profile_trial(cell, rng):
    """Record the default limits of the first coefficient, with Firth's estimate."""
    (_, _, problem), figures = set_up(cell, cell.draw(rng)), []
    if problem and problem.parameters.is_estimable(np.eye(len(problem.names))[:1])[0]:
        with np.errstate(all="ignore"):
            (law,) = problem.profiler.laws(np.eye(problem.kept.sum())[:1])
            estimate = problem.coordinates.coefficients(problem.profiler.firth.z)[0]
        figures = [estimate, *(limit.value for limit in limits(law, 0.05))]
    yield row("profile", "x1", measured(cell), *figures)


def joint_hypothesis(cell, parameters):
    """Return the true values of the first two coefficients, or of the whole factor, as far as they can be tested."""
    size = cell.width if cell.covariates == "factor" else 2
    found = parameters and testable_part(np.eye(cell.width)[:size], cell.truth[:size], parameters.null_space)
    return found if found and len(found[0]) else None


def calibrated_trial(cell, rng):
    (rows, free, problem), ends = set_up(cell, cell.draw(rng)), []
    if problem and problem.parameters.is_estimable(first := np.eye(len(problem.names))[:1])[0]:
        n_sims = N_SIMS_ON_LARGE_DESIGNS if cell in LARGE else N_SIMS_AT_A_LIMIT
        found = calibrate(rows, free, first[0], int(rng.integers(2**63)), n_sims)
        ends = [limit.value for limit in limits(found, 0.05)]
    yield row("calibrated", "x1", measured(cell), np.nan, *ends)


def joint_trial(cell, rng):
    """Record p-values in the place of the estimate."""
    (rows, free, problem), simulated, plain = set_up(cell, cell.draw(rng)), np.nan, np.nan
    if hypothesis := joint_hypothesis(cell, problem and problem.parameters):
        test = likelihood_ratio_test(rows, free, *hypothesis, int(rng.integers(2**63)), N_SIMS_IN_A_TEST)
        simulated, plain = test.p.value, stats.chi2.sf(test.statistic, test.df)
    yield row("simulated", "p", np.nan, simulated)
    yield row("chi-square", "p", np.nan, plain)


def firth_trial(cell, rng):
    try:
        found = firth(cell.draw(rng))
    except (ValueError, RuntimeError, np.linalg.LinAlgError):
        found = ()
    yield row("firth", "x1", cell.effect, *found)


def fiducial(data, rng, function=fidsurv.phreg_fiducial, n_draws=N_DRAWS, **options):
    """Return the fit, or None if the data allow none."""
    formula = "time ~ " + " + ".join(data.filter(regex=r"^x\d"))
    try:
        return function(formula, data, status="status", n_draws=n_draws, seed=rng, progress=False, **options)
    except ValueError:
        return None


def fiducial_rows(results, truths, intervals):
    for name, truth in truths.items():
        for interval in intervals:
            if results is None or np.isnan(results.bse[name]):
                yield row(interval, name, truth)
            else:
                contrast = results.contrast(name, interval)
                yield row(interval, name, truth, contrast.estimate, *contrast.conf_int())


def fiducial_trial(cell, rng):
    """Each rule's row holds the default estimate."""
    data = cell.draw(rng)
    roles = {role: name for role, name in [("strata", "stratum"), ("entry", "entry")] if data[name].any()}
    results = fiducial(data, rng, n_draws=N_DRAWS_ON_THE_GRID, interval="paper", **roles)
    yield from fiducial_rows(results, {"x1": cell.effect}, ["paper", "mid", "conservative"])
    if results is None or cell.width == 1:
        yield row("median", "x1", cell.effect, np.nan if results is None else results.params["x1"])
    else:
        yield row("median", "x1", cell.effect, finite_median(results.draws["x1"].to_numpy()))
        if hypothesis := joint_hypothesis(cell, results._fit.parameters):
            yield row("draws", "p", np.nan, scheffe_test(results._fit.law.draws, *hypothesis).p.value)


def table_one_trial(coefficients, rng):
    data, truths = table_one_data(coefficients, rng), dict(zip(["x1", "x2"], coefficients, strict=True))
    results = fiducial(data, rng, bounds=4, standardize=False, interval="paper", estimate="median")
    yield from fiducial_rows(results, truths, ["paper"])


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
        results = fiducial(data, rng, interval="paper", time_varying={"x1": "np.log(t)"})
        yield from fiducial_rows(results, {"x1:np.log(t)": 0.5}, ["paper"])
    elif model == "linear":
        yield from fiducial_rows(fiducial(data, rng, link="linear", interval="paper"), {"x1": 1.0}, ["paper"])
    else:
        results = fiducial(data, rng, fidsurv.additive_fiducial, interval="paper")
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
