"""The laws of the two ends for one coefficient, by plain quadrature. Nothing here imports fidsurv."""

import numpy as np
from scipy import optimize, special

NODES, WEIGHTS = np.polynomial.legendre.leggauss(30)


class Oracle:
    """Columns: time, status, x, and perhaps start, g (stratum) and o (offset). `far` stands in for infinity."""

    def __init__(self, data, bounds=(-np.inf, np.inf), efron=False, basis=np.ones_like, far=1e5, column="x"):
        x, time, status = data[column].to_numpy(float), data["time"].to_numpy(float), data["status"].to_numpy() == 1
        start, g, self.offset = (
            np.broadcast_to(data.get(k, v), len(x)) for k, v in [("start", -1), ("g", 0), ("o", 0)]
        )
        at_risk = (start < time[status, None]) & (time[status, None] <= time) & (g == g[status, None])
        tied = at_risk & status & (time == time[status, None])
        # One term per event under Breslow's rule; under Efron's, d terms of weight 1 / d.
        d = tied.sum(axis=1) if efron else np.ones(len(tied), dtype=int)
        event, rank = np.repeat(np.arange(len(d)), d), np.concatenate([np.arange(k) for k in d])
        self.mean = (event == np.arange(len(d))[:, None]) / d[:, None]
        with np.errstate(divide="ignore"):
            weight = np.log(at_risk[event] - tied[event] * (rank / d[event])[:, None])
        self.base = weight + self.offset - self.offset[status][event, None]
        self.gap = ((x - x[status, None]) * basis(time[status])[:, None])[event]
        self.bounds, self.ends = bounds, np.clip(bounds, -far, far)
        grid = np.sinh(np.linspace(*np.arcsinh(20 * self.ends), 60)) / 20
        g_low, g_high = self.terms(self.ends)[1]
        kinks = [
            optimize.brentq(lambda b, k=k: self.terms([b])[1][0, k], *self.ends, xtol=1e-13)
            for k in np.flatnonzero((g_low < 0) & (g_high > 0))
        ]
        self.edges = np.unique(np.r_[grid[1:-1], self.ends, kinks])
        self.atoms = -self.terms(self.ends)[0]
        self.edges = self.refined(self.edges)
        self.cells = np.array([self.mass(a, b) for a, b in zip(self.edges[:-1], self.edges[1:], strict=True)])
        self.totals = np.logaddexp(self.atoms, special.logsumexp(self.cells, axis=0))

    def refined(self, edges):
        """Halve each cell that matters until log L is nearly straight on it, and falls by little."""
        for _ in range(40):
            loss, g = self.terms(edges)
            width, slope = np.diff(edges), g.sum(axis=1)
            matters = np.minimum(loss[1:], loss[:-1]) < loss.min() + 720
            bend, fall = np.diff(slope) * width, np.abs(np.diff(loss))
            split = matters & ((bend > 0.02) | (fall > 20))
            if not split.any():
                break
            edges = np.sort(np.r_[edges, (edges[:-1] + width / 2)[split]])
        return edges

    def terms(self, b):
        """Return -log L and each g_k."""
        eta = np.asarray(b)[:, None, None] * self.gap + self.base
        top = eta.max(axis=2, keepdims=True)
        risk = np.exp(eta - top)
        total = risk.sum(axis=2)
        return (np.log(total) + top[..., 0]) @ self.mean.sum(axis=0), (risk * self.gap).sum(
            axis=2
        ) / total @ self.mean.T

    def mass(self, a, b):
        """Return the log masses of lo and hi between a and b."""
        loss, g = self.terms((a + b) / 2 + (b - a) / 2 * NODES)
        with np.errstate(divide="ignore"):
            parts = [np.maximum(s * g, 0).sum(axis=1) * np.exp(loss.min() - loss) @ WEIGHTS for s in (-1, 1)]
            return np.log(np.array(parts) * (b - a) / 2) - loss.min()

    def tail(self, value, side, conservative=False):
        """Return the probability at or below (side -1) or at or above (side 1) a value within the bounds."""
        i = np.clip(np.searchsorted(self.edges, value), 1, len(self.cells))
        if side < 0:
            parts = [*self.cells[: i - 1], self.mass(self.edges[i - 1], value), [self.atoms[0], -np.inf]]
        else:
            parts = [*self.cells[i:], self.mass(value, self.edges[i]), [-np.inf, self.atoms[1]]]
        tails = np.exp(special.logsumexp(parts, axis=0) - self.totals)
        return tails[int(side > 0)] if conservative else tails.mean()

    def limit(self, share, side, conservative=False):
        near, far = (0, 1) if side < 0 else (1, 0)
        if self.tail(self.ends[near], side, conservative) >= share:
            return self.bounds[near]
        if self.tail(self.ends[far], side, conservative) < share:
            return self.bounds[far]
        return optimize.brentq(lambda b: self.tail(b, side, conservative) - share, *self.ends, xtol=1e-11)
