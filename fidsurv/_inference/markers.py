"""The figures of a model's last coefficient alone, at no more cost than a screen of many such models can bear."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from fidsurv._geometry.coordinates import ROUNDING_SHARE, Coordinates
from fidsurv._geometry.risksets import RiskSets
from fidsurv._inference.confidence import ConfidenceDistribution, Figure, limits, p_value
from fidsurv._inference.distribution import Empirical
from fidsurv._inference.estimators import make_estimator, wants_predictive
from fidsurv._inference.exact.confidence import ExactDistribution
from fidsurv._inference.exact.law import integrated, wants_exact
from fidsurv._inference.exact.quadrature import integrate
from fidsurv._inference.far.extended import Extended
from fidsurv._inference.far.table import RULES, TailFinder
from fidsurv._inference.fit import FiducialLaw, Fit, FitOptions
from fidsurv._inference.intervals import INTERVAL_RULES, chosen_interval
from fidsurv._inference.problem import FiducialProblem, numerical_work
from fidsurv._inference.sampled import SampledLaw
from fidsurv._models.base import RiskModel
from fidsurv._types import SurvivalData

# Draws, and the p-value that a marker must clearly exceed to get no more. The first look tells 0.15 from 0.05 and
# places a limit to about 5% of the interval's width; what is left after both may survive a correction.
_LOOKS = ((400, 0.05), (4000, 0.01))
# The mid rule counts two ends for each state, and they are dear, so its looks take fewer states.
_POOLED_SHARE = 0.6
# "Clearly" is by this many Monte Carlo errors, as in a full fit.
_ERRORS = 3
# A look is left out if fewer of its draws than this would lie beyond a limit.
_FEWEST_BEYOND = 8
# A table that ends e^-18 below the smallest tail that is read from it gives that tail to eight digits.
_MARGIN = 18.0

CONSTANT = "The marker does not vary among the rows at risk at any event."
ALIASED = "The marker is a linear combination of the formula's columns."


class Effect(NamedTuple):
    """A coefficient's figures.

    Attributes
    ----------
    runs
        Whether the likelihood keeps rising as it goes down, and as it goes up.
    n_draws, reached
        The draws behind them, 0 if they are exact, and whether the chains reached the precision sought.
    """

    estimate: float
    spread: float
    lower: float
    upper: float
    p: Figure
    runs: tuple[bool, bool]
    interval: str
    n_draws: int = 0
    reached: bool = True


def _read(found: ConfidenceDistribution, alpha: float) -> tuple[float, float, Figure]:
    lower, upper = limits(found, alpha)
    return lower.value, upper.value, p_value(found)


def _unadjusted(data: SurvivalData, model: RiskModel, interval: str, alpha: float) -> Effect:
    """Integrate in the coefficient itself: one column needs no whitening, and no draws or far side of a table."""
    risk, zero, one = RiskSets.from_data(data), np.zeros(1), np.eye(1)
    if not any((np.abs(rows) > ROUNDING_SHARE * np.abs(risk.x).max()).any() for rows in risk.differences()):
        raise ValueError(CONSTANT)
    free = Coordinates(zero, one, np.empty((0, 1)), np.empty(0), zero)
    ends, summit = integrate(model.events(risk, zero, one), risk, free, _MARGIN - np.log(alpha))
    found = ExactDistribution(ends, 0.0, 1.0, interval == "conservative", ends.bounds)
    runs = summit.z == -np.inf, summit.z == np.inf
    return Effect(ends.pooled.finite_median, ends.pooled.moments[1], *_read(found, alpha), runs, interval)


def _adjusted(problem: FiducialProblem, options: FitOptions, alpha: float) -> Effect:
    """Fit as `fit_model` does, but leave out the ends of the other coefficients, and the MLE."""
    exact, row = wants_exact(problem, options), np.eye(len(problem.names))[-1]
    law: FiducialLaw = integrated(problem, options).law if exact else SampledLaw.of(problem, options)
    interval, separation = chosen_interval(options, problem), problem.separation
    estimator = make_estimator(problem, law, wants_predictive(problem, options))
    fit, rule = (
        Fit(options, law, interval, estimator, separation, separation, None, np.nan, ()),
        INTERVAL_RULES[interval],
    )
    if rule.lacks(fit, row[None]):
        fit = rule.prepared(fit, problem, row[None])
    found = rule.distribution(fit, row)
    if isinstance(found, Empirical) and interval in RULES:
        found = Extended(found, interval, cache(lambda side: TailFinder(problem)(law.draws, side * row)))
    figures = estimator.of(law, row).value, law.spread(row), *_read(found, alpha)
    down, up = separation[:, -1].tolist()
    return Effect(*figures, (down, up), interval, 0 if exact else len(law.draws.finite), law.report.reached)


def last_effect(
    data: SurvivalData, model: RiskModel, names: tuple[str, ...], options: FitOptions, alpha: float
) -> Effect:
    """Fit a Cox model with no constraints. Raise a ValueError if its last coefficient cannot be estimated."""
    with numerical_work(data, names):
        by_table = options.method in ("auto", "exact") and options.solver != "scs"
        if len(names) == 1 and by_table and options.interval in ("auto", *RULES):
            return _unadjusted(data, model, "paper" if options.interval == "auto" else options.interval, alpha)
        problem = FiducialProblem(data, model, names, options.standardize)
        if not problem.parameters.estimable[-1]:
            raise ValueError(CONSTANT if problem.parameters.constant[-1] else ALIASED)
        least, share = 1.0, _POOLED_SHARE if chosen_interval(options, problem) == "mid" else 1
        for n_draws, level in _LOOKS if options.n_draws is None else ():
            if n_draws * alpha / 2 >= _FEWEST_BEYOND and least > level:
                look = _adjusted(problem, replace(options, n_draws=int(share * n_draws)), alpha)
                if not look.n_draws or (look.reached and look.p.value - _ERRORS * look.p.error > level):
                    return look
                least = look.p.value
        return _adjusted(problem, options, alpha)
