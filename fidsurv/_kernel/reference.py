"""The kernel in NumPy: solve once, then move the solution with its active set and multipliers held fixed.

In the variables (z, active set S, multipliers l) the other constraints' slacks are independent Exp(1), and z has
density L(z) |G l|^-p |det [[sum l_k H_k, G], [G', 0]]| once the length of l is integrated out. What is held fixed
is each scaled dual l_k |g_k|, which divides the density by the product of the |g_k|: a gradient can shrink by orders of
magnitude along a move, and its multiplier must be free to grow.
"""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from fidsurv._geometry.events import pick
from fidsurv._geometry.region import Region
from fidsurv._kernel.base import Proposal, Rounds
from fidsurv._solvers.driver import Solver
from fidsurv._solvers.problems import Solution
from fidsurv._spaces.base import Space, State
from fidsurv._types import Array, Index, Mask


def log_jacobian(curvature: Array, unit: Array, gradient_norm: Array, used: Mask) -> Array:
    """Return log |det [[H, G], [G', 0]]| / prod |g_k|, for gradients of some `gradient_norm` along `unit` normals.

    Rows of `unit` that are not `used` are padding, and are 0.
    """
    padding = np.eye(used.shape[1]) * ~used[:, None, :]
    matrix = np.block([[curvature, unit.transpose(0, 2, 1)], [unit, padding]])
    return np.linalg.slogdet(matrix)[1] + np.log(gradient_norm).sum(axis=1)


class _Target:
    """The density of z for some chains, given their active sets and multipliers."""

    def __init__(self, region: Region, answer: Solution, root: Array) -> None:
        self.region, dim = region, region.dim
        order = np.argsort(~answer.active, axis=1, kind="stable")[:, :dim]
        self.used = pick(answer.active, order)
        self.which = np.where(self.used, order, order[:, :1])
        self.narrow, self.place = region.narrowed(self.which)
        unit, gradient_norm = self._normals(self.narrow.expand(answer.z, self.place).gradient)
        self.scaled_duals = pick(answer.multipliers, self.which) * gradient_norm * self.used
        self.inactive_linear = ~answer.active[:, region.events.size :]
        # Where more constraints meet than there are dimensions, the multipliers are not a function of (E, w).
        self.regular = answer.active.sum(axis=1) <= dim
        self.face = np.broadcast_to(np.eye(dim), (len(order), dim, dim))
        if not self.inactive_linear.all():
            on_boundary = self.used & (self.which >= region.events.size)
            normals = region.linear_rows[np.maximum(self.which - region.events.size, 0)] * on_boundary[:, :, None]
            self.regular &= np.linalg.matrix_rank(np.nan_to_num(unit), tol=1e-7) == self.used.sum(axis=1)
            self.face = np.eye(dim) - np.linalg.pinv(normals @ root, rcond=1e-12) @ normals @ root

    def _normals(self, gradient: Array) -> tuple[Array, Array]:
        gradient_norm = np.where(self.used, np.sqrt(np.einsum("bkp,bkp->bk", gradient, gradient)), 1)
        return gradient * (self.used / gradient_norm)[:, :, None], gradient_norm

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """Return the log density and the f_k."""
        values, n_events = self.region.values(z), self.region.events.size
        _, gradient, curvature = self.narrow.expand(z, self.place)
        unit, gradient_norm = self._normals(gradient)
        length = np.linalg.norm((self.scaled_duals[:, None, :] @ unit)[:, 0], axis=1)
        density = log_jacobian(curvature(self.scaled_duals / gradient_norm), unit, gradient_norm, self.used)
        density -= z.shape[1] * np.log(length) + values[:, :n_events].sum(axis=1)
        allowed = np.isfinite(density) & ~(self.inactive_linear & (values[:, n_events:] > 0)).any(axis=1)
        return np.where(allowed, density, -np.inf), values[:, :n_events]


