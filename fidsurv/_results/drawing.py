"""Drawing on matplotlib axes. Users' labels are never read as mathematics, and nothing infinite is left out."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fidsurv._exceptions import optional_import
from fidsurv._models.base import Scale
from fidsurv._types import Array

_WRAP = 32


def axes(ax: Any, height: float = 4.0) -> Any:
    """Return the user's axes, or new ones."""
    if ax is None:
        _, ax = optional_import("matplotlib.pyplot", "plot").subplots(figsize=(6.8, height), layout="constrained")
    return ax


def label(ax: Any, x: str, y: str = "") -> Any:
    """Name the axes."""
    ax.set_xlabel(textwrap.fill(x, 56), parse_math=False)
    ax.set_ylabel(textwrap.fill(y, 48), parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _span(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    margin = 0.15 * (high - low) or 1.0
    return low - margin, high + margin


def ratio_axis(ax: Any) -> None:
    """Make the horizontal axis logarithmic, with plain numbers."""
    ticker = optional_import("matplotlib.ticker", "plot")
    ax.set_xscale("log")
    decades = np.log10(ax.get_xlim()[1] / ax.get_xlim()[0])
    ax.xaxis.set_major_locator(
        ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)) if decades > 0.7 else ticker.MaxNLocator(6)
    )
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def forest(ax: Any, table: pd.DataFrame, labels: Sequence[str], scale: Scale, alpha: float) -> Any:
    """Draw an estimate and interval for each row of a tidy table; an arrow marks an open end."""
    wrapped = [textwrap.fill(text, _WRAP) for text in labels]
    ax = axes(ax, 1.2 + len(table) * (0.2 + 0.17 * max(text.count("\n") + 1 for text in wrapped)))
    values, logarithmic = table[["coef", "lower", "upper"]].to_numpy(dtype=float), scale.coefficient == "log HR"
    # Past e^40 a hazard ratio is better read as its logarithm.
    as_ratio = logarithmic and not (np.abs(values[np.isfinite(values)]) > 40).any()
    place = np.exp if as_ratio else np.asarray
    left, right = _span(np.append(values, 0))
    for row, (estimate, lower, upper) in enumerate(values):
        if np.isnan(lower):
            ax.text(place(0.0), row, " not estimable", va="center", color="0.45", style="italic")
            continue
        ax.plot(place(np.clip([lower, upper], left, right)), [row, row], color="C0", linewidth=1.8)
        ax.plot(place(estimate), row, "s", color="C0")
        for end in (lower, upper):
            marker = "|" if np.isfinite(end) else "<" if end < 0 else ">"
            ax.plot(place(np.clip(end, left, right)), row, marker=marker, color="C0", markersize=8, clip_on=False)
    ax.axvline(place(0.0), color="0.6", linestyle="--", linewidth=1, zorder=0)
    ax.set(xlim=place([left, right]), ylim=(len(table) - 0.5, -0.5))
    if as_ratio:
        ratio_axis(ax)
    ax.set_yticks(range(len(table)), wrapped, parse_math=False)
    return label(ax, f"{'Hazard ratio' if as_ratio else scale.axis} ({100 * (1 - alpha):g}% interval)")


def bands(ax: Any, table: pd.DataFrame, group: str, value: str, labels: Sequence[Any] | None = None) -> Any:
    """Draw a line and a band for each group. A band that is open runs to the edge of the plot."""
    ax = axes(ax)
    bottom, top = (-0.02, 1.02) if value == "survival" else _span(np.append(table[[value, "lower", "upper"]], 0))
    handles, names = [], []
    for name, part in table.groupby(group, sort=False):
        part = part.sort_values("time")
        (line,) = ax.plot(part["time"], part[value].clip(2 * bottom - top, 2 * top - bottom))
        lower, upper = (part[side].clip(bottom, top) for side in ("lower", "upper"))
        ax.fill_between(part["time"], lower, upper, color=line.get_color(), alpha=0.18, linewidth=0)
        handles.append(line)
        names.append(name)
    ax.set_ylim(bottom, top)
    legend = ax.legend(handles, [" "] * len(handles), frameon=False)
    # Set afterwards, since a legend drops labels that begin with an underscore.
    for text, name in zip(legend.get_texts(), names if labels is None else labels, strict=True):
        text.set(text=textwrap.fill(str(name), _WRAP), parse_math=False)
    if value != "survival":
        ax.axhline(0, color="0.6", linestyle="--", linewidth=1, zorder=0)
    return ax


def histogram(ax: Any, draws: Array) -> Any:
    """Draw the finite draws as shares, and each mass at infinity as a hatched bar of its own."""
    ax, finite = axes(ax), draws[np.isfinite(draws)]
    left, right = np.quantile(finite, [0.002, 0.998]) if len(finite) else (-1.0, 1.0)
    left, right = (left, right) if left < right else (left - 1, right + 1)
    width, tallest = (right - left) / 40, 0.05
    if len(finite):
        edges = np.linspace(left, right, 41)
        shares = np.histogram(finite, edges)[0] / len(draws)
        ax.stairs(shares, edges, fill=True, color="C0")
        tallest = shares.max()
        if beyond := np.count_nonzero((finite < left) | (finite > right)):
            ax.set_title(
                f"{beyond / len(draws):.1%} of the draws are finite but off the plot",
                loc="right",
                fontsize=8,
                color="0.45",
            )
    ticks = [tick for tick in ax.get_xticks() if left <= tick <= right] if len(finite) else []
    names = [f"{tick:.10g}" for tick in np.round(ticks, 12) + 0.0]
    for sign, position, name in ((-1, left - 5 * width, "−∞"), (1, right + 5 * width, "+∞")):
        if share := np.mean(draws == sign * np.inf):
            # The bar is cut at the height of the histogram, which it would otherwise flatten; its label is exact.
            bar = ax.bar(position, min(share, 1.1 * tallest), 2 * width, color="white", edgecolor="C3", hatch="///")
            ax.bar_label(bar, [f"{share:.1%}"], color="C3")
            ticks, names = [*ticks, position], [*names, name]
    ax.set_xticks(ticks, names)
    ax.set_ylim(0, 1.25 * tallest)
    return ax


def traces(ax: Any, chains: Array) -> Any:
    """Draw chains (chains, iterations) end to end, with infinite draws as marks on the edges."""
    ax, draws = axes(ax), chains.ravel()
    bottom, top = _span(draws)
    for i, chain in enumerate(chains):
        steps = np.arange(len(chain)) + i * len(chain)
        ax.plot(
            steps,
            np.where(np.isfinite(chain), chain, np.nan),
            ".-",
            color=f"C{9 * (i % 2)}",
            linewidth=0.4,
            markersize=1.5,
        )
    for infinity, edge, name in ((-np.inf, bottom, "−∞"), (np.inf, top, "+∞")):
        if len(steps := np.flatnonzero(draws == infinity)):
            ax.plot(steps, np.full(len(steps), edge), "|", color="C3", alpha=0.25, markersize=8)
            ax.annotate(name, (1, edge), xycoords=("axes fraction", "data"), color="C3", va="center")
    return ax
