"""The likelihood-ratio test of linear hypotheses on a Cox model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from fidsurv._geometry.coordinates import LinearConstraints
from fidsurv._inference.calibration.likelihood import NestedLikelihood
from fidsurv._inference.calibration.rao_scott import rao_scott_test
from fidsurv._inference.calibration.tails import mid_p
from fidsurv._inference.confidence import Figure, never_zero
from fidsurv._inference.profile.design_effect import ClusteredProfiler
from fidsurv._spaces.cox import recession_cone
from fidsurv._types import Array, SurvivalData

# The fewest simulations that can tell 0.05 from 0.01, and the most: an error of 0.0015 at 0.05.
_FEWEST, _MOST = 200, 20_000
# Budgets in `Scenario`'s units. Every summary holds the test of all coefficients, so it gets 40 ms.
# Others get 250 ms, or a second while they cannot tell on which side of 0.05 they fall.
_SUMMARY_BUDGET, _BUDGET, _CLOSE_CALL_BUDGET = 4e7, 2.5e8, 1e9
# A p-value is precise enough once its error is this share of its distance from 0.05, of itself, and of 1/4.
_PRECISION, _LEVEL = 0.04, 0.05
# No number of simulations that we can afford would reach a statistic whose tail is below this.
_OUT_OF_REACH = 1e-6
# Chi-square tests of 5% had a size of up to 7.2% at an `events_per_coefficient` of 10, 6.6% at 12, and 5.6% from 15 on.
_PLENTY = 20.0
# Keeps these random numbers apart from those of the sampler, which has the same entropy.
_STREAM = 1501


class JointTest(NamedTuple):
    """A test's statistic, degrees of freedom and p-value, which test it is, and the simulations behind it."""

    statistic: float
    df: int
    p: Figure
    method: str
    n_sims: int = 0


def settled(holds: bool, df: int = 0) -> JointTest:
    """Return the test of a hypothesis that the constraints impose, or rule out."""
    verb = "impose" if holds else "rule out"
    return JointTest(0.0 if holds else np.inf, df, Figure(float(holds)), f"none: the constraints {verb} the hypothesis")


def _scaled_tail(roots: Array, statistic: float, df: int) -> Figure:
    """Return the tail of a chi-square with the simulations' mean, or of the plain one if that is heavier."""
    mean, error = np.mean(roots**2) / df, np.std(roots**2) / df / np.sqrt(len(roots))
    tail, low, high = chdtrc(df, statistic / np.maximum(1, mean + np.array([0, -error, error])))
    return never_zero(tail, (high - low) / 2)


def _simulated(model: NestedLikelihood, null: Array, statistic: float, entropy: int, n_sims: int | None) -> JointTest:
    budgets = (_BUDGET, _CLOSE_CALL_BUDGET) if model.n_free else (_SUMMARY_BUDGET, _SUMMARY_BUDGET)
    usual, close_call = (n_sims or int(np.clip(budget / model.cost, _FEWEST, _MOST)) for budget in budgets)
    rng, roots, most = np.random.default_rng([entropy, _STREAM]), np.empty(0), usual
    while len(roots) < most:
        batch = min(max(len(roots) // 2, _FEWEST), most - len(roots))
        roots = np.append(roots, np.abs(model.simulate(null, *model.scenario.randomness(rng, batch))))
        p, carried = mid_p(roots, np.sqrt(statistic)), _scaled_tail(roots, statistic, model.df)
        most = close_call if abs(p.value - _LEVEL) < 3 * p.error else usual
        precise = p.error <= _PRECISION * min(abs(p.value - _LEVEL), p.value, 0.25)
        if n_sims is None and (precise or (p.is_bound and carried.value < _OUT_OF_REACH)):
            break
    method = "likelihood ratio, simulated null" + " with the risk sets held fixed" * model.scenario.held
    if p.is_bound and carried.value < p.value:
        p, method = carried, f"{method}, its tail carried on by a scaled chi-square"
    return JointTest(statistic, model.df, p, method, len(roots))


def likelihood_ratio_test(
    data: SurvivalData,
    constraints: LinearConstraints,
    rows: Array,
    values: Array,
    entropy: int,
    n_sims: int | None = None,
    compiled: bool = True,
) -> JointTest:
    """Test ``rows @ b = values``, which must be a `testable_part`.

    By default the chi-square law stands in where events are plenty, and simulations stop once the p-value is precise
    or a budget is spent. With `n_sims` there are exactly that many.
    """
    model = NestedLikelihood(data, constraints, rows, values, compiled)
    start = model.allowed(np.append(np.zeros(model.n_free), model.target), model.n_free)
    if start is None or not model.possible or not model.df:
        return settled(start is not None and model.possible, model.df)
    if data.needs_design_effect:
        if n_sims is not None:
            raise ValueError("With clusters or weights the test is not simulated. Leave out n_sims.")
        cone = recession_cone(model.risk, model.coordinates)
        statistic, p = rao_scott_test(
            ClusteredProfiler(data.columns(model.kept), model.coordinates, cone), model.target
        )
        return JointTest(statistic, model.df, p, "likelihood ratio, scaled by the design effect as by Rao and Scott")
    null_loss, null = model.fit(start, model.n_free)
    statistic = max(2 * (null_loss - model.fit(null, model.dim)[0]), 0.0)
    plenty = n_sims is None and model.has_plenty(null, _PLENTY)
    if model.can_simulate and not plenty:
        return _simulated(model, null, statistic, entropy, n_sims)
    method = "likelihood ratio, chi-square" + ("" if plenty else " (the data are too large to simulate)")
    return JointTest(statistic, model.df, never_zero(chdtrc(model.df, statistic)), method)
