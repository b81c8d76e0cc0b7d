"""The likelihood-ratio test with clusters or weights, scaled by its design effects (Rao and Scott, 1984)."""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from fidsurv._inference.confidence import Estimate, never_zero
from fidsurv._inference.profile.design_effect import ClusteredProfiler
from fidsurv._types import Array

# A smaller share of the largest curvature is rounding, or belongs to a coefficient that has diverged.
_FLAT = 1e-10


def _efficient(information: Array, directions: Array, n_free: int) -> Array:
    """Extend directions in the tested coordinates to the first `n_free`, which move as their best fit does."""
    nuisance = linalg.pinvh(information[:n_free, :n_free], _FLAT) if n_free else np.empty((0, 0))
    return np.column_stack([-directions @ information[n_free:, :n_free] @ nuisance, directions])


def rao_scott_test(profiler: ClusteredProfiler, target: Array) -> tuple[float, Estimate]:
    """Test that the last coordinates equal `target`. Return the scaled statistic and its p-value.

    The ratio is divided by the mean design effect at the null fit. It is referred to an F law. Its first degrees of
    freedom allow for the spread of the design effects (Satterthwaite, 1946), and its second for the few clusters.
    """
    z, covariance = profiler.firth.z, profiler.firth.covariance
    n_free = len(z) - len(target)
    null = profiler.best_fit(np.append(z[:n_free], target), n_free)
    ratio = 2 * max(null.loss - profiler.least_loss, 0)
    tested = linalg.cholesky(covariance[n_free:, n_free:])
    directions = profiler.principal_directions(_efficient(linalg.pinvh(covariance), tested, n_free))
    known = profiler.dependence(directions)
    at_null = _efficient(profiler.likelihood.at(null.z[None]).information[0], directions[:, n_free:], n_free)
    effects = profiler.design_effects(profiler.moments(null.z, at_null), known)
    numerator = effects.sum() ** 2 / (effects**2).sum()
    denominator = profiler.degrees_of_freedom(known.clusters).mean()
    return float(ratio / effects.mean()), never_zero(special.fdtrc(numerator, denominator, ratio / effects.sum()))
