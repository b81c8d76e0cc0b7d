"""The shape of one far tail of a contrast, as a table that needs no row of the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from fidsurv._geometry.cones import TOLERANCE
from fidsurv._geometry.region import Region
from fidsurv._inference.draws import Draws
from fidsurv._inference.far.profile import Point, follow
from fidsurv._inference.far.weights import Weights, weigh
from fidsurv._inference.problem import FiducialProblem
from fidsurv._spaces.cox import recession_cone
from fidsurv._types import Array

RULES = ("paper", "mid", "conservative")
# The table starts where this share of the draws lies beyond, well inside the point at which any rule turns to it.
_START_SHARE = 0.08
# Points to each step of the path; between them the log of a tail is straight to 1%.
_SUBDIVISIONS = 8
# What lies past an open end is a rough guess, so entries within e^2 of it are left out.
_UNSURE = 2.0
# The path needs a start strictly inside the walls: a draw on one is moved this share of the way to the middle.
_INWARD = 1e-3


@dataclass(frozen=True, eq=False)
class FarTail:
    """The log of the probability at or above each of some `values` of a contrast, up to a constant.

    Attributes
    ----------
    log_tails
        A row for each of `RULES`: the draws, the two ends pooled, and the upper end alone.
    closed
        Whether the last value is a bound, with nothing beyond it.
    """

    values: Array
    log_tails: Array
    closed: bool


NO_TAIL = FarTail(np.empty(0), np.empty((len(RULES), 0)), False)


def _tabulate(path: list[Point], weights: Weights, closed: bool) -> tuple[Array, Array]:
    """Join the points of a path by cubics, and return values of its first coordinate with the three log tails."""
    t, loss, slope = np.array([(point.z[0], point.loss, point.slope) for point in path]).T
    place = np.arange((len(t) - 1) * _SUBDIVISIONS + 1) / _SUBDIVISIONS
    i = np.minimum(place.astype(np.intp), len(t) - 2)
    u, width, rise = place - i, np.diff(t)[i], np.diff(loss)[i]
    bulge = u * (1 - u) * ((1 - u) * (slope[i] * width - rise) - u * (slope[i + 1] * width - rise))
    values, log_mass, passing, drawn = (np.interp(place, np.arange(len(t)), column) for column in (t, *weights))
    holds = log_mass - (loss[i] - loss[0] + u * rise + bulge)
    density = holds + np.log(passing + 1e-100)
    cells = density[:-1] + np.log(np.diff(values) * special.exprel(np.diff(density)))
    rest = -np.inf if closed else density[-1] - np.log(abs(slope[-1]) + 1e-100)
    beyond = np.logaddexp.accumulate(np.append(cells, rest)[::-1])[::-1]
    shares = np.array([drawn, np.full(len(values), 0.5), np.ones(len(values))])
    log_tails = np.minimum.accumulate(np.logaddexp(beyond, holds + np.log(shares)), axis=1)
    sure = log_tails.min(axis=0) > rest + _UNSURE
    return values[sure], log_tails[:, sure]


class TailFinder:
    """Finds the upper tails of a Cox model's contrasts."""

    def __init__(self, problem: FiducialProblem) -> None:
        self._problem, coordinates = problem, problem.coordinates
        self._events = problem.model.events(problem.risk, coordinates.origin, coordinates.transform)
        self._cone = recession_cone(problem.risk, coordinates)

    def __call__(self, draws: Draws, contrast: Array) -> FarTail:
        """Return the tail of a contrast that is not fixed, or `NO_TAIL` if it has mass at infinity or is not found."""
        coordinates, values = self._problem.coordinates, draws.values(contrast[None])[:, 0]
        length = np.linalg.norm(contrast @ draws.transform)
        unit, finite = contrast @ draws.transform / length, np.flatnonzero(np.isfinite(values))
        if not len(finite) or self._cone.rises_along(unit):
            return NO_TAIL
        # Directions that run off at no cost and leave the contrast alone are taken to their limit.
        face = self._cone.flat_face(unit) if self._cone.dim else self._cone
        axes = np.column_stack([unit, linalg.null_space(np.column_stack([unit, face.span]).T)])
        along = coordinates.walls @ unit
        stops = along > 1 - TOLERANCE**1.5
        stands = (coordinates.walls @ face.interior > -TOLERANCE) & ~stops
        end = float(coordinates.bounds[stops].min(initial=np.inf))
        escape = (coordinates.transform @ face.interior)[None] if face.dim else None
        region = Region(self._events, coordinates.walls[stands], coordinates.bounds[stands], escape)

        chosen = finite[np.argsort(-values[finite])[min(int(_START_SHARE * len(values)), len(finite) - 1)]]
        size = np.maximum(np.linalg.norm(draws.transform, axis=1), 1e-300)
        z = np.linalg.lstsq(draws.transform / size[:, None], (draws.finite[chosen] - draws.origin) / size)[0]
        if (region.bounds - region.walls @ z < _INWARD).any():
            z += _INWARD * (coordinates.inside - z)
        path = follow(region, axes, z @ axes, float(-contrast @ draws.origin / length), end)
        if len(path) < 2:
            return NO_TAIL
        closed = bool(path[-1].z[0] == end)
        t, log_tails = _tabulate(path, weigh(region, axes, path), closed)
        if not (len(t) > 1 and np.isfinite(log_tails).all()):
            return NO_TAIL
        values = contrast @ draws.origin + length * t
        if closed:
            values[-1] = draws.snapped(values[-1:, None], contrast[None])[0, 0]
        return FarTail(values, log_tails, closed)
