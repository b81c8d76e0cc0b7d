"""The samplers' interface to the compiled kernel. What it cannot certify goes to the space and its Python solvers."""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import NamedTuple, TypeGuard

import numpy as np
from numpy.random import Generator

from fidsurv._exceptions import SlowFitWarning, warn
from fidsurv._geometry.cones import TOLERANCE, Cone
from fidsurv._geometry.coordinates import left_inverse
from fidsurv._geometry.events import CoxEvents, Events
from fidsurv._geometry.region import Region
from fidsurv._kernel.base import Proposal, Rounds
from fidsurv._kernel.layout import FlatDesign, design_of, lay_out
from fidsurv._solvers.driver import Solver
from fidsurv._spaces.base import LimitPoints, Space, State
from fidsurv._spaces.cox import CoxSpace
from fidsurv._types import Array, Index, Mask

try:
    from fidsurv._native import chains as native
except ImportError:
    native = None  # type: ignore[assignment]

# Work is counted from the sizes of the arrays, in units of about a nanosecond. One call does about this much: enough
# to hide its set-up, and little enough that Ctrl-C and the progress bar answer at once.
CALL_WORK = 5e7


@cache
def say_why_slow() -> None:
    warn(
        "fidsurv was installed without its compiled kernel, so draws and simulated tests take 3 to 15 times as long. "
        "Their distribution is the same. Install a wheel, or a C compiler and then fidsurv again; solver='numpy' "
        "silences this.",
        SlowFitWarning,
    )


def is_compilable(events: Events) -> TypeGuard[CoxEvents]:
    """Tell whether some events are of the kind that the compiled kernel is written for."""
    return isinstance(events, CoxEvents) and events.risk.basis is None


def can_compile(events: Events) -> bool:
    """Tell whether the compiled kernel serves some events. If it would but was not built, say so, once."""
    if not is_compilable(events):
        return False
    if native is None:
        say_why_slow()
    return native is not None


