"""Algorithm 1 with the paper's literal cone form on SCS: a cone for every event and row at risk. It is a peer only."""

import numpy as np
import scs
from scipy import sparse


class LiteralForm:
    """Theorems 1 and 2, in the variables (b, a log-sum s per event, a share t per event and row at risk)."""

    def __init__(self, time, status, x, **settings):
        self.events, self.x, self.settings = np.flatnonzero(status), x, settings
        event, row = np.nonzero(time >= time[self.events, None])
        (m, p), pairs = x[self.events].shape, len(event)
        member = sparse.csr_array((np.ones(pairs), (np.arange(pairs), event)))
        # s_k - x_k'b <= E_k;  sum_j t_jk <= 1;  (x_j'b - s_k, 1, t_jk) in SCS's exponential cone.
        self.levels = sparse.hstack([-x[self.events], sparse.eye_array(m), sparse.csr_array((m, pairs))], "csr")
        shares = sparse.hstack([sparse.csr_array((m, p + m)), member.T])
        parts = [
            sparse.hstack([-x[row], member, sparse.csr_array((pairs, pairs))]),
            sparse.csr_array((pairs, p + m + pairs)),
            sparse.hstack([sparse.csr_array((pairs, p + m)), -sparse.eye_array(pairs)]),
        ]
        cones = sparse.vstack(parts, "csr")[np.arange(3 * pairs).reshape(3, pairs).T.ravel()]
        self.rest, self.pairs = sparse.vstack([shares, cones]), pairs
        self.rest_limits = np.concatenate([np.ones(m), np.tile([0.0, 1, 0], pairs)])

    def _solve(self, kept, levels, cost):
        data = {
            "A": sparse.vstack([self.levels[kept], self.rest], "csc"),
            "b": np.append(levels[kept], self.rest_limits),
            "c": cost,
        }
        return scs.solve(data, {"l": len(kept) + len(levels), "ep": self.pairs}, verbose=False, **self.settings)["x"]

    def lowest(self, levels, k):
        """Return the least -log q_k under the other constraints."""
        cost = self.levels[[k]].toarray()[0]
        return cost @ self._solve(np.delete(np.arange(len(levels)), k), levels, cost)

    def vertex(self, levels, w):
        """Return the point that maximises w'b."""
        cost = np.append(-w, np.zeros(len(levels) + self.pairs))
        return self._solve(np.arange(len(levels)), levels, cost)[: len(w)]

    def gibbs(self, levels, sweeps, rng):
        """Return a draw for each sweep."""
        draws = []
        for _ in range(sweeps):
            for k in range(len(levels)):
                # At its default tolerance SCS now and then gives no answer. Only the time of this run is used.
                if np.isfinite(lowest := self.lowest(levels, k)):
                    levels[k] = lowest + rng.exponential()
            draws.append(self.vertex(levels, rng.standard_normal(self.x.shape[1])))
        return np.array(draws)
