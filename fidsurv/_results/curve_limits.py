"""The draws behind the limits of a prediction, made to follow the fit's interval rule.

A row's log cumulative hazard is nearly c'b plus a part that b does not move, where c is the row less the mean of those
who fail. So each draw's log risk is shifted until c'b has the distribution that the rule gives it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from fidsurv._inference.breslow import frequencies
from fidsurv._inference.confidence import LOWER, UPPER, ConfidenceDistribution
from fidsurv._inference.curves import Baseline, Curve, Path
from fidsurv._inference.distribution import Tails
from fidsurv._inference.intervals import INTERVAL_RULES
from fidsurv._inference.problem import numerical_work
from fidsurv._results.fitted import Fitted
from fidsurv._results.row_curves import RowCurve
from fidsurv._types import Array

# Normal scores at which a rule's quantiles are read, out to 1 in 200 a side. Further out, draws move as at the last.
_SCORES = np.linspace(-2.6, 2.6, 27)
# exp(300) stands for infinity, and still gives a number when it meets a hazard of 0.
_FAR = 300.0
# With this share of the draws infinite on one side, any usual limit there is open already.
_OPEN_SHARE = 0.1
# Below this Lyapunov ratio, a normal limit is within about 2% of the interval's width of the profile limit.
_NEARLY_NORMAL = 0.08


def sides(results: Fitted) -> tuple[int, ...]:
    """Return the side of each copy of the draws: LOWER and UPPER, or 0 for one copy that pools the two."""
    fit = results._fit
    two = INTERVAL_RULES[fit.prediction_interval].outer if fit.product_limit else fit.prediction_interval != "paper"
    return (LOWER, UPPER) if two else (0,)


def _distribution(results: Fitted, contrast: Array) -> ConfidenceDistribution:
    """Return the rule's distribution of a contrast. It is made from patients' rows, so it is not kept in the fit."""
    fit, analysis = results._fit, results._analysis
    rule = INTERVAL_RULES[fit.prediction_interval]
    if rule.lacks(fit, contrast[None]):
        with numerical_work(analysis.rows.data, analysis.spec.names):
            fit = rule.prepared(fit, results._problem, contrast[None])
    return rule.distribution(fit, contrast)


def _nearly_normal(results: Fitted, finite: Array, values: Array) -> bool:
    """Tell whether so many events bear on a contrast that its normal draws need no profile to be traced."""
    data = results._analysis.rows.data
    if results._fit.reads_draws or np.isinf(values).any() or data.basis is not None:
        return False
    # Each event's pull on the estimate of the contrast.
    pull = data.x[data.status] @ ((values - values.mean()) @ finite / len(values))
    counts = frequencies(data)[data.status]
    pull = np.abs(pull - np.average(pull, weights=counts)) / values.std()
    return bool(counts @ pull**3 < _NEARLY_NORMAL and counts @ pull**2 > 0.5)


def _contrast_shifts(results: Fitted, baseline: Baseline, contrast: Array) -> list[Array]:
    """Return, for each of `sides`, what to add to each draw of a contrast to give it the rule's distribution."""
    fit, sample, row = results._fit, baseline.risks.sample, contrast[None]
    unmoved = [np.zeros(len(sample.finite))] * len(sides(results))
    if fit.prediction_interval == "paper" or not (sample.is_estimable(row)[0] and sample.scales(row)[0]):
        return unmoved
    values = sample.values(row)[:, 0]
    if _nearly_normal(results, sample.finite, values):
        return unmoved
    # A short run cannot place a far quantile.
    size = fit.law.diagnostics[sample.estimable, 0].min() if fit.reads_draws else len(values)
    nodes = _SCORES[special.ndtr(-np.abs(_SCORES)) * size > 2]
    nodes = nodes if len(nodes) else np.zeros(1)
    drawn = np.quantile(values, special.ndtr(nodes), method="nearest")
    scores = special.ndtri((stats.rankdata(values) - 0.5) / len(values))
    distribution, shifts = _distribution(results, contrast), []
    for side in sides(results):
        tails = [side or (LOWER if node < 0 else UPPER) for node in nodes]
        limits = (distribution.limit(special.ndtr(-tail * node), tail) for node, tail in zip(nodes, tails, strict=True))
        ruled = np.array([limit.value for limit in limits])
        known = np.isfinite(drawn) & ~np.isnan(ruled)
        if fit.product_limit:
            # Infinite draws say which rows lose their risk and when; an infinite shift would hold at every time.
            for end in (-np.inf, np.inf):
                known &= (ruled != end) | (np.mean(values == end) < _OPEN_SHARE)
        gaps = np.clip(ruled[known] - drawn[known], -_FAR, _FAR)
        shifts.append(np.interp(scores, nodes[known], gaps) if known.any() else unmoved[0])
    return shifts


def shifts_of(results: Fitted, baseline: Baseline, contrasts: Array) -> Array:
    """Return (sides, draws, contrasts)."""
    return np.stack([_contrast_shifts(results, baseline, contrast) for contrast in contrasts], axis=-1)


def moved_curves(results: Fitted, baseline: Baseline, path: Path) -> list[Curve]:
    """Return the draws along a path, for each of `sides`."""
    shifts = shifts_of(results, baseline, baseline.contrasts(path))
    return [baseline.draws(path, shift, side) for shift, side in zip(shifts, sides(results), strict=True)]


def moved_pairs(results: Fitted, one: RowCurve, other: RowCurve) -> list[tuple[Curve, Curve]]:
    """Return paired draws of two rows. The contrast between them follows the rule, by moving the less typical."""
    fit, contrasts = results._fit, [row.baseline.contrasts(row.path) for row in (one, other)]
    if fit.parameters.scales(contrasts[0]).sum() < fit.parameters.scales(contrasts[1]).sum():
        return [(first, second) for second, first in moved_pairs(results, other, one)]
    same_stratum = one.baseline.risks.stratum.code == other.baseline.risks.stratum.code
    if not (same_stratum or results._analysis.rows.data.basis is None):
        # Two strata have periods of their own, so each row is moved alone.
        curves = [moved_curves(results, row.baseline, row.path) for row in (one, other)]
        return list(zip(curves[0], curves[1][::-1], strict=True))
    gaps = shifts_of(results, one.baseline, contrasts[0] - contrasts[1])
    if not fit.product_limit:
        return [(one.baseline.draws(one.path, gap, 0), other.estimate) for gap in gaps]
    pairs = []
    for shift, side in zip(shifts_of(results, other.baseline, contrasts[1]), sides(results), strict=True):
        typical = other.baseline.draws(other.path, shift, side)
        # Rows of one stratum share the end of its baseline. Of two strata, the extremes have opposite ends.
        pairs += [(one.baseline.draws(one.path, shift + gap, side if same_stratum else -side), typical) for gap in gaps]
    return pairs


def joined(results: Fitted, copies: Sequence[Tails]) -> Tails:
    """Pool what copies of the draws give, or under an outer rule take their extremes."""
    if len(copies) == 1:
        return copies[0]
    low, high = np.array([copy.low for copy in copies]), np.array([copy.high for copy in copies])
    if INTERVAL_RULES[results._fit.prediction_interval].outer:
        return Tails(low.min(axis=0), high.max(axis=0))
    return Tails(np.vstack(list(low)), np.vstack(list(high)))
