"""Draw from a model's fiducial distribution."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.random import Generator

from fidsurv._exceptions import SolverError
from fidsurv._inference.distribution import finite_median
from fidsurv._inference.draws import Draws
from fidsurv._inference.ends import add_ends, missing_ends
from fidsurv._inference.problem import FiducialProblem
from fidsurv._inference.records import MOST_KEPT_THRESHOLDS, Fit, FitOptions
from fidsurv._inference.specification import Form, partial_likelihood
from fidsurv._samplers.diagnostics import median_error
from fidsurv._samplers.driver import MOST_STORED, ChainSchedule, run_chains, single_threaded_blas
from fidsurv._solvers.driver import Solver
from fidsurv._spaces.base import State
from fidsurv._types import Array, SurvivalData


def _schedule(problem: FiducialProblem, options: FitOptions) -> ChainSchedule:
    form, region = problem.form, problem.space.region
    if form.local and (options.method == "kkt" or options.solver == "scs"):
        asked = "method='kkt'" if options.method == "kkt" else "solver='scs'"
        raise ValueError(
            f"{asked} needs convex problems, which a callable link or a nonlinear constraint does not give. "
            "Leave method and solver at 'auto', for the Gibbs sampler with a local solver."
        )
    method = "gibbs" if form.local else "kkt" if options.method == "auto" else options.method
    scs_first = not form.local and (options.solver == "scs" or form.link == "linear")
    # More chains share Python's overhead, but each needs its own warm-up.
    if form.local:
        most = 4
    elif method == "gibbs":
        most = 8 if scs_first else 64
    else:
        most = 32 if scs_first else int(np.clip(300_000 // region.cost, 32, max(128, min(options.n_draws // 100, 512))))
    n_chains = options.n_chains or 4 * max(1, min(most, options.n_draws // 8) // 4)
    if n_chains * region.events.size > MOST_STORED:
        raise ValueError(
            f"{n_chains:,} chains times {region.events.size:,} events pass the limit of {MOST_STORED:,} numbers. "
            "Lower n_chains; with this many events, plain PHReg is accurate too."
        )
    parts = options.n_draws, options.entropy, method, scs_first, n_chains
    return ChainSchedule(*parts, options.n_burn, options.n_jobs, options.progress)


def _monte_carlo_error(draws: Array, n_chains: int) -> float:
    return np.nan if np.isnan(finite_median(draws)) else median_error(draws.reshape(-1, n_chains))


@contextmanager
def _numerical_work(data: SurvivalData, names: tuple[str, ...]) -> Iterator[None]:
    """Set NumPy up for the solvers, and if they fail, name the columns whose values all but coincide."""
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            yield
    except SolverError as error:
        pairs = []
        for name, values in zip(names, map(np.unique, data.x.T), strict=True):
            gaps = np.diff(values)
            # Smaller gaps than these count as none.
            close = np.flatnonzero((gaps < 1e-4 * gaps.sum()) & (gaps > 1e-12 * gaps.sum()))
            if len(close):
                i = close[np.argmin(gaps[close])]
                pairs.append(f"{name} holds both {float(values[i])!r} and {float(values[i + 1])!r}")
        if pairs:
            raise SolverError(f"{error} Here {'; '.join(pairs)}.") from None
        raise


def fit_model(data: SurvivalData, form: Form, names: tuple[str, ...], options: FitOptions) -> Fit:
    """Sample a model, and gather what its results report."""
    with _numerical_work(data, names):
        problem = FiducialProblem(data, form, names, options.standardize)
        schedule, space, identity = _schedule(problem, options), problem.space, np.eye(len(names))

        visited: list[State] = []
        n_thresholds = 0

        def record(solver: Solver, state: State, rng: Generator) -> Array:
            nonlocal n_thresholds
            n_thresholds += state.thresholds.size
            if n_thresholds <= MOST_KEPT_THRESHOLDS:
                visited.append(state)
            return np.hstack(space.draw(solver, state, rng.standard_normal((len(state.z), problem.coordinates.dim))))

        def collect(records: Array) -> Draws:
            return problem.sample(*np.hsplit(records.reshape(-1, records.shape[2]), 2))

        def watch(records: Array) -> Array:
            return collect(records).values(identity).reshape(*records.shape[:2], -1)

        run = run_chains(space, schedule, record, watch)
        sample = collect(run.records)
        draws = sample.values(identity).T
        diagnostics = np.column_stack([run.diagnostics, [_monte_carlo_error(row, schedule.n_chains) for row in draws]])
        diagnostics[~sample.estimable] = np.nan
        estimate = np.array([finite_median(row) for row in draws])
        llf = np.nan if np.isnan(estimate).any() else partial_likelihood(data, form, estimate)[0]
        fit = Fit(
            options,
            schedule,
            sample,
            diagnostics,
            run.reached,
            run.warm_up,
            run.solves,
            problem.separation(constrained=True),
            problem.separation(constrained=False),
            problem.constant,
            problem.maximum(),
            llf,
            [rule.boundary_share(sample.finite) for rule in form.nonlinear],
        )
        if n_thresholds <= MOST_KEPT_THRESHOLDS:
            fit.states.append(State.stacked(visited))
        # The coefficients' limits must outlive remove_data(), so their ends are found now.
        if missing := missing_ends(fit, identity, options.interval):
            add_ends(fit, problem, missing)
    return fit


def solve_ends(fit: Fit, data: SurvivalData, form: Form, names: tuple[str, ...], units: list[Array]) -> None:
    """Find the ends that `missing_ends` named, and keep them in the fit."""
    with _numerical_work(data, names):
        add_ends(fit, FiducialProblem(data, form, names, fit.options.standardize), units)
