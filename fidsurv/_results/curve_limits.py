"""Limits of predictions under the rules other than the paper's.

A row's log cumulative hazard is nearly c'b plus a part that b does not move, with c the row less the mean of those who
fail. So each draw is moved until c'b has the rule's own law, and the baseline is taken at each end of its range.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from fidsurv._inference.confidence import LOWER, UPPER, ConfidenceDistribution
from fidsurv._inference.curves import Curve
from fidsurv._inference.distribution import Tails
from fidsurv._inference.intervals import INTERVAL_RULES
from fidsurv._inference.problem import FiducialProblem, numerical_work
from fidsurv._results.fitted import Fitted
from fidsurv._types import Array

# Normal scores at which a rule's quantiles are read, out to 1 in 200 a side. Further out, draws move as at the last.
_SCORES = np.linspace(-2.6, 2.6, 27)
# exp(300) stands for infinity, and still gives a number when it meets a hazard of 0.
_FAR = 300.0


def _distribution(results: Fitted, contrast: Array) -> ConfidenceDistribution:
    """Return the rule's law of a contrast. It is made from patient-level rows, so it is not kept in the fit."""
    fit, analysis = results._fit, results._analysis
    rule = INTERVAL_RULES[fit.prediction_interval]
    if rule.lacks(fit, contrast[None]):
        with numerical_work(analysis.rows.data, analysis.spec.names):
            problem = FiducialProblem(analysis.rows.data, analysis.model, analysis.spec.names, fit.options.standardize)
            fit = rule.prepared(fit, problem, contrast[None])
    return rule.distribution(fit, contrast)


def _shifts(results: Fitted, curve: Curve, contrast: Array) -> dict[int, Array]:
    """Return, for each side, what to add to each draw of a contrast to give it the law behind the rule's limit."""
    parameters, row = results._fit.parameters, contrast[None]
    if not (parameters.is_estimable(row)[0] and parameters.scales(row)[0]):
        return dict.fromkeys((LOWER, UPPER), np.zeros(curve.n_draws))
    values, found, shifts = curve.hazards.sample.values(row)[:, 0], _distribution(results, contrast), {}
    scores = special.ndtri((stats.rankdata(values) - 0.5) / len(values))
    # A short run cannot place a far quantile.
    nodes = _SCORES[special.ndtr(-np.abs(_SCORES)) * results._fit.law.diagnostics[parameters.estimable, 0].min() > 2]
    nodes = nodes if len(nodes) else np.zeros(1)
    drawn = np.quantile(values, special.ndtr(nodes), method="nearest")
    for side in (LOWER, UPPER):
        ruled = np.array([found.limit(special.ndtr(-side * node), side).value for node in nodes])
        known = np.isfinite(drawn)
        gaps = np.clip(ruled[known] - drawn[known], -_FAR, _FAR)
        shifts[side] = np.interp(scores, nodes[known], gaps) if known.any() else np.zeros(len(values))
    return shifts


def _tails(results: Fitted, sides: list[tuple[Array, Array]]) -> Tails:
    """Join the least and greatest values that two moved copies of the draws give."""
    low, high = (np.array(part) for part in zip(*sides, strict=True))
    if INTERVAL_RULES[results._fit.prediction_interval].outer:
        return Tails(low.min(axis=0), high.max(axis=0))
    return Tails(np.vstack(list(low)), np.vstack(list(high)))


def curve_tails(results: Fitted, curve: Curve, read: Callable[[Curve], Array]) -> Tails | None:
    """Return the values behind the limits of what is read from a curve, or None if they are its own draws."""
    if results._fit.prediction_interval == "paper":
        return None
    shifts = [_shifts(results, curve, x - curve.hazards.failing_mean) for x in curve.path.x]
    values = (read(curve.moved([shift[side] for shift in shifts], side)) for side in (LOWER, UPPER))
    return _tails(results, [(side, side) for side in values])


def difference_tails(
    results: Fitted, one: Curve, other: Curve, read: Callable[[Curve, Curve], tuple[Array, Array]]
) -> Tails | None:
    """Do the same for two rows. The contrast between them follows the rule, by moving the less typical row."""
    if results._fit.prediction_interval == "paper":
        return None
    centred = np.array([curve.path.x[0] - curve.hazards.failing_mean for curve in (one, other)])
    sizes, moved = results._fit.parameters.scales(centred), list[tuple[Array, Array]]()
    for shift in _shifts(results, one, centred[0] - centred[1]).values():
        moved.append(read(one.moved([shift]), other) if sizes[0] >= sizes[1] else read(one, other.moved([-shift])))
    return _tails(results, moved)
