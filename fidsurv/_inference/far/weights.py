"""What the nuisance coefficients add to the fiducial law along a profile.

At a value t of the contrast, E falls into three parts: Q(E) lies below t, holds t, or lies beyond t. With one
coefficient the second has the mass L(t), and the third the density L(t) sum_k max(-g_k(t), 0). With several, the
same formulas serve along the profile, corrected as below. Each correction need only have the right shape in t,
because the level of a tail is taken from the draws.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from fidsurv._geometry.region import Region
from fidsurv._inference.far.profile import BARRIER, Point
from fidsurv._types import Array

# Each round halves the error in the logarithm of Lewis's weights.
_LEWIS_ROUNDS = 4
# The trapezoid rule on these frequencies, even in their logarithm, inverts a characteristic function to 0.001.
_FREQUENCIES = np.exp(np.arange(-9, 2, 0.5))
# Below this, that rule cannot tell a chance from 0.
_LEAST_CHANCE = 0.002
# So many events, evenly spaced by weight, stand for all of them.
_SAMPLED_EVENTS = 200


class Weights(NamedTuple):
    """For each point of a path: the log of the mass that holds t, less log L; and two numbers relative to that mass.

    Attributes
    ----------
    passing
        The density of the near end of Q(E) at t.
    drawn
        The chance that the draw lies beyond t, given that Q(E) holds t.
    """

    log_mass: Array
    passing: Array
    drawn: Array


def _lewis_ellipsoid(gradients: Array) -> tuple[Array, Array]:
    """Return M = sum g g' / |g|, and each |g|, in the norm of M's inverse. In one dimension, M is (sum |g|)^2."""
    count, dim = gradients.shape[1:]
    transposed = gradients.transpose(0, 2, 1)
    ellipsoid = transposed @ gradients * count / dim
    for _ in range(_LEWIS_ROUNDS):
        squares = ((gradients @ np.linalg.inv(ellipsoid + 1e-6 * np.eye(dim))) * gradients).sum(axis=2)
        lengths = np.sqrt(squares + 1e-200)
        ellipsoid = transposed @ (gradients / lengths[:, :, None])
    return ellipsoid, lengths


def _wall_losses(region: Region, axes: Array, path: list[Point], whitening: Array, log_mass: Array) -> Array:
    """Return the log of the share that the walls leave: each cuts off a normal tail, and holds an atom in its place."""
    walls = region.walls @ axes
    room = region.bounds - np.array([point.z for point in path]) @ walls.T
    spread = np.linalg.norm(walls[:, 1:] @ whitening, axis=2) + 1e-100
    # In standard deviations, from where the top would be without the wall.
    inside = np.minimum(room / spread - BARRIER / room * spread, 30)
    atom = -(inside**2) / 2 - np.log(2) - log_mass[:, None] / whitening.shape[1]
    kept = np.logaddexp(special.log_ndtr(inside), atom) + np.minimum(inside, 0) ** 2 / 2
    return (np.minimum(kept, 0) - BARRIER * np.log(room)).sum(axis=1)


def _chance_drawn(pulls: Array, lengths: Array, dim: int) -> Array:
    """Return P(N(0, 1) > a sum of `dim` terms), each Exp(1) times a pull / length picked in proportion to length.

    Where Q(E) narrows towards t, the constraints that stop the nuisance pull the draw back from t.
    """
    ends, places = np.cumsum(lengths, axis=1), (np.arange(_SAMPLED_EVENTS) + 0.5) / _SAMPLED_EVENTS
    ratios = np.array(
        [
            (pull / length)[np.searchsorted(end, places * end[-1])]
            for pull, length, end in zip(pulls, lengths, ends, strict=True)
        ]
    )
    # No event is picked twice, which narrows the sum as in sampling from a finite population.
    narrowing = np.sqrt(np.maximum(1 - (dim - 1) * ((lengths / ends[:, -1:]) ** 2).sum(axis=1, keepdims=True), 0))
    ratios = narrowing * ratios + (1 - narrowing) * ratios.mean(axis=1, keepdims=True)
    term = (1 / (1 + 1j * ratios[:, :, None] * _FREQUENCIES)).mean(axis=1)
    integral = (term**dim).imag @ np.exp(-(_FREQUENCIES**2) / 2) * np.log(_FREQUENCIES[1] / _FREQUENCIES[0])
    return np.clip(0.5 + integral / np.pi, _LEAST_CHANCE, 1)


def weigh(region: Region, axes: Array, path: list[Point]) -> Weights:
    """Return the corrections at each point."""
    gradients, tangents = np.array([point.gradients for point in path]), np.array([point.tangent for point in path])
    slopes, dim = (gradients @ tangents[:, :, None])[:, :, 0], gradients.shape[2] - 1
    # Q is wider when more constraints meet at its corners. For normal gradients, this is by how much.
    thinning = np.sqrt(np.pi) * special.poch((dim + 1) / 2, 0.5) / (dim + 1)
    passing = thinning * np.maximum(-slopes, 0).sum(axis=1)
    if not dim:
        return Weights(np.zeros(len(path)), passing, np.full(len(path), 0.5))
    whitening = np.linalg.inv(np.linalg.cholesky([point.information[1:, 1:] for point in path])).transpose(0, 2, 1)
    ellipsoid, lengths = _lewis_ellipsoid(gradients[:, :, 1:] @ whitening)
    # For one nuisance coefficient the mass is half the integral of L sum |g_k|: Laplace's formula with many events, and
    # the top of L with few. The sum generalises to the volume of a zonoid, which Lewis's ellipsoid follows.
    blend = np.eye(dim) + np.pi / 2 * ellipsoid
    log_mass = np.linalg.slogdet(blend)[1] / 2
    # The size of the random direction in that ellipsoid's norm, over that of its part along the path.
    reach = np.sqrt((whitening @ np.linalg.inv(blend) * whitening).sum(axis=(1, 2)) / (tangents**2).sum(axis=1))
    drawn = _chance_drawn(slopes * reach[:, None], lengths, dim)
    # The same pull makes it rarer for the constraints to meet in a near end.
    passing *= np.minimum(2 * drawn, 1)
    return Weights(log_mass + _wall_losses(region, axes, path, whitening, log_mass), passing, drawn)
