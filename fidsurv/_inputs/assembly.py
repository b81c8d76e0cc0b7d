"""Join checked rows to a link, bases in time and constraints, and refuse what cannot go together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fidsurv._exceptions import SlowFitWarning, warn
from fidsurv._geometry.cones import nonnegative_fit
from fidsurv._inference.breslow import frequencies
from fidsurv._inputs.analysis import Analysis, Counts, Specification
from fidsurv._inputs.constraints import read_rules
from fidsurv._inputs.design import Design
from fidsurv._inputs.effects import TimeEffects, fit_basis
from fidsurv._inputs.reading import ModelFrame
from fidsurv._inputs.size import check_size
from fidsurv._inputs.table import listed
from fidsurv._models.base import RiskModel
from fidsurv._models.cox import CoxModel
from fidsurv._models.linear import AdditiveModel, LinearRiskModel
from fidsurv._models.link import LinkModel
from fidsurv._types import Array

LINKS: dict[str, type[RiskModel]] = {"exp": CoxModel, "linear": LinearRiskModel}
# Each event that a count stands for is held apart, with its covariates. A million take about 1 GB and 10 s.
_MANY_COUNTED_EVENTS = 2_000_000
_MAX_COUNTED_EVENTS = 5_000_000
_MAX_COUNTED_CELLS = 100_000_000


def _time_effects(spec: Specification, time_varying: Any, times: Array, scope: Mapping[str, Any]) -> TimeEffects:
    if not isinstance(time_varying, Mapping):
        raise TypeError("time_varying must map terms to bases in t, as in {'dose': 'np.log(t)'}.")
    vocabulary, bases = spec.column_vocabulary(), list[Design | None]([None] * len(spec.columns))
    for term, text in time_varying.items():
        basis = fit_basis(text, times, scope)
        for column in vocabulary.select(term):
            if bases[column] is not None:
                raise ValueError(f"time_varying gives {spec.columns[column]} two bases. Give it one.")
            bases[column] = basis
    return TimeEffects(tuple(bases))


def _completion(spec: Specification, basis: Array) -> Array:
    """Return the map to the intercept's weights, which make all weights sum to 1 at every time."""
    size = int(np.sum(spec.source == 0))
    values = basis[:, :size] / (scale := np.maximum(np.abs(basis[:, :size]).max(axis=0), 1e-300))
    one, _, rank, _ = np.linalg.lstsq(values, np.ones(len(basis)), rcond=1e-10)
    if rank < size or not np.allclose(values @ one, 1):
        raise ValueError(
            "The basis must hold the constant function, so that the weights can sum to 1, and its columns must differ "
            f"at the {len(basis)} event times. Keep its intercept, and use fewer columns."
        )
    completion = np.zeros((len(spec.names), len(spec.names) + 1))
    completion[:size, 0] = one / scale
    completion[:size, 1 + size :] = -np.tile(np.eye(size), len(spec.columns))
    return completion


def _check_additive(spec: Specification, covariates: Array) -> Specification:
    offsets = np.unique(covariates - 1, axis=0)
    points = np.column_stack([offsets / np.maximum(np.abs(offsets).max(axis=0), 1e-300), np.ones(len(offsets))])
    target = np.eye(points.shape[1])[-1]
    return replace(spec, ones_outside=not np.allclose(nonnegative_fit(points, target) @ points, target, atol=1e-7))


def _check_counted_events(n_events: int, n_coefficients: int) -> None:
    limit = min(_MAX_COUNTED_EVENTS, _MAX_COUNTED_CELLS // max(n_coefficients, 1))
    if n_events > limit:
        raise ValueError(
            f"freq_weights stands for {n_events:,} events, and the limit for this model is {limit:,}. Check that "
            "column: it counts identical rows. If it holds sampling weights, pass it as weights= to phreg_fiducial."
        )
    if n_events > _MANY_COUNTED_EVENTS:
        warn(
            f"freq_weights stands for {n_events:,} events, so the fit needs gigabytes, and a minute or more.",
            SlowFitWarning,
        )


def assemble(frame: ModelFrame, arguments: dict[str, Any], scope: Mapping[str, Any]) -> Analysis:
    """Apply the arguments `link`, `time_varying`, `bounds`, `constraints` and, for the additive model, `basis`."""
    spec, rows = frame.spec, frame.rows
    data, times = rows.data, rows.data.event_times
    link = arguments["link"]
    if not (callable(link) or (isinstance(link, str) and link in LINKS)):
        raise ValueError(f"link must be 'exp', 'linear' or a function, not {link!r}.")
    kind = AdditiveModel if "basis" in arguments else LinkModel if callable(link) else LINKS[link]
    kind.refuse(spec.ties, spec.given)
    if "basis" in arguments:
        bases = (fit_basis(arguments["basis"], times, scope),) * (len(spec.columns) + 1)
        spec = replace(_check_additive(spec, rows.covariates), effects=TimeEffects(bases), additive=True)
    elif arguments["time_varying"]:
        spec = replace(spec, effects=_time_effects(spec, arguments["time_varying"], times, scope))
    counts = frequencies(data)
    sizes = Counter(spec.weighted_columns[i] for i in spec.source)
    check_size(sizes, int(counts.sum()), int(counts @ data.status), len(counts))
    if data.frequency is not None:
        _check_counted_events(int(counts @ data.status), len(spec.names))
    if len(set(spec.names)) < len(spec.names):
        raise ValueError(f"Two coefficients would share a name, among {listed(spec.names)}. Rename a column.")
    extras: list[Any] = [link] if callable(link) else []
    if spec.effects is not None:
        basis = spec.effects.at(times)
        extras += [_completion(spec, basis)] if spec.additive else []
        data = replace(data, x=spec.expanded(rows.covariates), basis=None if (basis == 1).all() else basis)
    model = kind(*read_rules(arguments["bounds"], arguments["constraints"], spec.vocabulary()), *extras)
    return Analysis(spec, model, Counts.of(data, *frame.selection.omitted()), replace(rows, data=data))
