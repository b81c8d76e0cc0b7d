"""Exact ties: f = log(sum of the risks of all subsets of d rows) - log(risk of the d that failed), one per tied set."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fidsurv._geometry.events import Expansion, pick
from fidsurv._geometry.lattice import Block, Lattice
from fidsurv._geometry.recursions import Recursion
from fidsurv._geometry.risksets import RiskSets, distinct_rows, ragged
from fidsurv._geometry.ties import BRESLOW
from fidsurv._geometry.totals import HEIGHT_TOLERANCE
from fidsurv._types import Array, Index, Mask

_BLOCKWISE = 8  # Only one block is in use at a time, so a batch may hold this many times the numbers that fit in cache.


def _edges_left_behind(lattice: Lattice, escape: Array | None) -> Iterator[Mask | None]:
    """Yield for each block, as (slots, nodes, escapes), the edges that lie on no highest path to their node."""
    if escape is None:
        yield from [None] * len(lattice.blocks)
        return
    rise, height = lattice.x @ escape.T, np.zeros((len(lattice.member) + 1, len(escape)))
    tolerance = HEIGHT_TOLERANCE * (np.abs(escape) @ lattice.reach)
    for block in lattice.blocks:
        reached = height[block.parent] + block.taken * rise[block.member]
        height[block.nodes] = reached.max(axis=0)
        yield reached < height[block.nodes] - tolerance


class SubsetEvents:
    """The f of each group at coefficients ``origin + transform @ z``, summed along a lattice in logarithms.

    A gradient is the mean over the subsets of their total covariates, less that of the failing rows, and a Hessian
    is their variance. Both are built from the shares of each node's edges, so neither can overflow.
    """

    def __init__(self, risk: RiskSets, lattice: Lattice, origin: Array, transform: Array) -> None:
        self.risk, self.origin, self.transform, self._lattice = risk, origin, transform, lattice
        self.size, self.dim, self.group = risk.n_groups, transform.shape[1], np.arange(risk.n_groups)
        self.cost = len(lattice.owner) * (2 + self.dim) // _BLOCKWISE + self.size * (1 + self.dim)
        self._x, self._offset = lattice.x @ transform, lattice.offset + lattice.x @ origin
        own = np.zeros((self.size, self.dim + 1))
        failing = lattice.members.failing[:, None] * np.column_stack([self._offset, self._x])
        np.add.at(own, lattice.members.group, failing)
        self.own_offset, self.own_x = own[:, 0], own[:, 1:]

    def _shares(self, z: Array, escape: Array | None) -> tuple[Array, list[Array]]:
        """Return the f, and for each block its edges' shares of their nodes, as (slots, nodes, points)."""
        lattice, shares = self._lattice, []
        eta, log_sum = self._x @ z.T + self._offset[:, None], np.zeros((len(lattice.member) + 1, len(z)))
        for block, behind in zip(lattice.blocks, _edges_left_behind(lattice, escape), strict=True):
            terms = log_sum[block.parent] + block.log_ways
            terms += block.taken * eta[block.member]
            if behind is not None:
                terms = np.where(behind, -np.inf, terms)
            terms -= (peak := terms.max(axis=0))
            total = np.exp(terms, out=terms).sum(axis=0)
            log_sum[block.nodes] = peak + np.log(total)
            shares.append(np.divide(terms, total, out=terms))
        return log_sum[lattice.head].T - z @ self.own_x.T - self.own_offset, shares

    def values(self, z: Array, escape: Array | None = None) -> Array:
        return self._shares(z, escape)[0]

    def expand(self, z: Array, escape: Array | None = None, which: Index | None = None) -> Expansion:
        lattice, (value, shares), count = self._lattice, self._shares(z, escape), len(z)
        mean, stages = np.zeros((self.dim, len(lattice.member) + 1, count)), list[tuple[Block, Array, Array]]()
        for block, share in zip(lattice.blocks, shares, strict=True):
            through = mean.take(block.parent, axis=1)
            through += block.taken * self._x[block.member].T[:, None, :, None]
            mean[:, block.nodes] = np.einsum("asnp,snp->anp", through, share)
            through -= mean[:, None, block.nodes]
            stages.append((block, share, through))

        def curvature(weights: Array) -> Array:
            # The variance of a path's total is the sum of what each of its steps adds, a sum of squares.
            flow, total = np.zeros(mean.shape[1:]), np.zeros((count, self.dim, self.dim))
            point = np.arange(count)
            np.add.at(flow, (lattice.head if which is None else lattice.head[which], point[:, None]), weights)
            for block, share, surprise in stages[::-1]:
                along = share * flow[block.nodes]
                np.add.at(flow.ravel(), (block.parent[:, :, None] * count + point).ravel(), along.ravel())
                total += np.einsum("asnp,bsnp->abp", surprise * along, surprise).T
            return total

        return Expansion(pick(value, which), pick(mean[:, lattice.head].T - self.own_x, which), curvature)

    def narrowed(self, which: Index) -> tuple[SubsetEvents, Index]:
        return self, which

    def recursion(self, events: Index, escape: Array | None) -> Recursion:
        groups, place = np.unique(events, return_inverse=True)
        lattice = Lattice(self.risk.at_groups(groups))
        kept = np.ones(len(lattice.owner), dtype=bool)
        behind = _edges_left_behind(lattice, None if escape is None else escape[None])
        for block, lost in zip(lattice.blocks, behind, strict=True):
            kept[block.edge] = True if lost is None else ~lost[:, :, 0]
        member, taken = lattice.member[lattice.owner[kept]], lattice.taken[kept]
        terms = lattice.x[member] * taken[:, None], lattice.offset[member] * taken + lattice.log_ways[kept]
        return Recursion(lattice.owner[kept], lattice.parent[kept], *terms, np.arange(len(events)), lattice.head[place])


