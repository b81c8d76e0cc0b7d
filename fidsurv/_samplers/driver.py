"""Run chains in lock-step: warm up, then draw until the effective size is reached."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator
from threadpoolctl import ThreadpoolController

from fidsurv._exceptions import SlowFitWarning, warn
from fidsurv._kernel.reference import NumpyKernel
from fidsurv._samplers.diagnostics import Diagnostics, chain_families, diagnose, normal_scores
from fidsurv._samplers.gibbs import GibbsSampler
from fidsurv._samplers.independent import IndependentSampler
from fidsurv._samplers.kkt import KktSampler
from fidsurv._samplers.progress import Progress
from fidsurv._solvers.driver import Solver
from fidsurv._spaces.base import Space, State
from fidsurv._types import Array, Index

# A chain that needs more than this many times the draws asked for is stuck, and the user should hear of it.
CAP_FACTOR = 25
# Numbers in one array: 400 MB.
MOST_STORED = 50_000_000
# The usual limit for rank-based R-hat, and the one at which ArviZ warns.
R_HAT_LIMIT = 1.01
# Rounds in which a correlation of 0.98 falls to 2%. R-hat reports a slower chain.
_MOST_WARM_UP = 200


class Sampler(Protocol):
    """A Markov chain on the thresholds E, run for many chains at once."""

    least_warm_up: int
    draws_per_round: int

    def start(self, families: Index) -> State:
        """Return a start for each chain; chains of one family share theirs."""

    def advance(self, state: State) -> tuple[State, list[State]]:
        """Run one round; return the next state and the states to draw from."""

    def adapt(self, history: Array) -> None:
        """Tune on the warm-up's points (rounds, chains, dim)."""


@dataclass(frozen=True)
class ChainSchedule:
    """How to sample, with every choice made. `entropy` seeds the whole run; `length` fixes the draws per chain."""

    n_draws: int
    entropy: int
    method: str
    scs_first: bool
    n_chains: int
    n_burn: int | None
    n_jobs: int
    progress: bool | str
    length: int | None = None


class Run(NamedTuple):
    """What was recorded (iterations, chains, columns), its diagnostics, and how it went."""

    records: Array
    diagnostics: list[Diagnostics]
    reached: bool
    warm_up: int
    solves: dict[str, int]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


