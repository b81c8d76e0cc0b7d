"""What the reader of a fit must be told, in plain words."""

from __future__ import annotations

import numpy as np

from fidsurv._exceptions import AliasedWarning, DataWarning, FewEventsWarning, FidsurvWarning, SamplingWarning
from fidsurv._inference.fit import Fit
from fidsurv._inference.intervals import INTERVAL_RULES
from fidsurv._inputs.analysis import Analysis
from fidsurv._types import Mask

# From the coverage grid in docs/validation.md.
FEW_EVENTS_PER_COEFFICIENT = 5
_SHORTFALL = "85-95% with two or three events per coefficient"
# The range of finite draws that gets a note, in standard errors at b = 0.
_FAR = 1e4


def directions(names: tuple[str, ...], separation: Mask) -> dict[str, str]:
    """Name the coefficients with an infinite MLE, and say which way each runs."""
    ways = {(True, False): "-inf", (False, True): "+inf", (True, True): "either"}
    return {name: ways[way] for name, way in zip(names, map(tuple, separation.T.tolist()), strict=True) if any(way)}


def _aliasing(analysis: Analysis, fit: Fit) -> list[str]:
    names, lost, constant = np.array(analysis.spec.names), ~fit.parameters.estimable, fit.parameters.constant
    parts = list(analysis.spec.design.remarks) if analysis.spec.design else []
    if (lost & constant).any():
        parts.append(f"Constant within every risk set: {', '.join(names[lost & constant])}.")
    if (lost & ~constant).any():
        parts.append(f"Aliased with (a linear combination of) earlier columns: {', '.join(names[lost & ~constant])}.")
    if lost.any():
        parts.append("Those coefficients cannot be estimated and are NaN; the rest are fitted without them.")
    return parts


def cautions(analysis: Analysis, fit: Fit) -> list[tuple[str, type[FidsurvWarning]]]:
    """Return what deserves a warning as well as a note."""
    found: list[tuple[str, type[FidsurvWarning]]] = []
    if parts := _aliasing(analysis, fit):
        found.append((" ".join(parts), AliasedWarning))
    names, events, free = analysis.spec.names, analysis.counts.events, fit.parameters.dim
    if fit.interval == "paper" and free > 1 and events < FEW_EVENTS_PER_COEFFICIENT * free:
        message = (
            f"Few events per coefficient ({events} for {free}): in simulations, the paper's 95% interval covered only "
            f"{_SHORTFALL}. Use interval='mid', or interval='conservative' to err on the safe side."
        )
        found.append((message, FewEventsWarning))
    estimates = zip(names, fit.estimates, fit.parameters.estimable, strict=True)
    if blank := [name for name, estimate, known in estimates if known and np.isnan(estimate.value)]:
        message = (
            f"Too few draws are finite to give an estimate of {', '.join(blank)}, so it is NaN. "
            "The intervals and p-values use all draws, and stand."
        )
        found.append((message, SamplingWarning))
    if analysis.spec.ones_outside and (share := fit.law.draws.slopes(fit.identity).any(axis=1).mean()) >= 0.005:
        message = (
            "The normalisation biases this fit. Weights that sum to 1 assume a positive hazard where every column is "
            f"1, which is unlike any of these rows, and {share:.1%} of the draws are stopped by that assumption. "
            "Recode so that a row of ones is a typical subject: rescale a number, or give a factor's levels as "
            "cumulative indicators, as in I(dose != 'placebo') + I(dose == 'high')."
        )
        found.append((message, DataWarning))
    if not fit.law.report.reached:
        message = (
            "Sampling stopped at its cap with an effective size of "
            f"{np.nanmin(fit.law.diagnostics[:, :2]):.0f}, which is less than was sought, and R-hat "
            f"{np.nanmax(fit.law.diagnostics[:, 2]):.3f}. The numbers are rougher than usual: see .diagnostics, "
            "and raise n_draws or n_burn."
        )
        found.append((message, SamplingWarning))
    return found


def _separation(analysis: Analysis, fit: Fit) -> list[str]:
    names, notes = analysis.spec.names, []
    ways = {"-inf": "falls", "+inf": "rises", "either": "moves either way, along with others"}
    shares = dict(zip(names, map(fit.law.infinite_share, fit.identity), strict=True))
    separated = directions(names, fit.separation)
    for name, way in separated.items():
        limit = {"-inf": "no lower limit", "+inf": "no upper limit", "either": "no limit"}[way]
        notes.append(
            f"Separation: the data put {limit} on {name}. The fit keeps improving as it {ways[way]}, so its "
            f"MLE is infinite, as are {shares[name]:.0%} of its draws."
        )
    if hidden := [name for name in directions(names, fit.free_separation) if name not in separated]:
        notes.append(
            f"Separation: without the bounds or constraints, the MLE of {', '.join(hidden)} is infinite. "
            "Its estimate and limits depend on them."
        )
    if unbounded := [f"{name} ({share:.1%})" for name, share in shares.items() if share and name not in separated]:
        notes.append(f"Some draws are unbounded, and count as infinite: {', '.join(unbounded)}.")
    if any(shares.values()):
        notes.append("An estimate is the median of the finite draws; intervals and p-values use all draws.")
    return notes


def _near_separation(analysis: Analysis, fit: Fit) -> list[str]:
    # Only in a plain fit are the data alone behind the range, and the sampler's units standard errors.
    if (
        not analysis.model.log_linear
        or analysis.model.local
        or fit.parameters.constraints.bounds.any()
        or not fit.options.standardize
    ):
        return []
    columns = zip(
        analysis.spec.names, fit.law.draws.values(fit.identity).T, fit.law.draws.scales(fit.identity), strict=True
    )
    far = [
        name
        for name, draws, scale in columns
        if len(finite := draws[np.isfinite(draws)]) and np.ptp(finite) > _FAR * scale
    ]
    message = (
        f"The finite draws of {', '.join(far)} reach very far, because the fit turns on differences that are tiny "
        "beside the covariates' range. If those are rounding errors, round the column; also look for an outlier."
    )
    return [message] if far else []


def _plural(count: int, one: str, many: str) -> list[str]:
    return [f"{count} {one if count == 1 else many}"] if count else []


def notes(analysis: Analysis, fit: Fit) -> list[str]:
    """Return the notes under the summary's table."""
    spec, counts, model = analysis.spec, analysis.counts, analysis.model
    found = [
        model.scale.meaning,
        f"Limits and p-values: interval='{fit.interval}' ({INTERVAL_RULES[fit.interval].description}).",
    ]
    found += _separation(analysis, fit) + _near_separation(analysis, fit)
    for label, share in fit.law.draws.boundary_shares().items():
        found.append(f"Constraint {label}: {share:.1%} of the draws lie on its boundary.")
    for rule, share in zip(model.nonlinear, fit.nonlinear_shares, strict=True):
        found.append(f"The {rule.label}: {share:.1%} of the draws lie on its boundary.")
    if model.local:
        found.append(
            "The solves were local (SLSQP): where the feasible set is not convex, draws can miss a part of it."
        )
    if not fit.options.standardize:
        found.append("With standardize=False, the results depend on the covariates' units and reference levels.")
    if "status" not in spec.given:
        found.append("No status was given, so every row counts as an event.")
    found += _plural(counts.dropped, "row dropped for missing values.", "rows dropped for missing values.")
    found += _plural(
        counts.eventless_strata, "stratum dropped for having no events.", "strata dropped for having no events."
    )
    found += _plural(counts.late, "observation has a positive entry time.", "observations have positive entry times.")
    return [*found, *spec.doubts, *(message for message, _ in cautions(analysis, fit))]
