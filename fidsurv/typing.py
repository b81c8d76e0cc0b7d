"""The types of fidsurv's arguments, for annotating your own code: ``rule: fidsurv.typing.Interval = "mid"``."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from patsy import EvalEnvironment
    from scipy import optimize

Alternative = Literal["two-sided", "less", "greater"]
Band = Literal["pointwise", "simultaneous"]
Interval = Literal["auto", "profile", "paper", "mid", "conservative", "calibrated"]
Missing = Literal["drop", "raise"]
PointEstimate = Literal["auto", "median", "predictive", "firth"]
PredictionType = Literal["lhr", "hr", "cumhaz", "surv"]
ShowProgress = bool | Literal["auto"]
Solver = Literal["auto", "numpy", "scs"]
Ties = Literal["breslow", "efron", "exact"]
TimeTransform = Literal["km", "rank", "identity", "log"]
# PHReg's optimisers are accepted as a method, and mean "auto".
Optimiser = Literal["newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize"]
Method = Literal["auto", "exact", "kkt", "gibbs"] | Optimiser


class Frame(Protocol):
    """A pandas or polars data frame, or an Arrow table."""

    @property
    def columns(self) -> object:
        """The columns, or their names."""


Values: TypeAlias = ArrayLike | Sequence[Hashable]
# A column's name, an expression, or its values.
Column: TypeAlias = str | Values
Data: TypeAlias = Frame | Mapping[Any, Any] | NDArray[np.void]
NewRows: TypeAlias = Data | Sequence[Mapping[str, object]] | ArrayLike
# One value for all the new rows, or one for each.
PerRow: TypeAlias = Hashable | Values | Frame
Times: TypeAlias = ArrayLike | timedelta | Sequence[timedelta]
# A key is a name, a level, or a pair (variable, level). Mapping's keys are invariant, so a union would refuse a dict.
Labels: TypeAlias = Mapping[Any, str]

# Text such as "a - b", or a weight for each coefficient, in order or by name.
Combination: TypeAlias = str | ArrayLike | Mapping[str, float]
# Text such as "a = b, c = 0", a matrix R, or the pair (R, q) of R b = q.
Hypotheses: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]
Bound: TypeAlias = float | Sequence[float | None] | NDArray[Any]
Bounds: TypeAlias = "Bound | Mapping[str, Bound] | optimize.Bounds"
Constraint: TypeAlias = "str | optimize.LinearConstraint | optimize.NonlinearConstraint"
Constraints: TypeAlias = "Constraint | Sequence[Constraint]"
Link: TypeAlias = Literal["exp", "linear"] | Callable[[NDArray[np.float64]], ArrayLike]
Environment: TypeAlias = "int | Mapping[str, Any] | EvalEnvironment"
Seed: TypeAlias = (
    int | np.integer | np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | np.random.RandomState
)


class OptimiserKeywords(TypedDict, total=False):
    """The options of PHReg's optimisers, which are accepted and ignored."""

    start_params: object
    maxiter: object
    full_output: object
    disp: object
    fargs: object
    callback: object
    retall: object
    skip_hessian: object
    tol: object
    gtol: object
    xtol: object
    ftol: object
    pgtol: object
    avextol: object
    maxfun: object
    factr: object
    epsilon: object
    norm: object
    m: object
    ridge_factor: object
    min_method: object
    warn_convergence: object
    niter: object
    niter_success: object
    stepsize: object
    T: object


class _SerialFitKeywords(OptimiserKeywords, total=False):
    n_draws: int | None
    seed: Seed | None
    method: Method
    solver: Solver
    interval: Interval
    estimate: PointEstimate
    standardize: bool
    n_chains: int | None
    n_burn: int | None
    progress: ShowProgress


class FitKeywords(_SerialFitKeywords, total=False):
    """The options of `PHRegFiducial.fit`."""

    n_jobs: int | None


class _ScreenKeywords(_SerialFitKeywords, total=False):
    entry: Column | None
    start: Column | None
    strata: Column | None
    offset: Column | None
    subset: Column | None
    freq_weights: Column | None
    weights: Column | None
    groups: Column | None
    ties: Ties
    missing: Missing
    eval_env: Environment | None


class _SubgroupKeywords(_ScreenKeywords, total=False):
    bounds: Bounds | None
    constraints: Constraints | None
    link: Link
    time_varying: Mapping[str, str] | None


class ModelKeywords(_SubgroupKeywords, FitKeywords, total=False):
    """The arguments of `phreg_fiducial` that follow `status`."""


class _RowKeywords(TypedDict, total=False):
    strata: PerRow | None
    offset: PerRow | None
    extrapolate: bool


class _CurveKeywords(_RowKeywords, total=False):
    data: NewRows | None
    levels: Hashable | Sequence[Hashable] | None