_blas_lock = threading.Lock()
_blas_limits: list = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread: the matrices are small, and more threads would fight `n_jobs` and change rounding."""
    # Fits on several threads overlap, and only the first of them sees the setting to restore.
    with _blas_lock:
        _blas_limits.append(None if _blas_limits else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            if (limit := _blas_limits.pop()) is not None:
                limit.restore_original_limits()


def _make_sampler(space: Space, solver: Solver, rng: Generator, schedule: ChainSchedule) -> Sampler:
    if not space.region.dim:
        return IndependentSampler(space, rng)
    if schedule.method == "kkt":
        return KktSampler(space, NumpyKernel(space, solver, rng), rng)

    def announce(sweep_seconds: float) -> None:
        draws = schedule.n_draws * np.clip(0.1 * space.region.events.size, 1, CAP_FACTOR)
        seconds = sweep_seconds * (
            draws / schedule.n_chains + (sampler.least_warm_up if schedule.n_burn is None else schedule.n_burn)
        )
        if seconds > 60:
            duration = f"{seconds / 3600:.1f} hours" if seconds > 7200 else f"{math.ceil(seconds / 60)} minutes"
            warn(
                f"The Gibbs sampler will take roughly {duration}. A smaller n_draws shortens it, and where it applies, "
                "method='kkt' draws from the same distribution far faster.",
                SlowFitWarning,
            )

    sampler = GibbsSampler(space, solver, rng, announce)
    return sampler


def _rounds_to_forget(history: Array) -> int:
    """Return the rounds after which a start's correlation, judged from the latest rounds, is under 2%."""
    recent = history[len(history) // 2 - 1 :]
    worst = 0.0
    for column in np.moveaxis(recent, 2, 0):
        scores = normal_scores(column)
        if scores.any():
            worst = max(worst, float((scores[1:] * scores[:-1]).mean() / (scores**2).mean()))
    return min(_MOST_WARM_UP, math.ceil(math.log(0.02) / math.log(np.clip(worst, 0.01, 0.99))) + 1)


def _warm_up(
    space: Space, sampler: Sampler, schedule: ChainSchedule, progress: Progress, later: int
) -> tuple[State, int]:
    state, history = sampler.start(chain_families(schedule.n_chains)), list[Array]()
    needed = sampler.least_warm_up if schedule.n_burn is None or not sampler.least_warm_up else schedule.n_burn
    while len(history) < needed:
        state, _ = sampler.advance(state)
        history.append(state.z)
        if len(history) > 1:
            sampler.adapt(np.array(history))
            if schedule.n_burn is None and len(history) == needed:
                needed = max(needed, _rounds_to_forget(np.array(history) @ np.linalg.inv(space.spread).T))
        progress.step(needed - len(history) + later)
    return state, len(history)


def run_chains(
    space: Space,
    schedule: ChainSchedule,
    record: Callable[[Solver, State, Generator], Array],
    watch: Callable[[Array], Array] | None,
) -> Run:
    """Sample until each column of ``watch(records)`` has an effective size of ``n_draws / 4``, or the cap.

    `record` maps a batch of states to a row of numbers each. Without `watch`, the run has the schedule's length.
    """
    rng, draw_rng = np.random.default_rng(schedule.entropy).spawn(2)
    with (
        Progress(schedule.progress) as progress,
        Solver(schedule.scs_first, schedule.n_jobs, progress.show_if_due) as solver,
    ):
        sampler = _make_sampler(space, solver, rng, schedule)
        per_round = sampler.draws_per_round * schedule.n_chains
        # Autocorrelation cannot be judged from a chain of one or two draws.
        rounds = max(math.ceil(schedule.n_draws / per_round), math.ceil(4 / sampler.draws_per_round))
        if schedule.length is not None:
            rounds = schedule.length // sampler.draws_per_round
        state, warm_up = _warm_up(space, sampler, schedule, progress, rounds)
        kept: list[Array] = []
        done, most = 0, rounds * CAP_FACTOR
        batch = 0 if schedule.scs_first else min(512, 500_000 // space.region.events.size)
        while True:
            waiting: list[State] = []
            while done < rounds:
                state, visited = sampler.advance(state)
                waiting, done = waiting + visited, done + 1
                # Recording may need solves of its own, which cost less in a larger batch.
                if done == rounds or len(waiting) * schedule.n_chains >= batch:
                    rows = record(solver, State.stacked(waiting), draw_rng)
                    kept.append(rows.reshape(len(waiting), schedule.n_chains, -1))
                    waiting = []
                progress.step(rounds - done)
            records = np.concatenate(kept)
            if watch is None:
                return Run(records, [], True, warm_up, dict(solver.counts))
            diagnostics = [diagnose(column) for column in np.moveaxis(watch(records), 2, 0)]
            shortfall = schedule.n_draws / 4 / min(min(d.ess_bulk, d.ess_tail) for d in diagnostics)
            # Chance alone gives R-hat^2 - 1 about 4 / ESS, so a small run is held to a looser limit.
            settled = max(d.r_hat for d in diagnostics) <= max(R_HAT_LIMIT, math.sqrt(1 + 80 / schedule.n_draws))
            most = min(most, max(rounds, 2 * MOST_STORED * done // records.size))
            if (shortfall <= 1 and settled) or rounds >= most:
                return Run(records, diagnostics, shortfall <= 1 and settled, warm_up, dict(solver.counts))
            rounds = min(most, math.ceil(rounds * np.clip(1.05 * shortfall, 1.1 if settled else 1.3, 3)))
