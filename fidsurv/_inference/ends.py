"""The ends of each feasible set, from which the mid and conservative rules take their limits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fidsurv._inference.distribution import Tails
from fidsurv._inference.problem import FiducialProblem
from fidsurv._inference.records import MOST_KEPT_THRESHOLDS, Ends, Fit
from fidsurv._samplers.driver import run_chains
from fidsurv._samplers.progress import Progress
from fidsurv._solvers.driver import Solver, chunks
from fidsurv._spaces.base import State
from fidsurv._types import Array, Mask


def _unit(contrast: Array) -> tuple[Array, float]:
    """Return a contrast whose largest entry is 1, so that its multiples share their solves, and the factor."""
    factor = contrast[np.argmax(np.abs(contrast))]
    return contrast / factor, factor


def _known_ends(fit: Fit, unit: Array) -> Ends | None:
    return next((ends for ends in fit.ends if np.allclose(ends.contrast, unit, rtol=1e-13, atol=0)), None)


def _uses_ends(fit: Fit, contrasts: Array, interval: str) -> Mask:
    # In one dimension a draw is one end or the other, with equal chances: that is the mid rule already.
    needed = interval == "conservative" or (interval == "mid" and fit.sample.transform.shape[1] > 1)
    return needed & (fit.sample.scales(contrasts) > 0) & ~contrasts[:, ~fit.sample.estimable].any(axis=1)


def missing_ends(fit: Fit, contrasts: Array, interval: str) -> list[Array]:
    """Return the contrasts whose ends an interval rule needs, and that have yet to be solved for."""
    units = {(unit := _unit(row)[0]).tobytes(): unit for row in contrasts[_uses_ends(fit, contrasts, interval)]}
    return [unit for unit in units.values() if _known_ends(fit, unit) is None]


def add_ends(fit: Fit, problem: FiducialProblem, units: list[Array]) -> None:
    """Solve on the states of the fit's own draws. Where those were not kept, replay the chains from their seed."""
    space, n_draws, n_events = problem.space, len(fit.sample.finite), problem.space.region.events.size
    contrasts = [sign * unit @ problem.lift for unit in units for sign in (-1, 1)]
    replay = replace(fit.schedule, length=n_draws // fit.schedule.n_chains)

    def record(solver: Solver, state: State, _: object = None) -> Array:
        return np.column_stack([space.highest(solver, state, contrast) for contrast in contrasts])

    if n_draws * n_events > MOST_KEPT_THRESHOLDS:
        highest = run_chains(space, replay, record, None).records
    else:
        if not fit.states:
            rows = run_chains(space, replay, lambda _, state, __: np.hstack(state), None).records
            fit.states.append(State(*np.hsplit(rows.reshape(n_draws, -1), [n_events])))
        parts, found = chunks(n_draws, 1, 64 if replay.scs_first or problem.form.local else 1024), []
        with (
            Progress(replay.progress) as progress,
            Solver(replay.scs_first, replay.n_jobs, progress.show_if_due) as solver,
        ):
            for part in parts:
                found.append(record(solver, State(*(values[part] for values in fit.states[0]))))
                progress.step(len(parts) - len(found))
        highest = np.vstack(found)
    highest = highest.reshape(n_draws, len(units), 2)
    for i, unit in enumerate(units):
        values = fit.sample.snapped(unit @ problem.shift + highest[:, i] * [-1, 1], np.array([unit, unit]))
        fit.ends.append(Ends(unit, *values.T))


def tails(fit: Fit, contrasts: Array, interval: str) -> Tails:
    """Return the draws behind the limits of some contrasts, whose ends are known if the rule needs them."""
    low = fit.sample.of(contrasts)
    high, uses_ends = low.copy(), _uses_ends(fit, contrasts, interval)
    for i in np.flatnonzero(uses_ends):
        unit, factor = _unit(contrasts[i])
        ends = _known_ends(fit, unit)
        assert ends is not None
        low[:, i], high[:, i] = np.sort([factor * ends.low, factor * ends.high], axis=0)
    if interval == "mid" and uses_ends.any():
        low = high = np.vstack([low, high])
    return Tails(low, high)
