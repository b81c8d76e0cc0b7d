"""Draw from a model's fiducial distribution, and find the ends of each feasible set for the other interval rules."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from fidsurv._inference.distribution import Tails, finite_median
from fidsurv._inference.sample import Sample
from fidsurv._inference.setting import Maximum, Setting
from fidsurv._inference.specification import Form, partial_likelihood
from fidsurv._samplers.diagnostics import median_error
from fidsurv._samplers.driver import MOST_STORED, Plan, run_chains, single_threaded_blas
from fidsurv._samplers.progress import Progress
from fidsurv._solvers.driver import Solver, chunks
from fidsurv._spaces.base import State
from fidsurv._types import Array, Mask, SurvivalData

INTERVALS = ("paper", "mid", "conservative")
_MOST_KEPT_LEVELS = 500_000


@dataclass(frozen=True)
class Options:
    """The checked arguments of `fit`, with the seed turned into `entropy`."""

    n_draws: int
    entropy: int
    method: str
    solver: str
    interval: str
    standardize: bool
    n_chains: int | None
    n_burn: int | None
    n_jobs: int
    progress: bool | str


@dataclass(frozen=True, eq=False)
class Ends:
    """The least and greatest value of a contrast over each draw's feasible set."""

    contrast: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a fit found. It holds no row of the data.

    Attributes
    ----------
    diagnostics
        (coefficients, 4): bulk and tail effective sizes, R-hat, and the estimate's Monte Carlo error.
    separation, free_separation
        As `Setting.separation` gives them, with and without the constraints.
    constant
        The columns that vary within no risk set.
    ends
        Grows as contrasts are asked for.
    states
        Holds the chains' states behind the draws, if they are few enough to keep.
    """

    options: Options
    plan: Plan
    sample: Sample
    diagnostics: Array
    reached: bool
    warm_up: int
    solves: dict[str, int]
    separation: Mask
    free_separation: Mask
    constant: Mask
    maximum: Maximum | None
    llf: float
    nonlinear_shares: list[float]
    ends: list[Ends] = field(default_factory=list)
    states: list[State] = field(default_factory=list, metadata={"saved": False})


def _plan(setting: Setting, options: Options) -> Plan:
    form, region = setting.form, setting.space.region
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
    return Plan(*parts, options.n_burn, options.n_jobs, options.progress)


def _monte_carlo_error(draws: Array, n_chains: int) -> float:
    return np.nan if np.isnan(finite_median(draws)) else median_error(draws.reshape(-1, n_chains))


def fit_model(data: SurvivalData, form: Form, names: tuple[str, ...], options: Options) -> Fit:
    """Sample a model, and gather what its results report."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        setting = Setting(data, form, names, options.standardize)
        plan, space, identity = _plan(setting, options), setting.space, np.eye(len(names))

        visited: list[State] = []
        n_levels = 0

        def record(solver: Solver, state: State, rng: Generator) -> Array:
            nonlocal n_levels
            n_levels += state.levels.size
            if n_levels <= _MOST_KEPT_LEVELS:
                visited.append(state)
            return np.hstack(space.draw(solver, state, rng.standard_normal((len(state.z), setting.coordinates.dim))))

        def collect(records: Array) -> Sample:
            return setting.sample(*np.hsplit(records.reshape(-1, records.shape[2]), 2))

        def watch(records: Array) -> Array:
            return collect(records).values(identity).reshape(*records.shape[:2], -1)

        run = run_chains(space, plan, record, watch)
        sample = collect(run.records)
        draws = sample.values(identity).T
        diagnostics = np.column_stack([run.diagnostics, [_monte_carlo_error(row, plan.n_chains) for row in draws]])
        diagnostics[~sample.estimable] = np.nan
        estimate = np.array([finite_median(row) for row in draws])
        llf = np.nan if np.isnan(estimate).any() else partial_likelihood(data, form, estimate)[0]
        fit = Fit(
            options,
            plan,
            sample,
            diagnostics,
            run.reached,
            run.warm_up,
            run.solves,
            setting.separation(constrained=True),
            setting.separation(constrained=False),
            setting.constant,
            setting.maximum(),
            llf,
            [rule.boundary_share(sample.finite) for rule in form.nonlinear],
        )
        if n_levels <= _MOST_KEPT_LEVELS:
            fit.states.append(State.stacked(visited))
        if missing := missing_ends(fit, identity, options.interval):
            _add_ends(fit, setting, missing)
    return fit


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


def _add_ends(fit: Fit, setting: Setting, units: list[Array]) -> None:
    """Solve on the states of the fit's own draws. Where those were not kept, replay the chains from their seed."""
    space, n_draws, n_events = setting.space, len(fit.sample.finite), setting.space.region.events.size
    contrasts = [sign * unit @ setting.lift for unit in units for sign in (-1, 1)]
    replay = replace(fit.plan, length=n_draws // fit.plan.n_chains)

    def record(solver: Solver, state: State, _: object = None) -> Array:
        return np.column_stack([space.highest(solver, state, contrast) for contrast in contrasts])

    if n_draws * n_events > _MOST_KEPT_LEVELS:
        highest = run_chains(space, replay, record, None).records
    else:
        if not fit.states:
            rows = run_chains(space, replay, lambda _, state, __: np.hstack(state), None).records
            fit.states.append(State(*np.hsplit(rows.reshape(n_draws, -1), [n_events])))
        parts, found = chunks(n_draws, 1, 64 if replay.scs_first or setting.form.local else 1024), []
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
        values = fit.sample.snapped(unit @ setting.shift + highest[:, i] * [-1, 1], np.array([unit, unit]))
        fit.ends.append(Ends(unit, *values.T))


def solve_ends(fit: Fit, data: SurvivalData, form: Form, names: tuple[str, ...], units: list[Array]) -> None:
    """Find the ends that `missing_ends` named, and keep them in the fit."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        _add_ends(fit, Setting(data, form, names, fit.options.standardize), units)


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
