"""Set a model up for sampling: identify its coefficients, choose its space, and find its separation and MLE."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fidsurv._geometry.cones import Cone
from fidsurv._geometry.coordinates import Coordinates, LinearConstraints, choose_coordinates, identify
from fidsurv._geometry.likelihood import maximise
from fidsurv._geometry.region import Region
from fidsurv._geometry.risksets import RiskSets
from fidsurv._inference.draws import Draws
from fidsurv._inference.specification import Form
from fidsurv._spaces.base import Space
from fidsurv._spaces.cox import CoxSpace, recession_cone
from fidsurv._spaces.linear import LinearSpace
from fidsurv._spaces.local import LocalSpace, SmoothConstraint
from fidsurv._types import Array, Mask, SurvivalData


@dataclass(frozen=True, eq=False)
class Maximum:
    """The unconstrained top of the partial likelihood."""

    params: Array
    covariance: Array
    llf: float


class FiducialProblem:
    """The sampler's view of a model. The reported coefficients are ``shift + lift @ b`` for the identified b."""

    def __init__(self, data: SurvivalData, form: Form, names: tuple[str, ...], standardize: bool) -> None:
        self.form, risk = form, RiskSets.from_data(data)
        kept, self.constant, self._whitening = identify(risk)
        if not kept.any():
            raise ValueError(
                f"Nothing can be estimated: at no event do the rows at risk differ in {', '.join(names)}. "
                "Check the covariates, the strata and the times."
            )
        self._risk = risk.columns(kept)
        self.estimable, self.lift, self.shift = kept, np.eye(len(kept))[:, kept], np.zeros(len(kept))
        if form.completion is not None:
            self.estimable = kept | form.completion.any(axis=1)
            self.lift, self.shift = self.lift + form.completion[:, 1:][:, kept], form.completion[:, 0]
        self.coordinates = choose_coordinates(self._whitening, self._identified_rules(names), standardize)
        self.space = self._make_space()

    def _identified_rules(self, names: tuple[str, ...]) -> LinearConstraints:
        rules = self.form.rules
        lost = (rules.rows != 0) & ~self.estimable
        for row, touched, label in zip(rules.rows, lost, rules.labels, strict=True):
            if touched.any() and np.count_nonzero(row) > 1:
                raise ValueError(
                    f"The constraint {label} involves {names[np.argmax(touched)]}, which these data cannot identify. "
                    "Remove that coefficient from the constraint or from the model."
                )
        self.rules = rules = rules.take(~lost.any(axis=1))
        return LinearConstraints(rules.rows @ self.lift, rules.bounds - rules.rows @ self.shift, rules.labels)

    def _make_space(self) -> Space:
        if not self.form.local:
            return (CoxSpace if self.form.link == "exp" else LinearSpace)(self._risk, self.coordinates)

        def lifted(rule: SmoothConstraint) -> SmoothConstraint:
            return SmoothConstraint(
                lambda b: rule.function(self.shift + self.lift @ b), rule.lower, rule.upper, rule.label
            )

        coordinates = self.coordinates
        if self.form.link == "linear":
            coordinates = LinearSpace.within_positive_risks(self._risk, coordinates)
        events = self.form.events(self._risk, coordinates.origin, coordinates.transform)
        separated = bool(recession_cone(self._risk, coordinates).dim)
        return LocalSpace(events, coordinates, tuple(map(lifted, self.form.nonlinear)), separated)

    def sample(self, finite: Array, escape: Array) -> Draws:
        """Turn draws of the identified coefficients into draws of the reported ones."""
        origin, transform = self.shift + self.lift @ self.coordinates.origin, self.lift @ self.coordinates.transform
        parts = self.shift + finite @ self.lift.T, escape @ self.lift.T
        return Draws(*parts, self.estimable, origin, transform, self.rules)

    @cached_property
    def _free(self) -> Coordinates:
        return choose_coordinates(
            self._whitening, LinearConstraints(np.empty((0, len(self._whitening))), np.empty(0), ()), True
        )

    @cached_property
    def _free_cone(self) -> Cone:
        if isinstance(self.space, CoxSpace) and self.coordinates.transform is self._whitening and not self.rules.labels:
            return self.space.cone
        return recession_cone(self._risk, self._free)

    def separation(self, constrained: bool) -> Mask:
        """Return (2, coefficients): whether the likelihood keeps rising as each goes down, and as each goes up."""
        coordinates = self.coordinates if constrained else self._free
        rows = self.lift @ coordinates.transform
        if self.form.link == "linear" and not (constrained and self.form.local):
            direction = LinearSpace(self._risk, coordinates).summit()[1]
            slope, tolerance = rows @ direction, 1e-4 * np.linalg.norm(rows, axis=1)
            return np.array([slope < -tolerance, slope > tolerance])
        if self.form.kind == "custom" or (constrained and self.form.local):
            return np.zeros((2, len(rows)), dtype=bool)
        cone = self.space.cone if constrained and isinstance(self.space, CoxSpace) else self._free_cone
        return np.array([[cone.rises_along(sign * row) for row in rows] for sign in (-1, 1)])

    def maximum(self) -> Maximum | None:
        """Return the MLE without the constraints, or None if it is infinite."""
        free = self._free
        if self.separation(constrained=False).any() or (self.form.kind == "custom" and self._free_cone.dim):
            return None
        region = Region(self.form.events(self._risk, free.origin, free.transform), free.walls, free.bounds)
        if self.form.link == "linear":
            z = LinearSpace(self._risk, free).summit()[0]
        elif np.isfinite(region.values(free.inside[None])).all():
            z = maximise(region, free.inside, barrier=0.0)[0]
        else:
            return None
        value, _, curvature = region.events.expand(z[None])
        information = curvature(np.ones_like(value))[0]
        if self.form.kind == "custom":
            above, below = (region.expand(z + sign * 1e-4 * np.eye(len(z))).gradient.sum(axis=1) for sign in (1, -1))
            information = (above - below) / 2e-4
        rows = self.lift @ free.transform
        covariance = rows @ np.linalg.pinv(information, hermitian=True) @ rows.T
        return Maximum(self.shift + rows @ z, covariance, -float(value.sum()))
