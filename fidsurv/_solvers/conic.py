"""Problems in SCS's native form: minimise c'x subject to b - A x in a product of cones.

Rows come in SCS's order: zero, linear, exponential. Its exponential cone is {(u, v, t) : v exp(u / v) <= t}.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from fidsurv._geometry.events import CoxEvents
from fidsurv._geometry.region import Region
from fidsurv._geometry.totals import HEIGHT_TOLERANCE
from fidsurv._types import Array, Index

_NO_WEIGHT = 1e-12  # Weights are counts or Efron's fractions, so a smaller one is what a subtraction left of 0.


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """SCS's data. The first entries of x are ``z - start``, and the problem's constraints follow the zero cone."""

    A: sparse.csc_array
    b: Array
    c: Array
    cone: dict[str, int]
    start: Array
    size: int
    minimised: int | None = None

    def minimising(self, k: int) -> ConeProgram:
        """Take the left side of constraint k as the objective."""
        unit = np.zeros(len(self.b))
        unit[self.cone["z"] + k] = 1
        return replace(self, c=unit @ self.A, minimised=k)

    def read(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the point and the multipliers from SCS's primal and dual solutions."""
        first = self.cone["z"]
        z, multipliers = self.start + x[: len(self.start)], y[first : first + self.size].copy()
        if self.minimised is None:
            return z, multipliers
        multipliers[self.minimised] = 1
        return np.append(z, self.c @ x - self.b[first + self.minimised]), multipliers


def _pinned_axes(pinned: Array | None, dim: int) -> Array:
    if pinned is None:
        return np.empty((0, dim))
    eigenvalues, axes = np.linalg.eigh(pinned)
    return axes.T[eigenvalues > 0.5]


def linear_program(rows: Array, bounds: Array, objective: Array, start: Array, pinned: Array | None) -> ConeProgram:
    """Write: maximise objective'z subject to ``rows @ z <= bounds``."""
    fixed = _pinned_axes(pinned, len(start))
    dense = np.vstack([fixed, rows])
    height, width = dense.shape
    # Naming every entry takes a third of the time that searching for the zeros does.
    parts = (
        dense.T.ravel(),
        np.tile(np.arange(height, dtype=np.int32), width),
        np.arange(width + 1, dtype=np.int32) * height,
    )
    b = np.concatenate([np.zeros(len(fixed)), bounds - rows @ start])
    cone = {"z": len(fixed), "l": len(rows)}
    return ConeProgram(sparse.csc_array(parts, shape=dense.shape), b, -objective, cone, start, len(rows))


@dataclass
class _LogSums:
    """Nodes s >= log(sum of weighted risks + exp(s of the parent node)), shared between overlapping risk sets."""

    parent: list[int] = field(default_factory=list)
    patterns: list[Index] = field(default_factory=list)
    weights: list[Array] = field(default_factory=list)

    def add(self, weights: Array, parent: int = -1) -> list[int]:
        """Add risk sets, a row of weights each, in order of time, and return the node of each.

        Nested sets form a chain, in which a row appears once. Other sets share what they have in common, by halves.
        """
        nodes: list[int] = []
        while len(weights):
            common = weights.min(axis=0)
            if (present := np.flatnonzero(common > _NO_WEIGHT)).size:
                self.parent.append(parent)
                self.patterns.append(present)
                self.weights.append(common[present])
                parent, weights = len(self.parent) - 1, weights - common
            if weights[-1].max() > _NO_WEIGHT:
                half = len(weights) // 2
                return self.add(weights[:half], parent) + self.add(weights[half:], parent) + nodes
            nodes, weights = [parent, *nodes], weights[:-1]
        return nodes


@dataclass(frozen=True, eq=False)
class _Template:
    """The part of a Cox program that does not depend on the thresholds, the objective or the start."""

    A: sparse.csc_array
    b: Array
    z_columns: Array
    cone: dict[str, int]
    edges: tuple[Index, Index, Index]


def _log_sums(events: CoxEvents, terms: Index, escape: Array | None) -> tuple[_LogSums, Index, Array]:
    """Return the nodes for some terms, each term's node, and each node's multipliers of the covariates."""
    risk = events.risk
    weights = risk.sums.rows(terms)
    basis = np.ones((len(terms), risk.x.shape[1])) if risk.basis is None else risk.basis[risk.term_group[terms]]
    if escape is not None:
        height = (basis * escape) @ risk.x.T
        floor = height[np.arange(len(terms)), risk.term_own[terms]] - HEIGHT_TOLERANCE * np.abs(height).max()
        weights = weights * (height >= floor[:, None])
    sums, nodes, node_basis = _LogSums(), list[int](), list[Array]()
    for run in np.split(np.arange(len(terms)), np.flatnonzero((basis[1:] != basis[:-1]).any(axis=1)) + 1):
        nodes += sums.add(weights[run])
        node_basis += [basis[run[0]]] * (len(sums.parent) - len(node_basis))
    return sums, np.array(nodes), np.array(node_basis)


