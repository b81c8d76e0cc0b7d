"""Estimates, limits and p-values from draws that may be infinite."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from fidsurv._exceptions import SamplingWarning, warn
from fidsurv._types import Array

FEWEST_FINITE = 30
ALTERNATIVES = ("two-sided", "less", "greater")


def finite_median(draws: Array) -> float:
    """Return the median of the finite draws, or NaN if they are too few to give one."""
    finite = draws[np.isfinite(draws)]
    return float(np.median(finite)) if len(finite) >= min(FEWEST_FINITE, len(draws) / 4) else np.nan


def spread(draws: Array) -> float:
    """Return the standard deviation, which is infinite if any draw is."""
    return np.inf if np.isinf(draws).any() else float(np.std(draws - draws[0], ddof=1))


def _check(alternative: str, alpha: float = 0.5) -> None:
    if alternative not in ALTERNATIVES:
        raise ValueError(f"alternative must be 'two-sided', 'less' or 'greater', not {alternative!r}.")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives a 95% interval), not {alpha!r}.")


@dataclass(frozen=True, eq=False)
class Tails:
    """The draws behind lower limits and those behind upper limits, (draws, quantities). Often they are the same."""

    low: Array
    high: Array

    def _ranked(self, rank: int) -> Array:
        """Return the rank-th lowest of `low` and the rank-th highest of `high`; rank 0 lies beyond every draw."""
        if rank == 0:
            limits = np.tile([-np.inf, np.inf], (self.low.shape[1], 1))
            return np.where(np.isnan(self.low[:1].T), np.nan, limits)
        lower = np.partition(self.low, rank - 1, axis=0)[rank - 1]
        return np.column_stack([lower, np.partition(self.high, -rank, axis=0)[-rank]])

    def _rank(self, share: float) -> int:
        rank = int(share * (len(self.low) + 1) + 1e-9)
        if rank == 0:
            warn(
                f"{len(self.low)} draws cannot place a limit with {share:.3g} beyond it, so the interval is left open. "
                f"Fit again with n_draws={int(20 / share)} or more.",
                SamplingWarning,
            )
        return rank

    def limits(self, alpha: float, alternative: str = "two-sided") -> Array:
        """Return (quantities, 2). They are order statistics, so they exclude a value exactly when its p <= alpha."""
        _check(alternative, alpha)
        limits = self._ranked(self._rank(alpha / 2 if alternative == "two-sided" else alpha))
        if alternative != "two-sided":
            side = int(alternative == "greater")
            limits[:, side] = self._ranked(0)[:, side]
        return limits

    def band(self, alpha: float) -> Array:
        """Return the narrowest limits of equal rank that hold a share 1 - alpha of the draws whole."""
        _check("two-sided", alpha)
        known = ~np.isnan(self.low[0])
        if not known.any():
            return self._ranked(0)
        ranks = (stats.rankdata(side[:, known], "max", axis=0).min(axis=1) for side in (self.low, -self.high))
        depth = np.sort(np.minimum(*ranks))
        # Draws tied at infinity leave one tail empty, which must not make the band narrower than a pointwise one.
        pointwise = self._rank(alpha / 2)
        return self._ranked(min(pointwise, int(depth[max(int(alpha * (len(depth) + 1)) - 1, 0)])))

    def pvalues(self, null: Array | float = 0.0, alternative: str = "two-sided") -> Array:
        """Return the share of draws at or beyond the null value, as (k + 1) / (N + 1); twice it if two-sided."""
        _check(alternative)
        below, above = (self.low <= null).sum(axis=0), (self.high >= null).sum(axis=0)
        count = {"greater": below + 1, "less": above + 1, "two-sided": 2 * (np.minimum(below, above) + 1)}[alternative]
        return np.where(np.isnan(self.low[0]), np.nan, np.minimum(count / (len(self.low) + 1), 1))

    def rectangle_pvalue(self, null: Array) -> float:
        """Return the share of draws outside the smallest rectangle of equal ranks that holds the null values."""
        size, rng = len(self.low), np.random.default_rng(0)
        depth = np.full(size, size)
        for low, high in zip(self.low.T, self.high.T, strict=True):
            # Ranking tied draws at random keeps both tails in play, as doubling does for one quantity.
            order = rng.permutation(size)
            depth[order] = np.minimum(depth[order], stats.rankdata(low[order], "ordinal"))
            depth[order] = np.minimum(depth[order], size + 1 - stats.rankdata(high[order], "ordinal"))
        null_depth = min((self.low <= null).sum(axis=0).min(), (self.high >= null).sum(axis=0).min())
        return min(1.0, float((depth <= null_depth + 1).sum() / (size + 1)))