class NumpyKernel:
    """Each round solves once per chain and yields two draws: the solution, and a point among the moves from it."""

    def __init__(self, space: Space, solver: Solver, rng: Generator) -> None:
        self.space = space
        self.solver = solver
        self.rng = rng
        # Moves are refused more often as dimensions are added. These cost about as much as the solve.
        self._moves = 2 + space.region.dim // 4

    def advance(self, state: State, proposal: Proposal, rounds: int) -> Rounds:
        """Run some rounds of each chain."""
        done = [self._round(state, proposal)]
        while len(done) < rounds:
            done.append(self._round(done[-1].state, proposal))
        acceptance = float(np.mean([one.acceptance for one in done]))
        return Rounds(done[-1].state, State.stacked([one.visited for one in done]), acceptance)

    def _round(self, state: State, proposal: Proposal) -> Rounds:
        answer = self.space.vertex(self.solver, state, self.rng.standard_normal(state.z.shape))
        middle, end = (State(np.empty_like(state.thresholds), np.empty_like(state.z)) for _ in range(2))
        entropy = int(self.rng.integers(2**63))

        def move(index: Index) -> float:
            rng = np.random.default_rng([entropy, index[0]])
            visited, accepted = self._walk(rng, proposal, answer.take(index), state.thresholds[index])
            for whole, part in zip((middle, end), visited, strict=True):
                whole.thresholds[index], whole.z[index] = part
            return accepted

        acceptance = sum(self.solver.map_chunks(move, len(state.z), self.space.region.cost)) / len(state.z)
        return Rounds(end, State.stacked([State(state.thresholds, answer.z), middle]), acceptance)

    def _walk(
        self, rng: Generator, proposal: Proposal, answer: Solution, thresholds: Array
    ) -> tuple[list[State], float]:
        """Make two runs of Metropolis-Hastings moves. Return the state after each, and the short moves accepted."""
        centre, root, freedom, stride = proposal
        target, z = _Target(self.space.region, answer, root), answer.z
        density, values = target(z)
        movable, rank = target.regular & np.isfinite(density), np.trace(target.face, axis1=1, axis2=2).round()
        u = (target.face @ np.linalg.solve(root, (z - centre).T).T[:, :, None])[:, :, 0]
        tight, moved = answer.active[:, : thresholds.shape[1]] | ~np.isfinite(values), np.zeros(len(z), dtype=bool)
        visited, short = [], []

        def weight(log_density: Array, point: Array) -> Array:
            return log_density + (freedom + rank) / 2 * np.log1p((point**2).sum(axis=1) / freedom)

        for number in range(2 * self._moves):
            noise = (target.face @ rng.standard_normal((*z.shape, 1)))[:, :, 0]
            if number % 2:
                # A Crank-Nicolson step (Cotter and others, 2013) given the t's latent variance. It preserves the t.
                variance = (freedom + (u**2).sum(axis=1)) / rng.chisquare(freedom + rank)
                new_u = np.sqrt(1 - stride**2) * u + stride * np.sqrt(variance)[:, None] * noise
            else:
                new_u = np.sqrt(freedom / rng.chisquare(freedom, (len(z), 1))) * noise
            new_z = z + (new_u - u) @ root.T
            new_density, new_values = target(new_z)
            accept = movable & (rng.exponential(size=len(z)) > weight(density, u) - weight(new_density, new_u))
            z = np.where(accept[:, None], new_z, z)
            u = np.where(accept[:, None], new_u, u)
            values = np.where(accept[:, None], new_values, values)
            density, moved = np.where(accept, new_density, density), moved | accept
            if number % 2:
                short.append(np.sum(accept | ~movable))
            if (number + 1) % self._moves == 0:
                slack = rng.exponential(size=thresholds.shape)
                visited.append(State(np.where(tight, np.where(moved[:, None], values, thresholds), values + slack), z))
        return visited, float(np.mean(short))
