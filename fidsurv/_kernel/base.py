"""What the default sampler asks of a kernel. Only flat arrays pass through."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from fidsurv._spaces.base import State
from fidsurv._types import Array


class Proposal(NamedTuple):
    """A multivariate t, ``centre + root @ u``, and the size, up to 1, of the shorter moves that preserve it."""

    centre: Array
    root: Array
    freedom: int
    stride: float


class Rounds(NamedTuple):
    """Where the chains now are, the states to draw from, and the share of the short moves that were accepted.

    `visited` is ordered by iteration and then by chain. Its thresholds may be those of each round's last state alone.
    """

    state: State
    visited: State
    acceptance: float


class Kernel(Protocol):
    """Does the rounds: solve in a random direction, move the solution, and rebuild E."""

    def advance(self, state: State, proposal: Proposal, rounds: int) -> Rounds:
        """Run some rounds of each chain."""
