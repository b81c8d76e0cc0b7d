"""Mix the confidence distributions of fits to imputed data sets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import optimize, stats

from fidsurv._inference.confidence import ConfidenceDistribution, Estimate
from fidsurv._types import Array

# Edges of the cells of probability over which the chi-square is averaged. They are narrow at the low end, since small
# values of the chi-square make the heavy tails of Rubin's t.
_CELLS = np.array([0, 0.01, 0.04, 0.12, 0.3, 0.6, 1])
# The tolerance of a limit, as a share of the range searched: far below any Monte Carlo error.
_PRECISION = 1e-7


class Mixture:
    """Equal parts of some distributions, moved apart to allow for how few they are.

    The mixture's spread between m imputations is (m - 1) B / m, where Rubin's (1987) is (m + 1) B / m, with B
    known to m - 1 degrees of freedom. So each part's distance from the mean estimate is stretched by
    sqrt((m + 1) / chi-square), and the result averaged over that chi-square. No variance within a fit is needed.
    """

    def __init__(self, parts: Sequence[ConfidenceDistribution], deviations: Array) -> None:
        count, self._parts = len(parts), parts
        stretch = np.sqrt((count + 1) / stats.chi2.ppf((_CELLS[1:] + _CELLS[:-1]) / 2, count - 1))
        self._shifts = np.outer(deviations, stretch - 1)
        self._weights = np.diff(_CELLS) / count
        self._limits: dict[tuple[float, int], Estimate] = {}

    def tail(self, value: float, side: int) -> Estimate:
        """Average the tails. Errors are averaged too, which holds even if the fits share a seed."""
        rows = zip(self._parts, self._shifts, strict=True)
        tails = np.array([[part.tail(value - shift, side) for shift in shifts] for part, shifts in rows])
        p, error = (tails[:, :, :2] * self._weights[:, None]).sum(axis=(0, 1))
        bounded = (tails[:, :, 0] * tails[:, :, 2] * self._weights).sum()
        return Estimate(float(p), float(error), bool(bounded > p / 2))

    def limit(self, share: float, side: int) -> Estimate:
        """Invert `tail`, starting from the parts' own limits."""
        if (share, side) not in self._limits:
            self._limits[share, side] = self._solved(share, side)
        return self._limits[share, side]

    def _solved(self, share: float, side: int) -> Estimate:
        values, errors, _ = np.array([part.limit(share, side) for part in self._parts]).T
        finite = np.isfinite(values)
        if np.isnan(values).any() or self.tail(side * np.inf, side).value >= share or not finite.any():
            return Estimate(np.nan, np.nan) if np.isnan(values).any() else Estimate(side * np.inf)
        outward = (side * (values[:, None] + self._shifts))[finite]
        inner, outer = outward.min(), outward.max()

        def excess(distance: float) -> float:
            return self.tail(side * distance, side).value - share

        step = max(outer - inner, _PRECISION * abs(outer), 1e-12)
        while excess(outer) > 0:
            outer, step = outer + step, 2 * step
        while excess(inner) < 0:
            inner, step = inner - step, 2 * step
        distance = optimize.brentq(excess, inner, outer, xtol=_PRECISION * step)
        return Estimate(side * distance, float(errors[finite].mean()))
