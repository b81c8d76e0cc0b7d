"""Normal draws of the coefficients, which stand in for the sampler's in the predictions of a large model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fidsurv._geometry.coordinates import left_inverse
from fidsurv._inference.draws import Draws
from fidsurv._inference.estimators import FirthEstimator
from fidsurv._inference.problem import FiducialProblem
from fidsurv._spaces.cox import recession_cone


def normal_draws(problem: FiducialProblem, estimator: FirthEstimator, count: int, entropy: int) -> Draws:
    """Draw about Firth's estimate, with the inverse information there as covariance.

    Under separation each draw also goes to infinity along its own projection on the recession cone, as the
    paper's draws do. So in half of them a level with no events has no hazard.
    """
    transform = problem.parameters.transform
    inverse = left_inverse(transform)
    # The symmetric root changes smoothly with the data, as eigenvectors alone do not.
    values, vectors = np.linalg.eigh(inverse @ estimator.covariance @ inverse.T)
    root = vectors * np.sqrt(values) @ vectors.T
    normal = np.random.default_rng([entropy, 4]).standard_normal((count, len(root)))
    direction = np.zeros(normal.shape)
    if problem.separation.any():
        whitened = replace(problem.coordinates, transform=problem.coordinates.transform @ root)
        direction = recession_cone(problem.risk, whitened).project(normal)[0] @ root
        direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
    return problem.parameters.with_draws(estimator.point + normal @ root @ transform.T, direction @ transform.T)
