"""What a fit was asked for, and what it found."""

from __future__ import annotations

from dataclasses import dataclass, field

from fidsurv._inference.draws import Draws
from fidsurv._inference.problem import Maximum
from fidsurv._samplers.driver import ChainSchedule
from fidsurv._spaces.base import State
from fidsurv._types import Array, Mask

INTERVALS = ("paper", "mid", "conservative")
MOST_KEPT_THRESHOLDS = 500_000


@dataclass(frozen=True)
class FitOptions:
    """The checked arguments of `fit`, with the seed turned into `entropy`."""

    n_draws: int
    entropy: int
    method: str
    solver: str
    interval: str
    standardize: bool
    n_chains: int | None
    n_burn: int | None
    n_jobs: int
    progress: bool | str


@dataclass(frozen=True, eq=False)
class Ends:
    """The least and greatest value of a contrast over each draw's feasible set."""

    contrast: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a fit found. It holds no row of the data.

    Attributes
    ----------
    diagnostics
        (coefficients, 4): bulk and tail effective sizes, R-hat, and the estimate's Monte Carlo error.
    separation, free_separation
        As `FiducialProblem.separation` gives them, with and without the constraints.
    constant
        The columns that vary within no risk set.
    ends
        Grows as contrasts are asked for.
    states
        Holds the chains' states behind the draws, if they are few enough to keep.
    """

    options: FitOptions
    schedule: ChainSchedule
    sample: Draws
    diagnostics: Array
    reached: bool
    warm_up: int
    solves: dict[str, int]
    separation: Mask
    free_separation: Mask
    constant: Mask
    maximum: Maximum | None
    llf: float
    nonlinear_shares: list[float]
    ends: list[Ends] = field(default_factory=list)
    states: list[State] = field(default_factory=list, metadata={"saved": False})
