"""The profile law and Firth's estimate straight from their definitions, on dense arrays. It imports no fidsurv."""

from itertools import combinations

import numpy as np
from scipy import integrate, linalg, optimize, special


class DenseCox:
    """A Cox model with an array of events by rows. `x` may be a function of time."""

    def __init__(self, time, status, x, entry=-np.inf, stratum=0, offset=0.0, ties="breslow"):
        time, status = np.asarray(time, float), np.asarray(status, bool)
        entry, stratum, self.offset = (np.broadcast_to(part, len(time)) for part in (entry, stratum, offset))
        self.failed = np.flatnonzero(status)
        self.times = time[self.failed]
        together = stratum[self.failed, None] == stratum
        self.at_risk = together & (entry < self.times[:, None]) & (self.times[:, None] <= time)
        self.x = np.array([x(t) if callable(x) else np.asarray(x, float) for t in self.times])
        tied = together & status & (time == self.times[:, None])
        # Each term is (the events that it counts for, their share, the log weight and covariates of each choice).
        self.terms = []
        for k, row in enumerate(self.failed):
            rows, own = np.flatnonzero(self.at_risk[k]), np.flatnonzero(tied[k])
            if ties == "exact" and row == own[0]:
                subsets = np.array(list(combinations(rows, len(own))))
                choices = self.x[k][subsets].sum(axis=1) - self.x[k][own].sum(axis=0)
                self.terms.append((k, 1.0, self.offset[subsets].sum(axis=1), choices))
            elif ties != "exact":
                for rank in range(len(own) if ties == "efron" else 1):
                    weight = np.log(np.where(tied[k, rows], 1 - rank / len(own), 1)) + self.offset[rows]
                    self.terms.append(
                        (k, 1 / len(own) if ties == "efron" else 1.0, weight, self.x[k, rows] - self.x[k, row])
                    )

    def expand(self, b):
        """Return -log L up to a constant, each event's gradient, and the information."""
        loss, gradients, information = 0.0, np.zeros((len(self.failed), len(b))), 0.0
        for k, share, weight, x in self.terms:
            eta = weight + x @ b
            total = np.logaddexp.reduce(eta)
            chance = np.exp(eta - total)
            mean = chance @ x
            loss += share * total
            gradients[k] += share * mean
            information = information + share * ((x - mean).T * chance) @ (x - mean)
        return loss, gradients, information

    def firth(self):
        def penalised(b):
            loss, _, information = self.expand(b)
            return loss - np.linalg.slogdet(information)[1] / 2

        return optimize.minimize(penalised, np.zeros(self.x.shape[2]), jac="3-point", tol=1e-9).x

    def bias(self, b, tangent, nuisance, inverse):
        share = special.softmax(np.where(self.at_risk, self.x @ b + self.offset, -np.inf), axis=1)
        centred = self.x - np.einsum("li,lip->lp", share, self.x)[:, None]
        z, u = centred @ nuisance, centred @ tangent
        earlier = np.einsum("lk,ki,kip->lip", self.times[:, None] > self.times, share, z, optimize=True)
        leverage = np.einsum("li,lip,lip->i", share, z @ inverse, z)
        scale = min(1, len(inverse) / leverage.sum())
        return scale * (1 + scale * leverage) ** 2 @ np.einsum("li,lip,lip->i", share * u, earlier @ inverse, z)

    def lower_tail(self, contrast, grid, open_side=0):
        """Return the mass at or below each value of a fine grid, which must hold all of the finite mass."""
        contrast = np.asarray(contrast, float)
        nuisance, unit = linalg.null_space(contrast[None]), contrast / (contrast @ contrast)
        parts, middle = {}, int(np.argmin(np.abs(grid)))
        for half in (grid[middle:], grid[middle::-1]):
            rest = np.zeros(nuisance.shape[1])
            for value in half:
                for _ in range(50):
                    b = value * unit + nuisance @ rest
                    loss, gradients, information = self.expand(b)
                    inverse = np.linalg.inv(nuisance.T @ information @ nuisance)
                    step = inverse @ nuisance.T @ gradients.sum(axis=0)
                    rest = rest - step / max(1, np.abs(step).max(initial=0))
                    if np.abs(step).max(initial=0) < 1e-4:
                        break
                tangent = unit - nuisance @ inverse @ nuisance.T @ information @ unit
                level = -loss - np.linalg.slogdet(inverse)[1] / 2
                parts[value] = level, self.bias(b, tangent, nuisance, inverse), np.abs(gradients @ tangent).sum()
        level, bias, slopes = np.array([parts[value] for value in grid]).T
        height = level - integrate.cumulative_simpson(bias, x=grid, initial=0)
        height = np.maximum.accumulate(height[::open_side])[::open_side] if open_side else height
        height = np.exp(height - height.max())
        below = height[0] * (open_side < 0) + integrate.cumulative_simpson(height * slopes, x=grid, initial=0)
        return below / (below[-1] + height[-1] * (open_side > 0))

    def limits(self, contrast, low, high, open_side=0):
        grid = np.linspace(low, high, 121)
        scores = special.ndtri(np.clip(self.lower_tail(contrast, grid, open_side), 1e-12, 1 - 1e-12))
        return np.interp(special.ndtri([0.025, 0.975]), scores, grid, -np.inf, np.inf)
