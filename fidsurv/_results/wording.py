"""Numbers as a paper prints them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fidsurv._inference.confidence import Figure
from fidsurv._inputs.options import whole_number
from fidsurv._models.base import Scale
from fidsurv._types import Array

NOT_ESTIMABLE = "Not estimable"
# Journals print nothing smaller.
_LEAST_P = 0.001
# Past this many decimals, or digits before the point, a number is easier to read with an exponent.
_MOST_DIGITS = 6
# exp() overflows a little further on, and a finite limit must not be shown as 0 or infinite.
_LARGEST_LOG = 700


class Measure(NamedTuple):
    """What a table or a plot reports: a `Scale`'s ratio if `is_ratio`, or else the coefficient itself."""

    scale: Scale
    is_ratio: bool

    @property
    def is_logarithmic(self) -> bool:
        """Whether the coefficient is the logarithm of what is reported."""
        return self.is_ratio and self.scale.coefficient.startswith("log")

    @property
    def short(self) -> str:
        """Its name in a heading."""
        return self.scale.ratio_name if self.is_ratio else self.scale.coefficient

    @property
    def long(self) -> str:
        """Its name on an axis."""
        return {"HR": "Hazard ratio", "OR": "Odds ratio"}[self.short] if self.is_ratio else self.scale.axis

    @property
    def events(self) -> str:
        """What the events are called."""
        return self.scale.events

    def heading(self, alpha: float) -> str:
        """Return, say, "HR (95% CI)"."""
        return f"{self.short} ({100 * (1 - alpha):g}% CI)"

    def of(self, coefficients: Array) -> Array:
        """Turn coefficients into what is reported."""
        return np.maximum(self.scale.ratio(coefficients), 0) if self.is_ratio and self.scale.ratio else coefficients

    def interval_text(self, coefficients: Array, digits: int) -> str:
        """Return "0.04 (0 to 0.20)" for an estimate and its limits."""
        if np.isnan(coefficients[1:]).all():
            return NOT_ESTIMABLE
        values, digits = self.of(coefficients), whole_number("digits", digits, 0, 15)
        # A ratio per gram would otherwise read 1.00 (1.00 to 1.00).
        while (
            digits < _MOST_DIGITS and values[1] < values[2] and _number(values[1], digits) == _number(values[2], digits)
        ):
            digits += 1
        estimate, lower, upper = (
            f"exp({log:.3g})" if self.is_logarithmic and _LARGEST_LOG < abs(log) < np.inf else _number(value, digits)
            for log, value in zip(coefficients, values, strict=True)
        )
        return f"{estimate} ({lower} to {upper})"


def _number(value: float, digits: int) -> str:
    """Round a number, but never to 0: that, like infinity, is kept for an open end."""
    if np.isnan(value):
        return "n/a"
    if np.isinf(value) or value == 0:
        return "0" if value == 0 else "∞" if value > 0 else "-∞"
    if not 10.0**-_MOST_DIGITS <= abs(value) < 10.0**_MOST_DIGITS:
        return f"{value:.1e}"
    return f"{value:.{digits if abs(value) >= 10.0**-digits else int(np.ceil(-np.log10(abs(value))))}f}"


def p_text(p: Figure | None) -> str:
    """Return a p-value. One that is only known to lie below a bound is shown as that, rounded up."""
    if p is None or np.isnan(p.value):
        return ""
    if p.is_bound or p.value < _LEAST_P:
        return f"<{max(np.ceil(round(p.value / _LEAST_P, 6)), 1) * _LEAST_P:.3f}"
    text = ">0.99" if p.value > 0.99 else f"{p.value:.{3 if p.value < 0.1 else 2}f}"
    # A reader wants to know on which side of 0.05 it lies.
    return f"{p.value:.4f}" if text == "0.050" else text
