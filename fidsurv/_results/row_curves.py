"""Draws of the cumulative hazard of new rows, with the checks and warnings that go with them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fidsurv._exceptions import DataWarning, FewEventsWarning, SlowFitWarning, warn
from fidsurv._inference.aliases import has_hazard
from fidsurv._inference.curves import Curve, Path
from fidsurv._inference.hazard import MOST_HAZARD_CELLS, Hazards
from fidsurv._inputs.profiles import Profiles, read_times
from fidsurv._results.fitted import Fitted
from fidsurv._samplers.progress import Progress
from fidsurv._types import Array

# Rough costs of a row, and of each of its draws times event times. They decide only whether to warn.
_ROW_SECONDS, _CELL_SECONDS = 1e-3, 3e-8
# With fewer, the limits from the draws fell short in docs/other-designs.md.
_EVENTS_PER_COEFFICIENT = 5


def warn_if_too_short(results: Fitted, advice: str) -> None:
    """Warn that limits from the draws are too short, if the events are so few."""
    events, free = results._analysis.counts.events, results._fit.parameters.dim
    if free > 1 and events < _EVENTS_PER_COEFFICIENT * free:
        warn(
            f"With so few events per coefficient ({events} for {free}), limits of predictions from the draws are too "
            f"short. {advice}",
            FewEventsWarning,
        )


def stratum_hazards(results: Fitted, stratum: int) -> Hazards:
    """Return a stratum's baseline draws, which are kept for the next call."""
    results._analysis.model.require_follow_up()
    kept = results._row_cache.hazards
    if stratum not in kept:
        data, sample = results._analysis.rows.data, results._fit.law.draws
        # The same spacing for every stratum keeps their draws paired.
        step = -(-len(sample.finite) * len(data.event_times) // MOST_HAZARD_CELLS)
        sample = replace(sample, finite=sample.finite[::step], escape=sample.escape[::step])
        if sum(hazards.order.size for hazards in kept.values()) > MOST_HAZARD_CELLS:
            kept.clear()
        kept[stratum] = Hazards(data, results._analysis.model, sample, stratum, results._fit.options.entropy)
    return kept[stratum]


def check_rule(results: Fitted, advice: str | None = None) -> None:
    """Refuse a model with no follow-up, and warn if the limits will come from too few events' draws."""
    results._analysis.model.require_follow_up()
    if advice is not None or results._fit.prediction_interval == "paper":
        usual = (
            "In a Cox model with constant effects, they follow a rule that you name: fit with interval='conservative'."
        )
        warn_if_too_short(results, advice or usual)


def path_curve(results: Fitted, stratum: int, path: Path, label: Hashable) -> Curve:
    """Return the curve along a path, unless the data cannot tell it."""
    parameters, data = results._fit.parameters, results._analysis.rows.data
    for x, start, stop in zip(path.x, [path.start or -np.inf, *path.stop[:-1]], path.stop, strict=True):
        if not has_hazard(parameters, data, stratum, x[None], start, stop)[0]:
            lost = np.array(results._names)[~parameters.estimable]
            raise ValueError(
                f"The row {label!r} needs the coefficient of {', '.join(lost)}, which the data could not identify. "
                "Predict for covariates like those of the rows at risk in its stratum."
            )
    hazards = stratum_hazards(results, stratum)
    if share := max(map(hazards.negative_share, path.x)):
        warn(
            f"The linear risk of row {label!r} is negative at some time in {share:.1%} of the draws, "
            "where it counts as 0. The row lies outside the covariates of those then at risk; read it with care.",
            DataWarning,
        )
    return Curve.along(hazards, path)


def row_curves(
    results: Fitted, newdata: Any, strata: Any, offset: Any, advice: str | None = None
) -> Iterator[tuple[Hashable, Curve]]:
    """Yield each new row's label and curve. A caller whose limits follow no rule gives `advice` for few events."""
    check_rule(results, advice)
    profiles = Profiles.read(results._analysis, newdata)
    rows = zip(profiles.table.index, profiles.x, profiles.offsets(offset), profiles.strata(strata), strict=True)
    cells = min(len(results._fit.law.draws.finite) * len(results._analysis.rows.data.event_times), MOST_HAZARD_CELLS)
    if (seconds := len(profiles.x) * (_ROW_SECONDS + cells * _CELL_SECONDS)) > 60:
        warn(
            f"Predictions with limits for {len(profiles.x):,} rows will be long, roughly {seconds / 60:.0f} minutes. "
            "Predict for a few typical rows, or use predict(), which is quick and gives no limits.",
            SlowFitWarning,
        )
    with Progress(results._fit.options.progress and (seconds > 60 or "auto"), "Predictions", "row") as progress:
        for done, (label, x, shift, stratum) in enumerate(rows, 1):
            progress.step(len(profiles.x) - done)
            yield label, path_curve(results, int(stratum), Path.constant(x, shift), label)


def time_grid(results: Fitted, times: Any, curve: Curve) -> Array:
    """Return the times given, or else the curve's event times."""
    return curve.event_times if times is None else read_times(times, results._analysis.spec)
