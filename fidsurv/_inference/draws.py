"""Draws of all coefficients, kept so that any linear combination of them can be read off exactly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fidsurv._geometry.coordinates import LinearConstraints
from fidsurv._types import Array, Mask

# Both are in units of the sampler's coordinates, in which an escape has length 1 and the solvers reach 1e-8.
_ESCAPE_TOLERANCE, _WALL_TOLERANCE = 1e-8, 1e-6


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws ``finite + t * escape`` as t grows without end, ordered by iteration and then by chain.

    Attributes
    ----------
    estimable
        False for an aliased coefficient, whose draws are held at 0.
    origin, transform
        The coefficients are ``origin + transform @ z`` in the sampler's coordinates z.
    """

    finite: Array
    escape: Array
    estimable: Mask
    origin: Array
    transform: Array
    rules: LinearConstraints

    def scales(self, contrasts: Array) -> Array:
        """Return each contrast's length in the sampler's coordinates; 0 for one that equalities fix."""
        length = np.linalg.norm(contrasts @ self.transform, axis=1)
        return np.where(length > 1e-10 * np.abs(contrasts) @ np.linalg.norm(self.transform, axis=1), length, 0)

    def slopes(self, contrasts: Array) -> Array:
        """Return how fast each contrast runs off in each draw, with rounding set to 0."""
        slope, scale = self.escape @ contrasts.T, self.scales(contrasts)
        return np.where((np.abs(slope) > _ESCAPE_TOLERANCE * scale) & (scale > 0), slope, 0)

    def values(self, contrasts: Array) -> Array:
        """Return (draws, contrasts), counting aliased coefficients as 0."""
        slope = self.slopes(contrasts)
        return self.snapped(np.where(slope == 0, self.finite @ contrasts.T, np.copysign(np.inf, slope)), contrasts)

    def of(self, contrasts: Array) -> Array:
        """Return (draws, contrasts), with NaN for a contrast that involves an aliased coefficient."""
        return np.where(contrasts[:, ~self.estimable].any(axis=1), np.nan, self.values(contrasts))

    def snapped(self, values: Array, contrasts: Array) -> Array:
        """Put values that lie on a constraint, to the solvers' tolerance, exactly on it: p-values count them."""
        if not len(self.rules.labels):
            return values
        scale, size = self.scales(contrasts), np.linalg.norm(self.transform, axis=1)
        rounding = 1e-10 * np.abs(contrasts) @ (size + np.abs(self.origin))
        fixed = contrasts @ self.origin
        values = np.where(scale == 0, np.where(np.abs(fixed) <= rounding, 0, fixed), values)
        for row, limit in zip(self.rules.rows, self.rules.bounds, strict=True):
            multiple = contrasts @ row / (row @ row)
            parallel = self.scales(contrasts - multiple[:, None] * row) <= 1e-10 * scale
            near = np.abs(values - multiple * limit) <= _WALL_TOLERANCE * scale + rounding
            values = np.where(parallel & near, multiple * limit + 0.0, values)
        return values

    def boundary_shares(self) -> dict[str, float]:
        """Return, for each linear rule, the share of draws that meet it with equality."""
        on_wall = np.isclose(self.values(self.rules.rows), self.rules.bounds, rtol=1e-12, atol=0)
        labels = np.array(self.rules.labels, dtype=object)
        return {label: float(on_wall[:, labels == label].any(axis=1).mean()) for label in dict.fromkeys(labels)}
