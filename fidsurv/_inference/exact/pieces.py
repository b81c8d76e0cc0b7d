"""Polynomials that stand in for the gradients g_k, so that the rows are visited at few points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fidsurv._exceptions import SolverError
from fidsurv._geometry.events import Events
from fidsurv._types import Array

# Fewer nodes need more rounds of halving, which small data pay for; more are wasted on the tails of large data.
_N_NODES = 20
_NODES = -np.cos(np.linspace(0, np.pi, _N_NODES))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _N_NODES - 1))
# The error allowed in log L: where limits lie, and far out, where a tail needs only three digits.
_CENTRAL_ERROR, _FAR_ERROR = 3e-9, 1e-4
# It grows tenfold each time that log L falls by this much.
_DEPTH_PER_DIGIT = 12.0
# A gradient's rounding error, as a share of the covariate's range. Halving a piece cannot remove it.
_ROUNDING = 2e-15
# The f_k are analytic within pi / range of the real line, so only a fault can need this many pieces.
_MAX_PIECES = 5_000
# Numbers held at once; more would leave the processor's cache.
_BATCH = 100_000


class Pieces(NamedTuple):
    """Chebyshev series on each of some intervals, `ends` (pieces, 2).

    Attributes
    ----------
    slope, rising
        The sum of all g_k, and of those that are positive throughout the piece.
    kinks, kink_series
        Where each of the other g_k turns positive, and its series on the piece that holds that point.
    """

    ends: Array
    slope: Array
    rising: Array
    kinks: Array
    kink_series: Array


def _evaluate(events: Events, z: Array) -> tuple[Array, Array]:
    """Return -log L and every g_k, for points (pieces, nodes)."""
    points, step = z.reshape(-1, 1), max(1, _BATCH // events.cost)
    loss, gradients = np.empty(len(points)), np.empty((len(points), events.size))
    for begin in range(0, len(points), step):
        value, gradient, _ = events.expand(points[begin : begin + step])
        loss[begin : begin + step], gradients[begin : begin + step] = value.sum(axis=1), gradient[:, :, 0]
    return loss.reshape(z.shape), gradients.reshape(*z.shape, -1)


def _roots(values: Array, series: Array) -> Array:
    """Find where increasing functions cross 0. A miss by d costs a mass of order d^2, so a few secant steps do."""
    row, after = np.arange(len(values)), np.argmax(values > 0, axis=1)
    left, right = _NODES[after - 1], _NODES[after]
    last, at_last = left, values[row, after - 1]
    x, at_x = right, values[row, after]
    for _ in range(4):
        step = np.divide(at_x * (x - last), at_x - at_last, out=np.zeros(len(x)), where=at_x != at_last)
        last, at_last = x, at_x
        x = np.minimum(np.maximum(x - step, left), right)
        at_x = (series * np.cos(np.arccos(x)[:, None] * np.arange(_N_NODES))).sum(axis=1)
    return x


def _summarise(ends: Array, gradients: Array, noise: float) -> Pieces:
    first, last = gradients[:, 0], gradients[:, -1]
    crosses = (first < -noise) & (last > noise)
    positive = ~crosses & (first + last > 2 * noise)
    rising = (gradients @ positive[:, :, None].astype(float))[:, :, 0]
    piece, event = np.nonzero(crosses)
    values = gradients[piece, :, event]
    series = values @ _TO_SERIES.T
    left, right = ends[piece].T
    # A kink is kept strictly inside its piece, so that a search can tell which piece that is.
    kinks = left + (right - left) * (_roots(values, series) + 1) / 2 if len(piece) else left
    kinks = np.clip(kinks, np.nextafter(left, right), np.nextafter(right, left))
    return Pieces(ends, gradients.sum(axis=2) @ _TO_SERIES.T, rising @ _TO_SERIES.T, kinks, series)


def approximate(events: Events, edges: Array, least_loss: float, x_range: float) -> Pieces:
    """Halve the intervals between `edges` until polynomials fit the g_k on each. Pieces and kinks come in order.

    `least_loss` is -log L at its minimum, and `x_range` the range of the covariate.
    """
    pending, accepted = np.column_stack([edges[:-1], edges[1:]]), []
    noise = _ROUNDING * x_range
    step = max(1, _BATCH // (_N_NODES * events.cost))
    tried = 0
    while len(pending):
        ends, pending = pending[:step], pending[step:]
        middle, half = ends.mean(axis=1), (ends[:, 1] - ends[:, 0]) / 2
        loss, gradients = _evaluate(events, middle[:, None] + half[:, None] * _NODES)
        tried += len(ends)
        if tried > _MAX_PIECES or not np.isfinite(loss).all():
            raise SolverError(
                "The partial likelihood could not be integrated to full precision. Check the covariate and the "
                "offset for extreme values, or fit with method='kkt'."
            )
        # Integration divides the last terms of a series by their order.
        error = np.abs(_TO_SERIES[-2:] @ gradients).sum(axis=(1, 2)) * half / _N_NODES
        digits = np.minimum((loss.min(axis=1) - least_loss) / _DEPTH_PER_DIGIT, np.log10(_FAR_ERROR / _CENTRAL_ERROR))
        good = error <= _CENTRAL_ERROR * 10**digits + noise * events.size * np.abs(ends).max(axis=1)
        if good.any():
            accepted.append(_summarise(ends[good], gradients if good.all() else gradients[good], noise))
        halves = np.column_stack([ends[:, 0], middle, middle, ends[:, 1]])[~good]
        pending = np.vstack([pending, halves.reshape(-1, 2)])
    ends, slope, rising, kinks, series = map(np.concatenate, zip(*accepted, strict=True))
    order = np.argsort(ends[:, 0])
    kink_order = np.argsort(kinks)
    return Pieces(ends[order], slope[order], rising[order], kinks[kink_order], series[kink_order])