@lru_cache(maxsize=8)
def _template(events: CoxEvents, event_key: bytes, escape_key: bytes, fixed_key: bytes, wall_key: bytes) -> _Template:
    """Lay out the variables (z, a log-sum s per node, a share t per cone). Arrays come as bytes, to be cached."""
    risk, dim = events.risk, events.dim
    event = np.frombuffer(event_key, dtype=np.intp)
    fixed, walls = np.frombuffer(fixed_key).reshape(-1, dim), np.frombuffer(wall_key).reshape(-1, dim)
    is_event = event >= 0
    terms = np.flatnonzero(np.isin(risk.term_group, risk.group[event[is_event]] if is_event.any() else 0))
    sums, term_node, node_basis = _log_sums(events, terms, np.frombuffer(escape_key) if escape_key else None)

    n_nodes, parent = len(sums.parent), np.array(sums.parent)
    pattern, linked = np.concatenate(sums.patterns), np.flatnonzero(parent >= 0)
    owner = np.concatenate([np.repeat(np.arange(n_nodes), [len(part) for part in sums.patterns]), linked])
    n_cones, x = len(owner), risk.x[pattern] * node_basis[owner[: len(pattern)]]
    first_sum = len(fixed) + len(event)
    u_row = first_sum + n_nodes + 3 * np.arange(n_cones)
    t_column = dim + n_nodes + np.arange(n_cones)

    z_columns, b = np.zeros((u_row[-1] + 3, dim)), np.zeros(u_row[-1] + 3)
    z_columns[: len(fixed)] = fixed
    z_columns[len(fixed) + np.flatnonzero(~is_event)] = walls
    z_columns[len(fixed) + np.flatnonzero(is_event)] = -events.own_x[event[is_event]]
    b[len(fixed) + np.flatnonzero(is_event)] = events.own_offset[event[is_event]]
    z_columns[u_row[: len(pattern)]] = -x @ events.transform
    b[u_row[: len(pattern)]] = np.log(np.concatenate(sums.weights)) + risk.offset[pattern] + x @ events.origin
    b[first_sum : first_sum + n_nodes] = b[u_row + 1] = 1

    row, term = np.nonzero(is_event[:, None] & (risk.group[event][:, None] == risk.term_group[terms]))
    z_row, z_column = np.nonzero(z_columns)
    entries = [
        (z_row, z_column, z_columns[z_row, z_column]),
        (len(fixed) + row, dim + term_node[term], 1 / np.bincount(row)[row]),  # mean s - own risk <= E
        (first_sum + owner, t_column, np.ones(n_cones)),  # a node's shares sum to at most 1
        (u_row, dim + owner, np.ones(n_cones)),  # exp(log risk - s) <= t
        (u_row[len(pattern) :], dim + parent[linked], -np.ones(len(linked))),
        (u_row + 2, t_column, -np.ones(n_cones)),
    ]
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    matrix = sparse.csc_array((values, (rows, columns)), shape=(len(b), dim + n_nodes + n_cones))
    cone = {"z": len(fixed), "l": len(event) + n_nodes, "ep": n_cones}
    return _Template(matrix, b, z_columns, cone, (u_row[: len(pattern)], owner[: len(pattern)], parent))


def cox_program(
    region: Region,
    events: CoxEvents,
    which: Index,
    thresholds: Array,
    objective: Array,
    start: Array,
    pinned: Array | None,
) -> ConeProgram:
    """Write the paper's Theorem 2 for the constraints `which`, with equal rows merged and nested risk sets chained."""
    is_wall, dropped = which >= events.size, np.isinf(thresholds)
    wall = which[is_wall] - events.size
    template = _template(
        events,
        np.where(is_wall, -1, which).astype(np.intp).tobytes(),
        b"" if region.escape is None else region.escape[0].tobytes(),
        _pinned_axes(pinned, events.dim).tobytes(),
        (region.walls[wall] * ~dropped[is_wall, None]).tobytes(),
    )
    # Measuring z and each s from its value at the start keeps b small, and SCS's tolerances are relative to b.
    b, first = template.b - template.z_columns @ start, template.cone["z"]
    b[:first] = 0
    b[first : first + len(which)] += np.where(dropped, 1, thresholds)
    b[first + np.flatnonzero(is_wall)] += np.where(dropped[is_wall], 0, region.bounds[wall])
    u_row, owner, parent = template.edges
    log_sum = np.logaddexp.reduceat(b[u_row], np.searchsorted(owner, np.arange(len(parent))))
    for node in np.flatnonzero(parent >= 0):
        log_sum[node] = np.logaddexp(log_sum[node], log_sum[parent[node]])
    centre, c = np.zeros((2, template.A.shape[1]))
    centre[events.dim : events.dim + len(parent)], c[: events.dim] = log_sum, -objective
    return ConeProgram(template.A, b - template.A @ centre, c, template.cone, start, len(which))
