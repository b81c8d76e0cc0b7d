"""Drawing on matplotlib axes. Users' labels are never read as mathematics, and nothing infinite is left out."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fidsurv._exceptions import optional_import
from fidsurv._types import Array

# Characters in a line of a label, and the size in points of all but the axes' own text.
WRAP, SMALL = 38, 9
GUIDE = {"color": "0.55", "linestyle": "--", "linewidth": 0.8, "zorder": 0}
# Okabe and Ito's, which readers with any kind of colour blindness can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]


def axes(ax: Any, height: float = 4.0, width: float = 6.5) -> Any:
    """Return the user's axes, or new ones."""
    if ax is None:
        _, ax = optional_import("matplotlib.pyplot", "plot").subplots(figsize=(width, height), layout="constrained")
        ax.set_prop_cycle(color=_COLOURS)
    return ax


def write(ax: Any, text: str, place: tuple[float, float], on: Any, shift: tuple[float, float], **style: Any) -> None:
    """Write text some points away from a place, which is `on` matplotlib's coordinates and may be outside the axes."""
    style = {"fontsize": SMALL, "va": "center_baseline", "parse_math": False, "annotation_clip": False} | style
    ax.annotate(text, place, xytext=shift, xycoords=on, textcoords="offset points", **style)


def legend(ax: Any, handles: Sequence[Any], names: Sequence[Any]) -> None:
    """Name some lines."""
    drawn = ax.legend(handles, [" "] * len(handles), frameon=False, fontsize=SMALL, ncols=1 + len(handles) // 9)
    # Set afterwards, since a legend drops labels that begin with an underscore.
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set(text=textwrap.fill(str(name), WRAP), parse_math=False)


def label(ax: Any, x: str, y: str = "") -> Any:
    """Name the axes."""
    ax.set_xlabel(textwrap.fill(x, 56), parse_math=False)
    ax.set_ylabel(textwrap.fill(y, 48), parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def span(values: Array, margin: float = 0.08) -> tuple[float, float]:
    """Return limits for an axis that hold the finite values."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    margin = margin * (high - low) or 1.0
    return low - margin, high + margin


def bands(ax: Any, curves: Sequence[pd.DataFrame], value: str, bottom: float, top: float) -> list[Any]:
    """Draw a line and a band for each table, and return the lines. A band that is open runs to the edge of the plot."""
    lines = []
    for curve in curves:
        curve = curve.sort_values("time")
        (line,) = ax.plot(curve["time"], curve[value].clip(2 * bottom - top, 2 * top - bottom), linewidth=1.8)
        lower, upper = (curve[side].clip(bottom, top) for side in ("lower", "upper"))
        ax.fill_between(curve["time"], lower, upper, color=line.get_color(), alpha=0.14, linewidth=0)
        lines.append(line)
    ax.set_ylim(bottom, top)
    ax.margins(x=0)
    return lines


def term_curves(ax: Any, table: pd.DataFrame, value: str) -> Any:
    """Draw each term's curve, with its band, around a line at 0."""
    ax, (names, curves) = axes(ax), zip(*table.groupby("term", sort=False), strict=True)
    legend(ax, bands(ax, curves, value, *span(np.append(table[[value, "lower", "upper"]], 0))), names)
    ax.axhline(0, **GUIDE)
    return ax


def histogram(ax: Any, draws: Array) -> Any:
    """Draw the share of draws in each bin, and on the same scale that at each infinity, as a hatched bar."""
    ax, finite = axes(ax), draws[np.isfinite(draws)]
    left, right = np.quantile(finite, [0.002, 0.998]) if len(finite) else (-1.0, 1.0)
    left, right = (left, right) if left < right else (left - 1, right + 1)
    # Wider bins hold more, and so are not dwarfed by a bar that may hold half the draws.
    edges = np.linspace(left, right, 1 + (40 if len(finite) > 0.9 * len(draws) else 16))
    width, ticks = edges[1] - edges[0], []
    if len(finite):
        ax.stairs(np.histogram(finite, edges)[0] / len(draws), edges, fill=True, color=_COLOURS[0])
        ticks = [tick for tick in ax.get_xticks() if left <= tick <= right]
    if beyond := np.count_nonzero((finite < left) | (finite > right)):
        note = f"{beyond / len(draws):.1%} of the draws are finite but off the plot"
        ax.set_title(note, loc="right", fontsize=SMALL - 1, color="0.45")
    names, gap = [f"{tick:.10g}".replace("-", "−") for tick in np.round(ticks, 12) + 0.0], (right - left) / 8
    for sign, position, name in ((-1, left - gap, "−∞"), (1, right + gap, "+∞")):
        if share := np.mean(draws == sign * np.inf):
            bar = ax.bar(position, share, width, color="white", edgecolor=_COLOURS[1], hatch="///")
            ax.bar_label(bar, [f"{share:.1%}"], color=_COLOURS[1])
            ticks, names = [*ticks, position], [*names, name]
    ax.set_xticks(ticks, names)
    ax.margins(y=0.1)
    as_percent(ax)
    return ax


def as_percent(ax: Any) -> None:
    """Label the vertical axis, which holds shares, in percent."""
    ax.yaxis.set_major_formatter(lambda share, _: f"{round(100 * share, 10):g}%")


def traces(ax: Any, chains: Array) -> Any:
    """Draw chains (chains, iterations) end to end, with infinite draws as marks on the edges."""
    ax, draws = axes(ax), chains.ravel()
    bottom, top = span(draws)
    for i, chain in enumerate(chains):
        steps = np.arange(len(chain)) + i * len(chain)
        ax.plot(
            steps,
            np.where(np.isfinite(chain), chain, np.nan),
            ".-",
            color=_COLOURS[5 * (i % 2)],
            linewidth=0.4,
            markersize=1.5,
        )
    for infinity, edge, name in ((-np.inf, bottom, "−∞"), (np.inf, top, "+∞")):
        if len(steps := np.flatnonzero(draws == infinity)):
            ax.plot(steps, np.full(len(steps), edge), "|", color=_COLOURS[1], alpha=0.25, markersize=8)
            ax.annotate(name, (1, edge), xycoords=("axes fraction", "data"), color=_COLOURS[1], va="center")
    return ax
