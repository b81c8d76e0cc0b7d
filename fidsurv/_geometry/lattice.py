"""The subsets of each risk set that could have failed together, as paths through a lattice.

Patterns are taken one at a time. A node is "r rows chosen among the patterns so far", and an edge into it takes some
rows of the latest pattern. The sum over all subsets of d rows is then a chain of short sums, and nested risk sets
share one chain.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fidsurv._geometry.risksets import RiskSets, check_exact_size, ragged
from fidsurv._types import Array, Index


class Block(NamedTuple):
    """Nodes that can be summed at once, with their edges as (slots, nodes). A spare slot has no weight."""

    nodes: slice
    member: Index
    edge: Index
    parent: Index
    taken: Array
    log_ways: Array


def _log_binomials(count: Index, taken: Index) -> Array:
    """Return log C(count, taken) by sums of small terms: a difference of log-gammas loses digits at large counts."""
    distinct, rank = np.unique(count, return_inverse=True)
    most = np.zeros(len(distinct), dtype=np.intp)
    np.maximum.at(most, rank, taken)
    rows = [np.log((n - np.arange(k)) / np.arange(1, k + 1)).cumsum() for n, k in zip(distinct, most, strict=True)]
    return np.concatenate([part for row in rows for part in ([0], row)])[(np.cumsum(most + 1) - most - 1)[rank] + taken]


def _to_chain_end(values: Index, chain: Index) -> Index:
    """Return the greatest of the values from each place to the end of its chain."""
    lift = chain * (np.ptp(values) + 1)
    return np.maximum.accumulate((values - lift)[::-1])[::-1] + lift


class Lattice:
    """The nodes and edges that some group needs. Node -1 is the empty choice.

    Attributes
    ----------
    members, x, offset
        The patterns in the order of their chains, with their covariates at that time.
    reach
        The size of each column, in these groups or any other, against which heights are compared.
    member, fan, first_edge
        For each node, its latest member and its edges.
    owner, parent, taken, log_ways
        For each edge, its ends, the rows that it takes, and the log of the number of ways to take them.
    head
        For each group, the node that holds its subsets.
    """

    def __init__(self, risk: RiskSets) -> None:
        self.members = group, pattern, chain, count, failing = risk.members
        self.x = risk.x[pattern] * (1 if risk.basis is None else risk.basis[group])
        self.offset = risk.offset[pattern]
        self.reach = np.abs(risk.x).max(axis=0) * (1 if risk.basis is None else np.abs(risk.basis).max(axis=0))
        tied = np.bincount(group, failing).astype(np.intp)
        place, last = np.arange(len(group)), np.zeros(risk.n_groups, dtype=np.intp)
        np.maximum.at(last, group, place)
        depth = place - np.searchsorted(chain, chain)
        usable = np.minimum(count, tied.max())
        seen = np.cumsum(usable)
        # No more are chosen than a later group needs, and no fewer than let it reach its number.
        most = np.minimum(seen - (seen - usable)[place - depth], _to_chain_end(tied[group], chain))
        least = np.maximum(seen - _to_chain_end((seen[last] - tied)[group], chain), 0)
        check_exact_size((most - least + 1).sum())

        member, chosen = ragged(least, most + 1)
        before = [np.where(depth > 0, np.roll(end, 1), 0)[member] for end in (least, most)]
        low, high = np.maximum(chosen - before[1], 0), np.minimum(usable[member], chosen - before[0]) + 1
        check_exact_size((high - low).sum())
        # Nodes of one depth need only those before, and those with about as many edges are summed together.
        slots = np.ceil(np.log2(np.maximum(high - low, 2)))
        order = np.lexsort([slots, depth[member]])
        number, zero = np.argsort(order), np.cumsum(most - least + 1) - most - 1
        self.member, self.fan = member[order], (high - low)[order]
        self.first_edge, self.head = np.cumsum(self.fan) - self.fan, number[zero[last] + tied]
        self.owner, self.taken = ragged(low[order], high[order])
        latest, rest = self.member[self.owner], chosen[order][self.owner] - self.taken
        self.parent = np.where(depth[latest] > 0, number[(zero[latest - 1] + rest) * (depth[latest] > 0)], -1)
        self.log_ways = _log_binomials(count[latest], self.taken)
        ends = [0, *np.flatnonzero((np.diff(slots[order]) != 0) | (np.diff(depth[self.member]) != 0)) + 1, len(order)]
        self.blocks = [self._block(slice(*pair)) for pair in pairwise(ends)]

    def _block(self, nodes: slice) -> Block:
        fan = self.fan[nodes]
        slot = np.arange(fan.max())[:, None]
        edge = self.first_edge[nodes] + np.minimum(slot, fan - 1)
        log_ways = np.where(slot < fan, self.log_ways[edge], -np.inf)
        taken = self.taken[edge].astype(float)
        return Block(nodes, self.member[nodes], edge, self.parent[edge], taken[:, :, None], log_ways[:, :, None])

    def count_paths(self) -> float:
        """Return the number of subsets of all groups, where those that differ only in equal rows count as one."""
        paths = np.ones(len(self.member) + 1)
        with np.errstate(over="ignore"):
            for block in self.blocks:
                paths[block.nodes] = paths[block.parent].sum(axis=0, where=np.isfinite(block.log_ways[:, :, 0]))
            return float(paths[self.head].sum())
