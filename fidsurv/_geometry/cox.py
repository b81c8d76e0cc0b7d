"""The Cox model's f_k under any tie rule."""

from __future__ import annotations

from fidsurv._geometry.events import CoxEvents, LogSumEvents
from fidsurv._geometry.lattice import Lattice
from fidsurv._geometry.risksets import RiskSets
from fidsurv._geometry.subsets import SubsetEvents, listed_subsets
from fidsurv._types import Array

_ROWS_PER_EDGE = 8  # A listed subset is a plain row, which the compiled kernel sums at least this much faster.
_EDGES_PER_BLOCK = 10  # Python's overhead on a block, for a batch of points, is that of this many edges.
_MOST_LISTING = 5_000_000  # Subsets times the length of their paths: listing more takes over a second.


def cox_events(risk: RiskSets, origin: Array, transform: Array, direct: bool = False) -> LogSumEvents:
    """Return the f_k at coefficients ``origin + transform @ z``, as the risk sets' tie rule defines them.

    Under exact ties there is one f for each group. If they come as `CoxEvents`, its rows are the subsets.
    """
    if not risk.ties.fail_together:
        return CoxEvents(risk, origin, transform, direct)
    lattice = Lattice(risk)
    subsets, steps = lattice.count_paths(), len(lattice.blocks)
    if subsets <= min(_ROWS_PER_EDGE * (len(lattice.owner) + _EDGES_PER_BLOCK * steps), _MOST_LISTING / steps):
        return CoxEvents(listed_subsets(lattice), origin, transform)
    return SubsetEvents(risk, lattice, origin, transform)
