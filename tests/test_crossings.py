"""A random model meets a random method, twice: as drawn, and restated in a way that must change nothing.

FIDSURV_CROSSINGS=5000 runs it at length, from the number FIDSURV_SEED on. `check(number)` replays one.
"""

import os
import re
import traceback
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from crossings import EXACT, METHODS, RESTATEMENTS, Model, random_model

import fidsurv

FIRST, COUNT = int(os.environ.get("FIDSURV_SEED", 0)), int(os.environ.get("FIDSURV_CROSSINGS", 30))
ESTIMATES = ("coef", "estimate", "survival", "incidence", "rmst", "difference")


class Answer(NamedTuple):
    value: object
    refusal: str
    warned: set
    said: str


def answer(method, model):
    """Call a method. Only the package's own warnings and refusals may come out, and the data must stay as they are."""
    before, value, refusal = model.data.copy(), None, ""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", fidsurv.FidsurvWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            value = method(model)
        except (ValueError, NotImplementedError) as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            if not (last.filename.startswith(fidsurv.__path__[0]) and last.line.startswith("raise")):
                raise
            refusal = str(error)
    pd.testing.assert_frame_equal(model.data, before)
    ours = [one for one in said if issubclass(one.category, fidsurv.FidsurvWarning)]
    return Answer(value, refusal, {one.category for one in ours}, " ".join([refusal, *(str(w.message) for w in ours)]))


def cells(value):
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray):
        value = np.asarray(value).tolist()
    return [cell for part in value for cell in cells(part)] if isinstance(value, list) else [value]


def differing(first, second, tolerance=1e-4):
    first, second = cells(first), cells(second)
    assert len(first) == len(second), f"{len(first)} values, and then {len(second)}"

    def same(a, b):
        if isinstance(a, str) and isinstance(b, str):
            # A huge limit is printed with more digits than rounding leaves it.
            a, b = (re.sub(r"(?<![\d.])\d{4,}\.\d+", lambda number: f"{float(number[0]):.4g}", text) for text in (a, b))
        return (
            np.isclose(a, b, rtol=tolerance, atol=tolerance / 100, equal_nan=True) if isinstance(a, float) else a == b
        )

    return {i: pair for i, pair in enumerate(zip(first, second, strict=True)) if not same(*pair)}


def check_alone(one):
    """Check what holds for any table of estimates."""
    if not isinstance(table := one.value, pd.DataFrame):
        return
    for name in table.columns.intersection(["p", "survival", "incidence"]):
        assert not ((table[name] < 0) | (table[name] > 1 + 1e-12)).any(), f"{name} is no probability"
    if {"lower", "upper"} <= set(table):
        assert not (table["lower"] > table["upper"] + 1e-9).any(), "the limits are in the wrong order"
        for name in table.columns.intersection(ESTIMATES)[:1]:
            outside = (table[name] < table["lower"] - 1e-6) | (table[name] > table["upper"] + 1e-6)
            assert one.warned or not outside.any(), f"{name} is outside its interval, and nothing says why"


def check_advice(model, said, rng):
    """Follow one piece of advice on an option of the fit, which must then not refuse that option."""
    advice = re.findall(r"(?:[Uu]se|Fit with|need|, or| or) (ties|interval|estimate)='(\w+)'", said)
    if advice:
        name, value = advice[rng.integers(len(advice))]
        refusal = answer(Model.fit, replace(model, options=model.options | {name: value})).refusal
        assert not refusal.startswith(f"{name}={value!r}"), f"{said} But then: {refusal}"


def crossing(number):
    rng = np.random.default_rng(number)
    model = random_model(rng)
    weights = np.array([weight for _, weight in METHODS.values()])
    method = list(METHODS)[rng.choice(len(METHODS), p=weights / weights.sum())]
    allowed = [restate for restate in RESTATEMENTS if restate not in METHODS[method][0]]
    restated = [(restate, other) for restate in allowed if (other := restate(model, rng)) is not None]
    return model, method, *restated[rng.integers(len(restated))]


def check(number):
    model, method, restate, other = crossing(number)
    first, second = answer(method, model), answer(method, other)
    check_alone(first)
    if number % 3 == 0:
        check_advice(model, first.said, np.random.default_rng(number))
    assert bool(first.refusal) == bool(second.refusal), f"only one is refused: {first.refusal or second.refusal}"
    changed = differing(first.value, second.value)
    warned = first.warned ^ second.warned
    if restate not in EXACT:
        # Rounding can send the chains another way, so what depends on the seed is excused.
        warned -= {fidsurv.SamplingWarning}
        for seed in range(100, 120):
            if changed:
                reseeded = answer(method, replace(model, options=model.options | {"seed": seed}))
                moved = changed if reseeded.refusal else differing(first.value, reseeded.value, 1e-10)
                changed = {place: pair for place, pair in changed.items() if place not in moved}
    assert not changed, f"numbers changed: {changed}"
    assert not warned, f"only one gives {warned}"
    return first


@pytest.mark.parametrize("number", range(FIRST, FIRST + COUNT))
def test_a_crossing(number):
    print(*crossing(number)[:3])
    check(number)
