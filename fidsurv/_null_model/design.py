"""The flat arrays from which the law of a likelihood ratio is simulated, in C (`null_law`) or NumPy (`reference`)."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from fidsurv._types import Array, Index

# Newton's method takes under 40 steps to the supremum even under separation, so this many mean that it is stuck.
MAX_STEPS = 1000
# After PATIENCE steps, a slope under SLIGHT counts as 0. Such slopes come from covariates that differ only past their
# seventh digit. Their curvature is lost in rounding, so Newton's method would never stop.
PATIENCE, SLIGHT = 150, 1e-7
# The longest first step, in standard errors at b = 0: so long that its damping costs an ordinary fit no step.
FIRST_RADIUS = 100.0
# The rounding error of a Hessian whose value at b = 0 is the identity.
MIN_CURVATURE = 1e-14
# The rounding error of a log likelihood, as a share of its size and of the point's distance from 0.
ROUNDING = 2e-14
# A step at less than this angle to a constraint's boundary runs along it. Rounding is far smaller.
PARALLEL = 1e-9


class NullDesign(NamedTuple):
    """A Cox model in coordinates z, under ``linear_rows @ z <= bounds``. A group is an event time within a stratum.

    Attributes
    ----------
    x, offset
        A row for each cell: a pattern of covariates, under one value of the time-varying basis.
    pattern, first, last, size
        For each spell: `size` rows at risk from group `first` to group `last`. At group g their cell is
        ``pattern + cell_base[g]``.
    begin, end
        For each group, the range of spells in its stratum.
    run_end
        For each group, the last of its run: groups whose risk sets are nested, with the same cells.
    event_group, failed
        For each event, its group, in order, and the spell of one row that failed there in the data.
    held
        Whether a row that fails in a simulation stays at risk as it did in the data.
    """

    x: Array
    offset: Array
    pattern: Index
    first: Index
    last: Index
    size: Index
    cell_base: Index
    begin: Index
    end: Index
    run_end: Index
    event_group: Index
    failed: Index
    linear_rows: Array
    bounds: Array
    ties: str
    held: bool


class Simulator(Protocol):
    """What both kernels offer. A fit that did not converge gives NaN."""

    def simulate(self, truth: Array, n_free: int, uniforms: Array, exits: Index, tolerance: float) -> Array:
        """Return (simulations, 2): the likelihood ratio, and how far the full fit moves the last coordinate.

        The null fit frees the first `n_free` coordinates. `uniforms` choose who fails at each event, and `exits`
        are the last groups of the rows `failed`; both are (simulations, events).
        """