def _slices(count: int, work: float, n_jobs: int = 1) -> list[slice]:
    """Split some items into equal calls, as many for each thread. No answer depends on the others in its call."""
    calls = min(count, n_jobs * math.ceil(count * work / CALL_WORK / n_jobs))
    return [slice(i * count // calls, (i + 1) * count // calls) for i in range(calls)]


def _move_work(design: FlatDesign) -> float:
    dim, n_entries = design.columns.shape
    return 300 + n_entries * (3 + 0.6 * dim) + 15 * dim**2


def scores(events: Events, z: Array, recession: Array) -> Array:
    """Return the score at each z, in the limit along its recession direction, which is given as coefficients.

    With NumPy's scores in their place, a compiled fit takes 1.3 to 2.2 times as long.
    """
    assert isinstance(events, CoxEvents)
    design = design_of(Region(events, np.empty((0, events.dim)), np.empty(0)), lay_out(events.risk))
    z, direction = np.ascontiguousarray(z), recession @ left_inverse(events.transform).T
    return np.vstack([native.scores(design, z[part], direction[part]) for part in _slices(len(z), _move_work(design))])


class CompiledSpace:
    """A Cox space whose `draw` and `highest` are compiled.

    It counts the work of a move, of a solve, and of turning a state into a draw or into every coefficient's ends.
    """

    def __init__(self, space: Space) -> None:
        assert isinstance(space, CoxSpace) and isinstance(space.region.events, CoxEvents)
        self.space, dim = space, space.region.dim
        self._layout = lay_out(space.region.events.risk)
        self._scale = float(np.linalg.norm(space.spread) / np.sqrt(dim)) if dim else 1.0
        self.design = design_of(space.region, self._layout, self._scale)
        self._flat_faces: dict[bytes, Cone | None] = {}
        self.move_work = _move_work(self.design)
        self.solve_work = (8 + space.coordinates.dim) * self.move_work
        self.draw_work = self.solve_work * bool(space.cone.dim)
        self.ends_work = self.solve_work * 2 * space.coordinates.dim

    @cached_property
    def _unreduced(self) -> FlatDesign:
        linear_rows, bounds = self.space.coordinates.linear_rows, self.space.coordinates.bounds
        return design_of(Region(self.space._unreduced, linear_rows, bounds), self._layout, self._scale)

    def _maximise(self, solver: Solver, state: State, objective: Array, *faces: Array) -> tuple[Array, Mask]:
        """Solve the chain's own problems or, given directions and their faces, problems in the full coordinates."""
        design, z = self._unreduced if faces else self.design, np.array(state.z, order="C")
        thresholds, objective, *reductions = map(np.ascontiguousarray, (state.thresholds, objective, *faces))
        inward = np.ascontiguousarray(self.space.cone.interior)

        def solve(part: slice) -> Mask:
            reduction = (reductions[0][part], reductions[1][part], inward, TOLERANCE) if faces else None
            return native.maximise(design, thresholds[part], z[part], objective[part], reduction)

        parts = _slices(len(z), self.solve_work, solver.n_jobs)
        solved = np.concatenate([np.empty(0, dtype=bool), *solver.map(solve, parts)])
        solver.count("compiled", int(solved.sum()))
        return z, solved

    def _on_faces(self, solver: Solver, state: State, objective: Array, direction: Array, face: Array) -> Array:
        z, solved = self._maximise(solver, state, objective, direction, face)
        if (left := np.flatnonzero(~solved)).size:
            parts = state.take(left), objective[left], direction[left], face[left]
            z[left] = self.space.on_faces(solver, *parts)
        return z

    def _project(self, w: Array) -> tuple[Array, Array, Array]:
        """Return each w's unit direction in the cone, the projector on its face, and the rest of w."""
        cone = self.space.cone
        face, solved = native.project(np.ascontiguousarray(cone.rows), w @ cone.span, TOLERANCE)
        face = cone.span @ face @ cone.span.T
        within = np.einsum("bij,bj->bi", face, w)
        length = np.linalg.norm(within, axis=1, keepdims=True)
        direction = within / np.where(length > 0, length, 1)
        if not solved.all():
            direction[~solved], face[~solved] = cone.project(w[~solved])
        return direction, face, w - np.einsum("bij,bj->bi", face, w)

    def draw(self, solver: Solver, state: State, w: Array) -> LimitPoints:
        """Do as `CoxSpace.draw` does. Without separation the thresholds are not read."""
        space, transform = self.space, self.space.coordinates.transform
        z, direction = state.z @ space._axes.T, np.zeros_like(w)
        if space.cone.dim:
            direction, face, objective = self._project(w)
            rest = np.flatnonzero(np.trace(face, axis1=1, axis2=2) < space.cone.dim - 0.5)
            parts = objective[rest], direction[rest], face[rest]
            z[rest] = self._on_faces(solver, State(state.thresholds[rest], z[rest]), *parts)
        return LimitPoints(space.coordinates.origin + z @ transform.T, direction @ transform.T)

    def _flat_face(self, c: Array) -> Cone | None:
        """Return the face of the cone on which c'd = 0, or None if the cone rises along c. Every batch asks again."""
        cone, key = self.space.cone, c.tobytes()
        if key not in self._flat_faces:
            self._flat_faces[key] = None if cone.rises_along(c) else cone.flat_face(c) if cone.dim else cone
        return self._flat_faces[key]

    def highest(self, solver: Solver, state: State, contrast: Array) -> Array:
        """Do as `CoxSpace.highest` does."""
        space = self.space
        count = len(state.z)
        c = contrast @ self.space.coordinates.transform
        face, unit = self._flat_face(c), c / np.linalg.norm(c)
        if face is None:
            return np.full(count, np.inf)
        if face.dim == space.cone.dim:
            objective = np.tile(unit @ space._axes, (count, 1))
            z, solved = self._maximise(solver, state, objective)
            if (left := np.flatnonzero(~solved)).size:
                z[left] = space.vertex(solver, state.take(left), objective[left]).z
            z = z @ space._axes.T
        else:
            parts = (np.repeat(part[None], count, axis=0) for part in (unit, face.interior, face.span @ face.span.T))
            z = self._on_faces(solver, State(state.thresholds, state.z @ space._axes.T), *parts)
        return contrast @ space.coordinates.origin + z @ c


class Thinning(NamedTuple):
    """Each solve is followed by `n_kept` runs of `moves` moves. At every `solves`-th solve, each run gives a state."""

    solves: int
    n_kept: int
    moves: int


class CompiledKernel:
    """Each chain has its own random stream, so neither threads nor the lengths of the calls change a number.

    A round is ``thinning.solves`` solves. Only its last state has thresholds, unless `with_thresholds` is set.
    """

    def __init__(self, compiled: CompiledSpace, solver: Solver, streams: list[Generator], thinning: Thinning) -> None:
        self.compiled = compiled
        self.solver = solver
        self.streams = streams
        self.thinning = thinning
        self.with_thresholds = False

    @property
    def round_work(self) -> float:
        """The work of one round of one chain."""
        solves, n_kept, moves = self.thinning
        return solves * (self.compiled.solve_work + n_kept * (moves + self.with_thresholds) * self.compiled.move_work)

    def advance(self, state: State, proposal: Proposal, rounds: int) -> Rounds:
        """Run some rounds of each chain."""
        thresholds, z = np.array(state.thresholds, order="C"), np.array(state.z, order="C")
        kept_z = np.empty((len(z), rounds * self.thinning.n_kept, z.shape[1]))
        kept_e = np.empty((len(z), kept_z.shape[1] if self.with_thresholds else rounds, thresholds.shape[1]))
        centre, root = np.ascontiguousarray(proposal.centre), np.ascontiguousarray(proposal.root)
        tuning = centre, root, np.ascontiguousarray(np.linalg.inv(root)), proposal.freedom, proposal.stride

        def run(i: int) -> tuple[int, int, int]:
            chain = self.streams[i], thresholds[i], z[i], kept_z[i], kept_e[i]
            return native.advance(self.compiled.design, tuning, self.thinning, *chain, self._rescue)

        solved, tried, accepted = np.sum(self.solver.map(run, range(len(z))), axis=0)
        self.solver.count("compiled", solved)
        visited = State(*(part.swapaxes(0, 1).reshape(-1, part.shape[2]) for part in (kept_e, kept_z)))
        return Rounds(State(thresholds, z), visited, accepted / tried if tried else 1.0)

    def _rescue(self, thresholds: Array, z: Array, w: Array) -> tuple[Array, Index, Array]:
        """Solve one problem in Python. Return the point, its active constraints, and their l_k |g_k|."""
        space = self.compiled.space
        # This may be one of the solver's own threads, which must not wait for the others.
        with Solver(scs_first=False) as helper:
            answer = space.vertex(helper, State(thresholds[None], z[None]), w[None])
        for name, solved in helper.counts.items():
            self.solver.count(name, solved)
        active = np.flatnonzero(answer.active[0])
        gradient_norm = np.linalg.norm(space.region.expand(answer.z, active[None]).gradient[0], axis=1)
        return answer.z[0], active, answer.multipliers[0, active] * gradient_norm
