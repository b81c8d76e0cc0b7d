"""Ask the samplers for draws, and for the ends of contrasts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fidsurv._exceptions import SamplingWarning, warn
from fidsurv._inference.distribution import finite_median
from fidsurv._inference.draws import Draws
from fidsurv._inference.fit import FitOptions, SamplingReport
from fidsurv._inference.intervals import chosen_interval
from fidsurv._inference.precision import PLAIN_DRAWS, Goal, Pursuit
from fidsurv._inference.problem import FiducialProblem
from fidsurv._kernel.compiled import can_compile
from fidsurv._samplers.diagnostics import N_FAMILIES, diagnose, median_error, tail_size
from fidsurv._samplers.driver import MOST_STORED, ChainSchedule, running
from fidsurv._samplers.progress import Progress
from fidsurv._solvers.driver import Solver, chunks
from fidsurv._spaces.base import State
from fidsurv._spaces.cox import CoxSpace
from fidsurv._types import Array

# A slow sampler keeps up to 4 MB of its states, so that the ends of a new contrast need no new chains.
_MOST_KEPT_THRESHOLDS = 500_000


class Chains(NamedTuple):
    """The draws, their diagnostics by coefficient, how they were made, and a slow sampler's states, if few."""

    draws: Draws
    diagnostics: Array
    report: SamplingReport
    states: State | None


