"""The laws of the two ends of the feasible interval, as a table that needs no row of the data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.random import Generator

from fidsurv._types import Array

# Twenty nodes hold a density that changes by e^8 over its cell to ten digits. Saved tables depend on this number.
NODES, WEIGHTS = legendre.leggauss(20)
_ORDERS = np.arange(len(NODES) + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))
# From values at the nodes to two Chebyshev series: the integral from the left edge, and the density itself.
_TO_INTEGRAL_AND_DENSITY = np.stack([chebyshev.chebint(_TO_SERIES, lbnd=-1).T, np.pad(_TO_SERIES.T, [(0, 0), (0, 1)])])
# Newton's method squares the error, so after a step this small (a cell is 2 wide) only rounding is left.
_LAST_STEP = 1e-7
# The error of a mass in the table.
_ROUNDING = 1e-7
# Halving alone would reach that step in 25.
_MAX_STEPS = 60


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0))


@dataclass(frozen=True, eq=False)
class Law:
    """One distribution on the line: an atom at each of two `bounds`, which may be infinite, and a density between.

    On cell i, from ``edges[i]`` to ``edges[i + 1]``, the density at `NODES` is ``exp(log_scale[i]) * density[i]``.
    Lower tails are sums of positive terms, and keep their digits however small. For upper tails, use `mirrored`.
    """

    bounds: Array
    log_atoms: Array
    edges: Array
    log_scale: Array
    density: Array

    @cached_property
    def mirrored(self) -> Law:
        """The law of minus the variable."""
        cells = -self.edges[::-1], self.log_scale[::-1], self.density[::-1, ::-1]
        return Law(-self.bounds[::-1], self.log_atoms[::-1], *cells)

    @cached_property
    def _half_widths(self) -> Array:
        return np.diff(self.edges) / 2

    @cached_property
    def _log_below(self) -> Array:
        """The log of the mass at or below each edge."""
        masses = self.log_scale + _log(self.density @ WEIGHTS * self._half_widths)
        return np.logaddexp.accumulate(np.append(self.log_atoms[0], masses))

    def log_tail(self, z: float) -> float:
        """Return log P(Z <= z). Left of the table it is that of the atom, if any, though some mass lies there."""
        if z < self.bounds[0]:
            return -np.inf
        if z >= self.bounds[1]:
            return 0.0
        if not self.edges[0] < z < self.edges[-1]:
            return min(float(self._log_below[0 if z <= self.edges[0] else -1]), 0.0)
        cell = np.searchsorted(self.edges, z) - 1
        half = self._half_widths[cell]
        angle = np.arccos(min((z - self.edges[cell]) / half - 1, 1))
        part = self.density[cell] @ _TO_INTEGRAL_AND_DENSITY[0] @ np.cos(_ORDERS * angle) * half
        return min(float(np.logaddexp(self._log_below[cell], self.log_scale[cell] + _log(part))), 0.0)

    def quantiles(self, shares: Array) -> Array:
        """Return, for each share, the least z with P(Z <= z) >= share."""
        log_shares = _log(shares)
        cell = np.searchsorted(self._log_below, log_shares) - 1
        z = self.bounds[(cell >= 0).astype(np.intp)]
        inner = np.flatnonzero((cell >= 0) & (cell < len(self.log_scale)))
        cell, log_shares = cell[inner], log_shares[inner]
        half, below = self._half_widths[cell], self._log_below[cell]
        wanted = -np.exp(log_shares - self.log_scale[cell]) * np.expm1(below - log_shares) / half
        series = self.density[cell] @ _TO_INTEGRAL_AND_DENSITY
        low, high = np.full(len(cell), -1.0), np.ones(len(cell))
        with np.errstate(divide="ignore", invalid="ignore"):
            x = np.fmin(2 * wanted / series[0].sum(axis=1) - 1, 1)
            for _ in range(_MAX_STEPS):
                mass, density = (series * np.cos(np.arccos(x)[:, None] * _ORDERS)).sum(axis=2)
                low, high = np.where(mass < wanted, x, low), np.where(mass < wanted, high, x)
                newton, last = x + (wanted - mass) / density, x
                x = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
                if np.abs(x - last).max(initial=0) < _LAST_STEP:
                    break
        z[inner] = self.edges[cell] + half * (x + 1)
        return z

    @cached_property
    def infinite_shares(self) -> Array:
        """The mass at minus infinity, and at plus infinity."""
        return np.exp(self.log_atoms) * np.isinf(self.bounds)

    @cached_property
    def finite_median(self) -> float:
        """The median of the part that is finite."""
        # Under separation half of the mass lies on a bound, and rounding must not decide which half this is in.
        on_bound = np.isfinite(self.bounds) & (np.exp(self.log_atoms) > 0.5 - _ROUNDING)
        if on_bound.any():
            return float(self.bounds[np.argmax(on_bound)])
        below, above = self.infinite_shares
        return float(self.quantiles(np.array([(1 + below - above) / 2]))[0])

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation, both infinite if any mass is."""
        if self.infinite_shares.any():
            return float(self.bounds[np.argmax(self.infinite_shares)]), np.inf
        half = self._half_widths[:, None]
        z = np.append(self.edges[:-1, None] + half * (NODES + 1), self.edges[[0, -1]])
        mass = np.append(np.exp(self.log_scale)[:, None] * self.density * half * WEIGHTS, np.exp(self.log_atoms))
        mean = float(mass @ z)
        return mean, float(np.sqrt(mass @ (z - mean) ** 2))


@dataclass(frozen=True, eq=False)
class EndLaws:
    """The laws of lo and hi, the least and the greatest feasible value of the one free coordinate z.

    Attributes
    ----------
    bounds
        The range of z.
    log_atoms
        The log of the mass of lo at the lower bound, and of hi at the upper bound.
    edges, log_scale, density
        As in `Law`, with the densities of lo and hi stacked: (2, cells, nodes).
    """

    bounds: Array
    log_atoms: Array
    edges: Array
    log_scale: Array
    density: Array

    def _mixture(self, low_share: float) -> Law:
        shares = np.array([low_share, 1 - low_share])
        density = shares[0] * self.density[0] + shares[1] * self.density[1]
        return Law(self.bounds, self.log_atoms + _log(shares), self.edges, self.log_scale, density)

    @cached_property
    def low(self) -> Law:
        """The law of lo."""
        return self._mixture(1.0)

    @cached_property
    def high(self) -> Law:
        """The law of hi."""
        return self._mixture(0.0)

    @cached_property
    def pooled(self) -> Law:
        """The fiducial distribution: one end or the other, with equal chances."""
        return self._mixture(0.5)

    def draw(self, rng: Generator, size: int) -> tuple[Array, Array, Array]:
        """Return independent draws of z, then a lo and a hi around each. They may be infinite.

        Both ends invert one uniform number, which gives each its own law and keeps them in order.
        """
        shares, takes_low = 1 - rng.random(size), rng.random(size) < 0.5
        low, high = self.low.quantiles(shares), self.high.quantiles(shares)
        return np.where(takes_low, low, high), low, high
