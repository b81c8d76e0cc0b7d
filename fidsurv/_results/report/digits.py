"""Numbers as text, with no more digits than a reader can use."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from fidsurv._types import Array


def widths(table: pd.DataFrame) -> Array:
    """Return the width of each interval of a tidy table; for an open one, twice its finite half, or else 1."""
    coef, lower, upper = table[["coef", "lower", "upper"]].to_numpy(dtype=float).T
    half = np.abs(np.where(np.isfinite(lower), lower, upper) - coef)
    with np.errstate(invalid="ignore"):
        width = np.where(np.isfinite(upper - lower), upper - lower, 2 * half)
    return np.where(np.isfinite(width) & (width > 0), width, 1.0)


def to_step(value: float, step: float) -> str:
    """Write a number down to the decimal place of `step`."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}" if value else "0"
    place = math.floor(math.log10(step)) if 0 < step < math.inf else -4
    if abs(value) >= 1e6 or (place < -5 and abs(value) < 1e-3):
        return f"{value:.{min(max(math.floor(math.log10(abs(value))) - place, 1), 4)}e}"
    return f"{value:z.{min(max(-place, 0), 12)}f}"


def ratio_step(ratio: float, step: float) -> float:
    """Give a ratio the customary two decimals, or two figures if it is small; more if its interval is very narrow."""
    return min(ratio / 10 if ratio < 1 else ratio / 100, max(ratio * step, 0.01) if step > 0.004 else ratio * step)


def p_text(p: float, is_bound: bool = False, digits: int = 2, *, journal: bool = False) -> str:
    """Write a p-value to some significant digits: never as 0.000, and never so that it seems to cross 0.05.

    One that `is_bound` is only known to be smaller, and is rounded up. Only a constraint gives exactly 0, to a null
    value that it excludes. The style of a `journal` has three decimals at most, from "<0.001" to ">0.99".
    """
    if math.isnan(p):
        return "" if journal else "nan"
    if p == 0 and not journal:
        return "0 (excluded)"
    if is_bound or (journal and p < 0.001):
        unit = 0.001 if journal else 10.0 ** math.floor(math.log10(p))
        bound = max(math.ceil(p / unit - 1e-9), 1) * unit
        return f"<{bound:{'.3f' if journal else '.0e' if bound < 1e-4 else '.1g'}}"
    if journal and p > 0.99:
        return ">0.99"
    if journal and f"{p:.3f}" == "0.050":
        digits = 3
    elif journal:
        return f"{p:.{3 if p < 0.1 else 2}f}"
    while p < 0.05 <= float(f"{p:.{digits}g}"):
        digits += 1
    return f"{p:.{digits - 1}e}" if p < 1e-4 else f"{p:#.{digits}g}"


def p_statement(p: float, is_bound: bool = False, *, journal: bool = False) -> str:
    """Return "p = 0.03" or "p < 0.001"."""
    text = p_text(p, is_bound, journal=journal) or "n/a"
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"
