"""The top of the partial likelihood."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fidsurv._geometry.region import Region
from fidsurv._types import Array

MOST_STEPS = 500  # Newton's method needs about ten, but gains only one unit a step on an exponential tail.
_MOST_HALVINGS = 60  # These take any step below the rounding of the point.
_FIRST_REACH = 10.0  # In standard errors at 0; a longer first step could land where the likelihood is flat.
_LEAST_CURVATURE, _FLAT = 1e-15, 1e-3  # Eigenvalues under this share of the largest, or of _FLAT, are rounding.
_CONVERGED = 1e-18  # The squared distance to the top in standard errors, so nine digits of the estimate.
_ARMIJO = 1e-4  # The customary share of the predicted fall that a step must achieve.
# As the compiled twin reads them.
TUNING = _MOST_HALVINGS, _FIRST_REACH, _LEAST_CURVATURE, _FLAT, _CONVERGED, _ARMIJO

Maximiser = Callable[[Region, Array, float], tuple[Array, Array]]


def principal_curvatures(curvature: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of a Hessian's lower triangle, made positive, and its axes."""
    eigenvalues, axes = np.linalg.eigh(curvature)
    # Linear risks are not log-concave, and far from its top the Cox likelihood is nearly flat.
    return np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE * max(np.abs(eigenvalues).max(), _FLAT)), axes


def maximise(region: Region, start: Array, barrier: float, tilt: Array | None = None) -> tuple[Array, Array]:
    """Maximise log L - tilt'z plus `barrier` times the log distance to each wall, from a start strictly inside.

    The caller has shown that a maximum exists. Returns it, and a square root of the inverse curvature there.
    """
    n_events, linear = region.events.size, np.zeros(region.dim) if tilt is None else tilt

    def loss(z: Array) -> float:
        values = region.values(z[None])[0]
        if not (values[n_events:] < 0).all():
            return np.inf
        return float(values[:n_events].sum() + linear @ z - barrier * np.log(-values[n_events:]).sum())

    z, current, reach = start, loss(start), _FIRST_REACH
    if not region.dim:
        return z, np.empty((0, 0))
    for _ in range(MOST_STEPS):
        _, gradient, curvature = region.events.expand(z[None], region.escape)
        pull = region.walls / (region.bounds - region.walls @ z)[:, None]
        slope = gradient[0].sum(axis=0) + linear + barrier * pull.sum(axis=0)
        eigenvalues, axes = principal_curvatures(curvature(np.ones((1, n_events)))[0] + barrier * pull.T @ pull)
        step = -axes @ (slope @ axes / eigenvalues)
        if -slope @ step < _CONVERGED:
            break
        step *= min(1, reach / np.linalg.norm(step))
        for _ in range(_MOST_HALVINGS):
            if (trial := loss(z + step)) <= current + _ARMIJO * slope @ step:
                break
            step /= 2
        if not trial < current:
            z = z + step if np.isfinite(trial) else z
            break
        z, current, reach = z + step, trial, max(reach, 4 * float(np.linalg.norm(step)))
    return z, axes / np.sqrt(eigenvalues)


def centre_and_spread(region: Region, start: Array, maximiser: Maximiser) -> tuple[Array, Array]:
    """Return a top kept off the walls, and axes along which it falls as a normal density does in one deviation.

    Near separation the top is so flat that its curvature alone overstates the spread by orders of magnitude.
    """
    centre, spread = maximiser(region, start, 1.0)
    n_events, top = region.events.size, region.events.values(centre[None], region.escape).sum()
    for _ in range(_MOST_HALVINGS if region.dim else 0):
        falls = [region.values(centre + sign * spread.T)[:, :n_events].sum(axis=1) - top for sign in (1, -1)]
        if not (wide := ~(np.fmin(*falls) < 1)).any():
            break
        spread = spread / np.where(wide, 2, 1)
    return centre, spread
