"""The Cox model's f_k under any tie rule."""

from __future__ import annotations

from fidsurv._geometry.events import CoxEvents, LogSumEvents
from fidsurv._geometry.risksets import RiskSets
from fidsurv._types import Array


def cox_events(risk: RiskSets, origin: Array, transform: Array, direct: bool = False) -> LogSumEvents:
    """Return the f_k at coefficients ``origin + transform @ z``, as the risk sets' tie rule defines them."""
    return CoxEvents(risk, origin, transform, direct)
