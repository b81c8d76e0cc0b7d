"""Algorithm 1 of Cui, Hannig and Edlefsen (2024): redraw each U_k by problem (12), then pick a point by (13)."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from fidsurv._solvers.driver import Solver
from fidsurv._spaces.base import Space, State
from fidsurv._types import Array, Index


class GibbsSampler:
    """Each round is one sweep: a solve per event, and one more for the draw.

    `announce` is told, once and early, how many seconds a sweep takes.
    """

    draws_per_round = 1

    def __init__(self, space: Space, solver: Solver, rng: Generator, announce: Callable[[float], None] | None) -> None:
        self.space = space
        self.solver = solver
        self.rng = rng
        self._announce = announce
        # The sweeps move like a random walk that forgets its past in about 0.4 sweeps per event.
        self.min_warm_up = max(10, 2 * space.region.events.size)

    def start(self, families: Index) -> State:
        """Draw U_k uniformly below q_k at the MLE, or at 0 if there is none."""
        values = self.space.region.events.values(self.space.first_point[None], self.space.region.recession)
        thresholds = values + self.rng.exponential(size=(families.max() + 1, values.shape[1]))
        return State(thresholds[families], np.tile(self.space.first_point, (len(families), 1)))

    def advance(self, state: State) -> tuple[State, State]:
        """Run one sweep; return the next state and the states to draw from."""
        thresholds, z = state.thresholds.copy(), state.z
        began, n_events = time.perf_counter(), thresholds.shape[1]
        for k in range(n_events):
            lowest, z = self.space.lowest(self.solver, State(thresholds, z), k)
            thresholds[:, k] = lowest + self.rng.exponential(size=len(z))
            if self._announce is not None and k == min(9, n_events - 1):
                self._announce((time.perf_counter() - began) / (k + 1) * (n_events + 1))
                self._announce = None
        w = self.rng.standard_normal(z.shape)
        state = State(thresholds, self.space.vertex(self.solver, State(thresholds, z), w).z)
        return state, state

    def adapt(self, history: Array) -> None:
        """Do nothing: the algorithm has no settings."""
