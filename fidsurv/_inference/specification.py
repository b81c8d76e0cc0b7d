"""A model to fit: the data, how coefficients become risks, and the rules they obey."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fidsurv._geometry.coordinates import LinearConstraints
from fidsurv._geometry.events import CoxEvents, Events
from fidsurv._geometry.linear import LinearEvents
from fidsurv._geometry.link import Link, LinkEvents, apply_link, invalid_link
from fidsurv._geometry.risksets import RiskSets
from fidsurv._spaces.local import SmoothConstraint
from fidsurv._types import Array, SurvivalData


@dataclass(frozen=True, eq=False)
class Form:
    """All of a model but its data.

    Attributes
    ----------
    link
        "exp", "linear" or a function of the linear predictor.
    completion
        For the additive model, the intercept's weights as ``completion @ (1, b)``. Its other rows are 0.
    """

    link: str | Link
    rules: LinearConstraints
    nonlinear: tuple[SmoothConstraint, ...] = ()
    completion: Array | None = None

    @property
    def kind(self) -> str:
        """One of "cox", "linear", "additive" and "custom"."""
        if self.completion is not None:
            return "additive"
        return "custom" if callable(self.link) else "cox" if self.link == "exp" else "linear"

    @property
    def local(self) -> bool:
        """Whether Q(E) may be non-convex, so that only a local solver applies."""
        return callable(self.link) or bool(self.nonlinear)

    def events(self, risk: RiskSets, origin: Array, transform: Array) -> Events:
        """Return the f_k at coefficients ``origin + transform @ z``."""
        if callable(self.link):
            return LinkEvents(risk, self.link, origin, transform)
        if self.link == "exp":
            return CoxEvents(risk.centred(), origin, transform)
        chart = np.vstack([np.eye(transform.shape[1] + 1)[0], np.column_stack([origin, transform])])
        return LinearEvents.unscaled(risk).charted(chart)

    def log_risk(self, eta: Array) -> Array:
        """Return the log of the link. A linear risk that is not positive counts as none."""
        if callable(self.link):
            risk = apply_link(self.link, eta)
            if (bad := ~((risk > 0) & np.isfinite(risk))).any():
                raise invalid_link(eta[bad][0], risk[bad][0])
            return np.log(risk)
        if self.link == "exp":
            return eta
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(1 + eta, 0))


def partial_likelihood(data: SurvivalData, form: Form, params: Array) -> tuple[float, Array, Array]:
    """Return the log partial likelihood with its gradient and Hessian."""
    width = len(params)
    events = form.events(RiskSets.from_data(data), np.zeros(width), np.eye(width))
    value, gradient, curvature = events.expand(params[None])
    if isinstance(events, LinkEvents):
        step = np.diag(1e-4 / np.maximum(np.abs(data.x).max(axis=0), 1e-300))
        above, below = (events.expand(params + sign * step).gradient.sum(axis=1) for sign in (1, -1))
        information = (above - below) / (2 * np.diag(step)[:, None])
    else:
        information = curvature(np.ones_like(value))[0]
    return -float(value.sum()), -gradient[0].sum(axis=0), -(information + information.T) / 2
