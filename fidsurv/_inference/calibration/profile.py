"""The signed root of the likelihood ratio, along the one coordinate that a contrast fixes."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.optimize import linprog

from fidsurv._exceptions import SolverError
from fidsurv._inference.calibration.likelihood import NestedLikelihood
from fidsurv._inference.confidence import LOWER, UPPER
from fidsurv._spaces.cox import recession_cone
from fidsurv._types import Array

# The profile is traced out to this root, a normal tail of 1e-15, and carried on in a straight line.
_FURTHEST_ROOT = 8.0
# An interval is halved while a straight line errs by more than this at its middle, so it then errs by a quarter of it.
# That is under a fiftieth of the simulations' error.
_STRAIGHT = 0.003
# Doublings of a step, or halvings of an interval: enough to cross the range of double precision.
_MOST_ROUNDS = 52


class Profile:
    """Null fits at many values of the last coordinate. The root falls as the value rises, and is 0 at the top.

    Attributes
    ----------
    ends
        The least and greatest value that the constraints allow.
    """

    def __init__(self, model: NestedLikelihood) -> None:
        self._model, self.ends = model, self._ends(model)
        start = self._start(np.zeros(model.dim), model.dim)
        self._least_loss, top = model.fit(start, model.dim)
        self._top = float(top[-1])
        self._fits: dict[float, tuple[float, Array]] = {self._top: (0.0, top)}
        self.fit(float(np.clip(model.target[0], *self.ends)), start)
        cone, axis = recession_cone(model.risk, model.coordinates), np.eye(model.dim)[-1]
        for side in (LOWER, UPPER):
            self._extend(side, cone.rises_along(side * axis))
        for low, high in pairwise(sorted(self._fits)):
            self._refine(low, high, _MOST_ROUNDS)

    @staticmethod
    def _ends(model: NestedLikelihood) -> tuple[float, float]:
        walls, bounds, axis = model.coordinates.walls, model.coordinates.bounds, np.eye(model.dim)[-1]
        if not len(walls):
            return -np.inf, np.inf
        low, high = (linprog(-side * axis, walls, bounds, bounds=(None, None)) for side in (LOWER, UPPER))
        return low.x[-1] if low.success else -np.inf, high.x[-1] if high.success else np.inf

    def _start(self, point: Array, n_free: int) -> Array:
        if (start := self._model.allowed(point, n_free)) is None:
            raise SolverError(
                "The constraints leave too thin a region for the calibrated interval, as they do on columns that "
                "are all but collinear. Remove one of those columns, or use interval='mid'."
            )
        return start

    def fit(self, value: float, near: Array) -> tuple[float, Array]:
        """Return the root and the null fit at a value, starting from a point near it."""
        if value not in self._fits:
            n_free = self._model.n_free
            loss, z = self._model.fit(self._start(np.append(near[:-1], value), n_free), n_free)
            self._fits[value] = np.sign(self._top - value) * np.sqrt(2 * max(loss - self._least_loss, 0)), z
        return self._fits[value]

    def _extend(self, side: int, is_open: bool) -> None:
        value, step = side * max(side * value for value in self._fits), 1.0
        root, z = self._fits[value]
        if is_open:
            # The likelihood rises for ever on this side, so the root stays at 0.
            self._fits |= {value: (0.0, z), value + side: (0.0, z), self._top: (0.0, self._fits[self._top][1])}
            return
        for _ in range(_MOST_ROUNDS):
            value, step = float(np.clip(value + side * step, *self.ends)), 2 * step
            root, z = self.fit(value, z)
            if abs(root) > _FURTHEST_ROOT or value in self.ends:
                break

    def _refine(self, low: float, high: float, rounds: int) -> None:
        (above, left), (below, right) = self._fits[low], self._fits[high]
        if not rounds or above - below < _STRAIGHT:
            return
        root = self.fit(middle := (low + high) / 2, (left + right) / 2)[0]
        nearest = min(abs(above), abs(below))
        # The second test keeps an S-shaped stretch from passing for a straight one.
        if abs(root - (above + below) / 2) > _STRAIGHT * max(1, nearest**2 / 4) or above - below > 1 + nearest:
            self._refine(low, middle, rounds - 1)
            self._refine(middle, high, rounds - 1)

    def table(self) -> tuple[Array, Array]:
        """Return the values, in order, and their roots."""
        values = sorted(self._fits)
        return np.array(values), np.minimum.accumulate([self._fits[value][0] for value in values])

    def at_root(self, root: float) -> tuple[float, Array]:
        """Return the root nearest to this one that the profile reaches, and the null fit there."""
        values, roots = self.table()
        value = float(np.interp(-root, -roots, values)) if root else self._top
        nearest = values[np.argmin(np.abs(values - value))]
        return self.fit(value, self._fits[nearest][1])