def listed_subsets(lattice: Lattice) -> RiskSets:
    """Return risk sets with the same f and no ties: a stratum for each group, and a row for each of its subsets."""
    members, n_groups = lattice.members, len(lattice.head)
    rows = np.column_stack([lattice.offset, lattice.x])
    group: np.ndarray = np.arange(n_groups)
    node, own = lattice.head, np.ones(n_groups, dtype=bool)
    log_ways: np.ndarray = np.zeros(n_groups)
    # Each subset's total less that of the failing rows, summed row by row so that the rows they share add exactly 0.
    excess: np.ndarray = np.zeros((n_groups, rows.shape[1]))
    finished = []
    while len(node):
        path, edge = ragged(lattice.first_edge[node], lattice.first_edge[node] + lattice.fan[node])
        member, group, node = lattice.member[node[path]], group[path], lattice.parent[edge]
        extra = lattice.taken[edge] - members.failing[member] * (members.group[member] == group)
        own, log_ways = own[path] & (extra == 0), log_ways[path] + lattice.log_ways[edge]
        excess = excess[path] + extra[:, None] * rows[member]
        finished.append([part[node < 0] for part in (group, own, log_ways, excess)])
        group, own, log_ways, excess, node = (part[node >= 0] for part in (group, own, log_ways, excess, node))
    group, own, log_ways, excess = map(np.concatenate, zip(*finished, strict=True))
    # The subset that failed leaves its equals, if it has any, for a row of its own.
    rival = ~own | (log_ways > 0)
    log_ways[own & rival] += np.log(-np.expm1(-log_ways[own & rival]))
    group, x = np.append(group[rival], np.arange(n_groups)), np.pad(excess[rival, 1:], ((0, n_groups), (0, 0)))
    fails, log_risk = np.arange(len(group)) >= rival.sum(), np.pad((log_ways + excess[:, 0])[rival], (0, n_groups))
    first, rank = distinct_rows([group, *x.T, fails])
    group, offset, peak = group[first], np.full(len(first), -np.inf), np.zeros(n_groups)
    np.logaddexp.at(offset, rank, log_risk)
    np.maximum.at(peak, group, offset)
    spells = np.arange(len(group)), group, group, np.ones(len(group), dtype=np.intp), fails[first]
    return RiskSets(x[first], offset - peak[group], group, *spells, n_groups, BRESLOW, None)
