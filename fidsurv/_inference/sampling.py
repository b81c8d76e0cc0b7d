"""Ask the samplers for draws, and for the ends of contrasts."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from fidsurv._inference.distribution import finite_median
from fidsurv._inference.draws import Draws
from fidsurv._inference.fit import FitOptions, SamplingReport
from fidsurv._inference.problem import FiducialProblem
from fidsurv._samplers.diagnostics import median_error
from fidsurv._samplers.driver import MOST_STORED, ChainSchedule, run_chains
from fidsurv._samplers.progress import Progress
from fidsurv._solvers.driver import Solver, chunks
from fidsurv._spaces.base import State
from fidsurv._types import Array

# Up to 4 MB of the chains' states are kept, so that the ends of a new contrast need no new chains.
_MOST_KEPT_THRESHOLDS = 500_000


class Chains(NamedTuple):
    """The draws, their diagnostics by coefficient, how they were made, and their states if those are few."""

    draws: Draws
    diagnostics: Array
    report: SamplingReport
    states: State | None


def _schedule(problem: FiducialProblem, options: FitOptions) -> ChainSchedule:
    options = replace(options, n_draws=options.n_draws or 4000)
    assert options.n_draws is not None
    model, region = problem.model, problem.space.region
    if model.local and (options.method == "kkt" or options.solver == "scs"):
        asked = "method='kkt'" if options.method == "kkt" else "solver='scs'"
        raise ValueError(
            f"{asked} needs convex problems, which a callable link or a nonlinear constraint does not give. "
            "Leave method and solver at 'auto', for the Gibbs sampler with a local solver."
        )
    method = "gibbs" if model.local else "kkt" if options.method in ("auto", "exact") else options.method
    scs_first = not model.local and (options.solver == "scs" or model.scs_first)
    # More chains share Python's overhead, but each needs its own warm-up.
    if model.local:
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


def sample(problem: FiducialProblem, options: FitOptions) -> Chains:
    """Draw from the fiducial distribution."""
    schedule, identity = _schedule(problem, options), np.eye(len(problem.names))
    visited: list[State] = []
    n_thresholds = 0

    def record(solver: Solver, state: State, rng: Generator) -> Array:
        nonlocal n_thresholds
        n_thresholds += state.thresholds.size
        if n_thresholds <= _MOST_KEPT_THRESHOLDS:
            visited.append(state)
        w = rng.standard_normal((len(state.z), problem.coordinates.dim))
        return np.hstack(problem.space.draw(solver, state, w))

    def collect(records: Array) -> Draws:
        return problem.draws(*np.hsplit(records.reshape(-1, records.shape[2]), 2))

    def watch(records: Array) -> Array:
        return collect(records).values(identity).reshape(*records.shape[:2], -1)

    run = run_chains(problem.space, schedule, record, watch)
    columns = np.moveaxis(watch(run.records), 2, 0)
    errors = [np.nan if np.isnan(finite_median(column.ravel())) else median_error(column) for column in columns]
    diagnostics = np.where(problem.parameters.estimable[:, None], np.column_stack([run.diagnostics, errors]), np.nan)
    report = SamplingReport(
        schedule.method, schedule.scs_first, schedule.n_chains, run.warm_up, run.solves, run.reached
    )
    states = State.stacked(visited) if n_thresholds <= _MOST_KEPT_THRESHOLDS else None
    return Chains(collect(run.records), diagnostics, report, states)


def solve_ends(
    problem: FiducialProblem, options: FitOptions, contrasts: Array, n_draws: int, states: State | None
) -> tuple[Array, int]:
    """Return the least and greatest value of each contrast, (states, contrasts, 2), and the number of chains.

    Without `states`, chains are run from the seed for about `n_draws` draws, whatever sampler made the fit.
    """
    schedule, space = _schedule(problem, options), problem.space
    directions = [sign * contrast @ problem.lift for contrast in contrasts for sign in (-1, 1)]
    schedule = replace(schedule, length=max(4, n_draws // schedule.n_chains))

    def record(solver: Solver, state: State, _: object = None) -> Array:
        return np.column_stack([space.highest(solver, state, direction) for direction in directions])

    if n_draws * space.region.events.size > _MOST_KEPT_THRESHOLDS:
        highest = run_chains(space, schedule, record, None).records
    else:
        if states is None:
            rows = run_chains(space, schedule, lambda _, state, __: np.hstack(state), None).records
            states = State(*np.hsplit(rows.reshape(-1, rows.shape[2]), [space.region.events.size]))
        parts, found = chunks(len(states.z), 1, 64 if schedule.scs_first or problem.model.local else 1024), []
        with (
            Progress(schedule.progress) as progress,
            Solver(schedule.scs_first, schedule.n_jobs, progress.show_if_due) as solver,
        ):
            for part in parts:
                found.append(record(solver, State(*(values[part] for values in states))))
                progress.step(len(parts) - len(found))
        highest = np.vstack(found)
    return (contrasts @ problem.shift)[:, None] + highest.reshape(-1, len(contrasts), 2) * [-1, 1], schedule.n_chains
