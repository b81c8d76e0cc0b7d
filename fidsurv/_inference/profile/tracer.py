"""From a Cox problem to the profile laws of its contrasts."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fidsurv._exceptions import SolverError
from fidsurv._geometry.cones import Cone
from fidsurv._inference.confidence import LOWER, UPPER
from fidsurv._inference.firth import firth_point
from fidsurv._inference.profile.law import EVERYTHING, ProfileLaw, Traced
from fidsurv._inference.profile.likelihood import CoxLikelihood
from fidsurv._inference.profile.nuisance import Fits, NuisanceFitter
from fidsurv._inference.profile.path import Path, Request, trace
from fidsurv._inference.profile.shares import FollowUp, Shares
from fidsurv._types import Array

# A table traced to this depth gives tails down to about 1e-4. Smaller ones are traced when they are asked for.
_USUAL_DEPTH = 11.0
# Paths traced together hold up to this many numbers for each of their points.
_MAX_TERMS = 1_000_000


def open_sides(cone: Cone, unit: Array) -> list[int]:
    """Return the sides towards which a contrast can run without lowering the likelihood."""
    return [side for side in (LOWER, UPPER) if cone.rises_along(side * unit)]


class Profiler:
    """Traces the profiles of a likelihood with no inequality constraint."""

    def __init__(self, likelihood: CoxLikelihood) -> None:
        self.likelihood = likelihood

    @cached_property
    def firth(self) -> tuple[Array, Array]:
        """Firth's estimate in the likelihood's coordinates, where every path starts, and the inverse information."""
        coordinates, risk = self.likelihood.coordinates, self.likelihood.risk
        # Start where the covariates cancel as much of the offset as they can, so that moving one moves the estimate.
        known = risk.offset - np.log(self.likelihood.weight) + risk.x @ coordinates.origin
        start: Array = np.zeros(coordinates.dim)
        if risk.basis is None and np.ptp(known) > 5:
            start = -np.linalg.lstsq(risk.x @ coordinates.transform, known, rcond=None)[0]
        return firth_point(self.likelihood, start)

    @cached_property
    def _follow_up(self) -> FollowUp:
        return FollowUp(self.likelihood)

    def _fitter(self, units: Array, faces: list[Cone], adjusted: bool = True) -> NuisanceFitter:
        """Return the fitter of some paths, each with the recession directions of its own nuisance."""
        fixed = units[:, :, None] * units[:, None, :] + np.array([face.span @ face.span.T for face in faces])
        recession = np.array([face.interior for face in faces]) @ self.likelihood.coordinates.transform.T
        return NuisanceFitter(self.likelihood, units, fixed, recession, self._adjustments if adjusted else None)

    def _adjustments(self, fits: Fits) -> tuple[Array, Array]:
        shares = Shares(self._follow_up, fits.z, fits.recession, fits.evaluation)
        return shares.bias(fits.inverse, fits.tangent), np.ones(len(fits.z))

    @cached_property
    def least_loss(self) -> float:
        """The infimum of -log L."""
        fitter = self._fitter(np.zeros((1, self.likelihood.dim)), [self.likelihood.cone], adjusted=False)
        (point,) = fitter(np.zeros(1, dtype=np.intp), [Request(0.0, self.firth[0], 0.0)])
        if point is None:
            raise _untraceable()
        return point.loss

    def laws(self, contrasts: Array) -> list[ProfileLaw]:
        """Return the laws of some contrasts of the likelihood's coefficients, none of which equalities fix."""
        return [EVERYTHING if one is None else one.law() for one in self.traced(contrasts, _USUAL_DEPTH)]

    def traced(self, contrasts: Array, depth: float) -> Iterator[Traced | None]:
        """Yield the path of each contrast, or None where the data leave both sides open."""
        size = max(1, _MAX_TERMS // self.likelihood.events.size)
        for begin in range(0, len(contrasts), size):
            yield from self._traced(contrasts[begin : begin + size], depth)

    def _traced(self, contrasts: Array, depth: float) -> list[Traced | None]:
        coordinates, cone, start = self.likelihood.coordinates, self.likelihood.cone, self.firth[0]
        shifts, factors = contrasts @ coordinates.origin, np.linalg.norm(contrasts @ coordinates.transform, axis=1)
        units = contrasts @ coordinates.transform / factors[:, None]
        paths, faces = {}, []
        for i, unit in enumerate(units):
            if len(sides := open_sides(cone, unit)) == 2:
                continue
            paths[i] = Path(Request(float(unit @ start), start, 0.0), depth, -shifts[i] / factors[i])
            if sides:
                paths[i].open_side, paths[i].least_loss = sides[0], self.least_loss
            faces.append(cone.flat_face(-sides[0] * unit) if sides else cone)
        if paths:
            trace(list(paths.values()), self._fitter(units[list(paths)], faces))
        for path in paths.values():
            _check(path)
        return [Traced(paths[i], shifts[i], factors[i]) if i in paths else None for i in range(len(units))]


def _untraceable() -> SolverError:
    return SolverError(
        "The profile likelihood could not be traced. Check the covariates and the offset for extreme values, "
        "or use interval='mid'."
    )


def _check(path: Path) -> None:
    """Raise unless a path holds all of the law but its far tails, which are then reported as bounds."""
    if len(path.points) < 2:
        raise _untraceable()
    depths = path.depths()
    for side, depth in ((LOWER, depths[0]), (UPPER, depths[-1])):
        if not path.is_complete(side, depths) and (side == path.open_side or depth < _USUAL_DEPTH):
            raise _untraceable()