def _schedule(problem: FiducialProblem, options: FitOptions) -> ChainSchedule:
    model, region = problem.model, problem.space.region
    if model.local and (options.method == "kkt" or options.solver == "scs"):
        asked = "method='kkt'" if options.method == "kkt" else "solver='scs'"
        raise ValueError(
            f"{asked} needs convex problems, which a callable link or a nonlinear constraint does not give. "
            "Leave method and solver at 'auto', for the Gibbs sampler with a local solver."
        )
    method = "gibbs" if model.local else "kkt" if options.method in ("auto", "exact") else options.method
    scs_first = options.solver == "scs"
    compiled = method == "kkt" and options.solver == "auto" and isinstance(problem.space, CoxSpace)
    compiled, n_draws = compiled and can_compile(region.events), options.n_draws or PLAIN_DRAWS
    # More chains share Python's overhead, but each needs its own warm-up.
    if model.local or compiled:
        most = N_FAMILIES
    elif method == "gibbs":
        most = 8 if scs_first else 64
    else:
        most = 32 if scs_first else int(np.clip(300_000 // region.cost, 32, max(128, min(n_draws // 100, 512))))
    n_chains = options.n_chains or N_FAMILIES * max(1, min(most, n_draws // 8) // N_FAMILIES)
    if n_chains * region.events.size > MOST_STORED:
        raise ValueError(
            f"{n_chains:,} chains times {region.events.size:,} events pass the limit of {MOST_STORED:,} numbers. "
            "Lower n_chains; with this many events, plain PHReg is accurate too."
        )
    parts = n_draws, options.entropy, method, scs_first, n_chains
    return ChainSchedule(*parts, options.n_burn, options.n_jobs, options.progress, compiled)


def _slow(schedule: ChainSchedule) -> bool:
    return schedule.method == "gibbs" or schedule.scs_first


def sample(problem: FiducialProblem, options: FitOptions) -> Chains:
    """Draw from the fiducial distribution, until the draws are as precise as the options ask."""
    schedule, identity = _schedule(problem, options), np.eye(len(problem.names))
    interval = chosen_interval(options, problem)
    give_limits = interval == "paper" or (interval == "mid" and problem.coordinates.dim <= 1)
    goal = Goal.of_draws(options.n_draws, schedule.compiled, _slow(schedule), give_limits)
    points, visited, n_thresholds = [], list[State](), 0
    with running(problem.space, schedule) as run:
        pursuit = Pursuit(goal, schedule.n_chains, run.work, 2 * len(identity))
        while more := pursuit.more:
            for state in run.chains.extend(more):
                points.append(run.draw(state, problem.coordinates.dim))
                n_thresholds += state.thresholds.size
                visited = [*visited, state] if _slow(schedule) and n_thresholds <= _MOST_KEPT_THRESHOLDS else []
            draws = problem.draws(*map(np.vstack, zip(*points, strict=True)))
            columns = np.ascontiguousarray(draws.values(identity).T).reshape(len(identity), -1, schedule.n_chains)
            found = np.array([diagnose(column) for column in columns])
            pursuit.judge(columns[..., None], columns[..., None], found[:, :2].min(axis=1), found[:, 2].max())
    errors = [np.nan if np.isnan(finite_median(column.ravel())) else median_error(column) for column in columns]
    diagnostics = np.where(problem.parameters.estimable[:, None], np.column_stack([found, errors]), np.nan)
    solves = {name: count for name, count in run.solver.counts.items() if count}
    how = schedule.method, schedule.scs_first, schedule.n_chains, run.chains.warm_up, solves, pursuit.reached
    report = SamplingReport(*how, "compiled" if schedule.compiled else "numpy")
    return Chains(draws, diagnostics, report, State.stacked(visited) if visited else None)


def solve_ends(
    problem: FiducialProblem, options: FitOptions, contrasts: Array, n_draws: int, states: State | None
) -> tuple[list[Array], int]:
    """Return each contrast's least and greatest values, (states, 2), and the number of chains.

    All contrasts see the same states, each as many as its own precision needs. A slow sampler takes the `states` of
    the fit's `n_draws` draws, and runs its chains again only if those are gone.
    """
    schedule = _schedule(problem, options)
    directions = [(-contrast @ problem.lift, contrast @ problem.lift) for contrast in contrasts]
    if not _slow(schedule):
        found = _ends_to_precision(problem, options, schedule, directions, contrasts @ problem.shift)
        return found, schedule.n_chains
    highest = _slow_ends(problem, schedule, [one for pair in directions for one in pair], n_draws, states)
    ends = (contrasts @ problem.shift)[:, None] + highest.reshape(-1, len(contrasts), 2) * [-1, 1]
    return list(ends.swapaxes(0, 1)), schedule.n_chains


def _ends_to_precision(
    problem: FiducialProblem,
    options: FitOptions,
    schedule: ChainSchedule,
    directions: list[tuple[Array, Array]],
    shifts: Array,
) -> list[Array]:
    goal, n_chains = Goal.of_ends(options.n_draws, schedule.compiled), schedule.n_chains
    found, length = [np.empty((0, 2)) for _ in directions], 0
    with running(problem.space, schedule, for_ends=True) as run:
        pursuits = [Pursuit(goal, n_chains, run.work, 2 * len(problem.names)) for _ in directions]
        while unfinished := [i for i, pursuit in enumerate(pursuits) if pursuit.more]:
            parts = {i: [found[i]] for i in unfinished}
            for state in run.chains.extend(min(pursuits[i].target for i in unfinished) - length):
                length += len(state.z) // n_chains
                for i in unfinished:
                    down, up = (run.highest(state, direction) for direction in directions[i])
                    parts[i].append(shifts[i] + np.column_stack([-down, up]))
            for i in unfinished:
                found[i] = np.vstack(parts[i])
                if length >= pursuits[i].target:
                    both = found[i].reshape(1, -1, n_chains, 2)
                    low, high = np.split(both, 2, axis=3) if options.interval == "conservative" else (both, both)
                    pursuits[i].judge(low, high, np.array([min(tail_size(low[0]), tail_size(-high[0]))]))
    if not all(pursuit.reached for pursuit in pursuits):
        warn(
            "Sampling for the mid or conservative limits stopped at its cap, short of the effective size sought. "
            "They are rougher than usual: see monte_carlo_error(), and raise n_draws or n_burn.",
            SamplingWarning,
        )
    return found


def _slow_ends(
    problem: FiducialProblem, schedule: ChainSchedule, directions: list[Array], n_draws: int, states: State | None
) -> Array:
    """Return the supremum along each direction, (states, directions)."""
    space, found = problem.space, []
    if states is None:
        with running(space, schedule, for_ends=True) as run:
            for state in run.chains.extend(max(4, n_draws // schedule.n_chains)):
                found.append(np.column_stack([run.highest(state, direction) for direction in directions]))
        return np.vstack(found)
    parts = chunks(len(states.z), 1, 64 if schedule.scs_first or problem.model.local else 1024)
    with (
        Progress(schedule.progress, "Fiducial ends", "step") as progress,
        Solver(schedule.scs_first, schedule.n_jobs, progress.show_if_due) as solver,
    ):
        for part in parts:
            state = State(states.thresholds[part], states.z[part])
            found.append(np.column_stack([space.highest(solver, state, direction) for direction in directions]))
            progress.step(len(parts) - len(found))
    return np.vstack(found)
