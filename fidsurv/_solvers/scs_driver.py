"""Run SCS, and polish its answers until an active set can be read from them."""

from __future__ import annotations

import threading

import numpy as np
import scs
from scipy import sparse

from fidsurv._solvers import newton
from fidsurv._solvers.conic import ConeProgram
from fidsurv._solvers.interrupts import interrupted
from fidsurv._solvers.problems import Problems, Solution
from fidsurv._types import Array, Index

# Tolerance and iteration limit of each attempt. Polishing a rough answer is far cheaper than asking SCS for more.
_ATTEMPTS = ((1e-3, 400), (1e-6, 20_000))
_POLISH_STEPS = 16  # From near the answer Newton's method needs fewer.
_KEPT_ENTRIES = 20_000  # Larger factorisations, one for each chain, would fill the memory.


def _same(first: sparse.csc_array, second: sparse.csc_array) -> bool:
    # By content: whether two equal matrices are one object depends on the timing of threads.
    parts = ((getattr(first, name), getattr(second, name)) for name in ("shape", "indptr", "indices", "data"))
    return all(np.array_equal(*pair) for pair in parts)


def _set_up(program: ConeProgram, tolerance: float, iterations: int) -> scs.SCS | None:
    data = {"A": program.A, "b": program.b, "c": program.c}
    settings = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": iterations, "verbose": False}
    try:
        return scs.SCS(data, program.cone, linear_solver="qdldl", **settings)
    except ValueError as error:
        # SCS reports a factorisation that fails as an allocation error. The next solver then has its turn.
        if "allocation" not in str(error):
            raise
        return None


class ScsRunner:
    """Keeps an SCS object per slot (a chain) while its matrix is the same, for one factorisation and warm starts."""

    def __init__(self, stop: threading.Event) -> None:
        self._stop = stop
        self._kept: dict[int, tuple[sparse.csc_array, scs.SCS]] = {}
        self._has_run = False

    def _stop_if_interrupted(self, status: int | None = None) -> None:
        # Until SCS has run for this fit, its flag may date from an earlier one.
        if self._stop.is_set() or (self._has_run and interrupted(status)):
            self._stop.set()
            raise KeyboardInterrupt

    def run(self, program: ConeProgram, attempt: int, slot: int | None = None) -> tuple[Array, Array] | None:
        """Return SCS's point and multipliers, unpolished, or None if it offers none."""
        matrix, solver = self._kept.get(slot, (None, None)) if slot is not None else (None, None)
        if solver is not None and matrix is not None and _same(matrix, program.A):
            solver.update(b=program.b, c=program.c)
        else:
            # Each call clears SCS's flag, perhaps before the thread that was interrupted has read it.
            self._stop_if_interrupted()
            solver = _set_up(program, *_ATTEMPTS[attempt])
            self._has_run = True
        self._stop_if_interrupted()
        if solver is None:
            return None
        result = solver.solve(warm_start=True)
        status = result["info"]["status_val"]
        self._stop_if_interrupted(status)
        usable = status in (scs.SOLVED, scs.SOLVED_INACCURATE)
        if slot is not None:
            self._kept.pop(slot, None)
            if usable and program.A.nnz <= _KEPT_ENTRIES:
                self._kept[slot] = (program.A, solver)
        return program.read(result["x"], result["y"]) if usable else None

    def solve(self, problems: Problems, slots: Index) -> Solution:
        """Solve each problem, trying a tighter tolerance where the first answer cannot be certified."""
        answer = Solution.unsolved(problems.start, problems.size)
        for attempt in range(len(_ATTEMPTS)):
            todo = np.flatnonzero(~answer.solved).tolist()
            rough = {i: self.run(problems.program(i), attempt, None if attempt else slots[i]) for i in todo}
            if offered := {i: pair for i, pair in rough.items() if pair is not None}:
                index = np.array(list(offered))
                z, multipliers = (np.array(part) for part in zip(*offered.values(), strict=True))
                answer.put(index, newton.primal_dual(problems.take(index), (z, multipliers), _POLISH_STEPS))
        return answer
