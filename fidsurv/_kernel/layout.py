"""Risk sets as the flat arrays that the compiled kernel reads.

Spells are laid out as *entries* in *runs*, and the kernel keeps a running sum of the risks along each run. The total
of a log-sum *term* adds up a few *parts*, each a running sum at some entry, so nothing is ever subtracted. Without
late entry a stratum is one run, from its last event time back to its first, and each term has one part.
"""

from __future__ import annotations

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fidsurv._geometry.events import CoxEvents
from fidsurv._geometry.region import Region
from fidsurv._geometry.risksets import RiskSets, ragged
from fidsurv._geometry.totals import HEIGHT_TOLERANCE
from fidsurv._solvers.newton import COMPLEMENTARITY, FEASIBILITY, STATIONARITY
from fidsurv._types import Array, Index

# Arrays are padded to a multiple of this, which is LANES in vectors.h.
_LANES = 8


class Layout(NamedTuple):
    """Who is in which risk set.

    Attributes
    ----------
    pattern, n_rows
        The covariate pattern of each entry, and its number of rows.
    joins
        0 where an entry opens a run, and 1 elsewhere.
    part_entry, part_weight, part_term, term_parts
        Term t adds up ``weight * running sum at entry`` over the parts ``term_parts[t]:term_parts[t + 1]``.
    group_terms, event_group
        An event's log-sum is the mean over its group's terms, ``group_terms[g]:group_terms[g + 1]``.
    term_weight
        How often each term counts in the likelihood.
    """

    pattern: Index
    n_rows: Index
    joins: Array
    part_entry: Index
    part_weight: Array
    part_term: Index
    term_parts: Index
    group_terms: Index
    event_group: Index
    term_weight: Array


class FlatDesign(NamedTuple):
    """A layout with the covariates of its entries and of the failing rows, and the linear constraints, all in z.

    `widest` is the largest size in each column, and then in the offsets. `heights` is how fast each entry's risk grows
    along the region's recession direction, if it has one. `scale` is a typical spread of z.
    """

    layout: Layout
    rows: Array
    columns: Array
    offset: Array
    widest: Array
    heights: Array | None
    own_rows: Array
    own_columns: Array
    own_offset: Array
    linear_rows: Array
    bounds: Array
    scale: float
    height_tolerance: float = HEIGHT_TOLERANCE
    tolerances: tuple[float, float, float] = (FEASIBILITY, STATIONARITY, COMPLEMENTARITY)


def _padded(size: int) -> int:
    return -(-size // _LANES) * _LANES


def aligned(*shape: int) -> Array:
    """Return zeros that start on a cache line. A vector that straddles two costs twice as much to load."""
    room = np.zeros(math.prod(shape) + _LANES)
    return room[-room.__array_interface__["data"][0] // room.itemsize % _LANES :][: len(room) - _LANES].reshape(shape)


def _pieces(first: Index, last: Index, opening: Index) -> tuple[Index, Index, Index]:
    """Cut each range of groups into at most two that begin at a shared anchor. Return range, anchor and far end.

    A range that begins with its stratum is anchored there. Any other is cut where the highest bit of its groups
    changes, so that a group is reached from only a logarithmic number of anchors.
    """
    late = first > opening
    bit = np.maximum(np.frexp(first ^ last)[1] - 1, 0)
    anchor = np.where(late, last >> bit << bit, first)
    cut = np.flatnonzero(anchor > first)
    return np.r_[np.arange(len(first)), cut], np.r_[anchor, anchor[cut] - 1], np.r_[last, first[cut]]


# A fit asks for one layout several times, through copies of its risk sets that all share their `sums`.
_layouts: WeakKeyDictionary[object, Layout] = WeakKeyDictionary()


def lay_out(risk: RiskSets) -> Layout:
    """Arrange the spells in runs, and list the parts of each term."""
    if risk.sums not in _layouts:
        _layouts[risk.sums] = _laid_out(risk)
    return _layouts[risk.sums]


def _laid_out(risk: RiskSets) -> Layout:
    terms, n_groups = risk.term_group, risk.n_groups
    group_terms = np.searchsorted(terms, np.arange(n_groups + 1))
    n_terms = np.diff(group_terms)
    # Under Efron's rule, rows that fail together count only in part at that time, and so need a run of their own.
    tied = risk.fails & (n_terms[risk.last] > 1)
    spells, leaving = np.flatnonzero(risk.first <= risk.last - tied), np.flatnonzero(tied)
    opening = np.full(risk.stratum.max() + 1, n_groups)
    np.minimum.at(opening, stratum := risk.stratum[risk.pattern], risk.first)
    piece, anchor, end = _pieces(risk.first[spells], (risk.last - tied)[spells], opening[stratum[spells]])
    spell = np.r_[spells[piece], leaving]
    anchor = np.r_[anchor, risk.last[leaving]]
    end = np.r_[end, risk.last[leaving]]
    kind = np.r_[end[: len(piece)] < anchor[: len(piece)], np.full(len(leaving), 2)]
    # Within a run, the pieces that reach farthest from the anchor come first.
    key = (3 * anchor + kind) * n_groups + (n_groups - 1 - np.abs(end - anchor))
    order = np.argsort(key, kind="stable")
    key = key[order]
    spell = spell[order]
    anchor = anchor[order]
    end = end[order]
    kind = kind[order]
    opens = np.flatnonzero(np.diff(key // n_groups, prepend=-1))
    run, distance = ragged(np.zeros_like(opens), np.abs(end - anchor)[opens] + 1)
    head = opens[run]
    group = anchor[head] + np.where(kind[head] == 1, -distance, distance)
    entry = np.searchsorted(key, key[head] // n_groups * n_groups + n_groups - 1 - distance, side="right") - 1
    part, term = ragged(group_terms[group], group_terms[group + 1])
    weight = np.where(kind[head][part] == 2, 1 - (term - group_terms[terms[term]]) / n_terms[terms[term]], 1.0)
    by_term = np.argsort(term, kind="stable")
    joins = np.ones(_padded(len(spell)))
    joins[opens] = 0
    return Layout(
        risk.pattern[spell],
        risk.count[spell],
        joins,
        entry[part][by_term],
        weight[by_term],
        term[by_term],
        np.searchsorted(term[by_term], np.arange(len(terms) + 1)),
        group_terms,
        risk.group.astype(np.intp),
        (np.bincount(risk.group) / n_terms)[terms],
    )


def design_of(region: Region, layout: Layout, scale: float = 1.0) -> FlatDesign:
    """Flatten a region of the Cox model."""
    events = region.events
    size = len(layout.joins)
    used = len(layout.pattern)
    assert isinstance(events, CoxEvents)
    risk = events.risk
    rows = aligned(size, _padded(region.dim))
    offset = np.full(size, -np.inf)
    rows[:used, : region.dim] = (risk.x @ events.transform)[layout.pattern]
    offset[:used] = (risk.offset + risk.x @ events.origin)[layout.pattern] + np.log(layout.n_rows)
    heights = None
    if region.recession is not None:
        heights = np.pad((risk.x @ region.recession[0])[layout.pattern], (0, size - used))
    columns, own_columns = aligned(region.dim, size), aligned(region.dim, _padded(events.size))
    own_offset = aligned(_padded(events.size))
    columns[:], own_columns[:, : events.size] = rows.T[: region.dim], events.own_x.T
    own_offset[: events.size] = events.own_offset
    own_rows, linear_rows, bounds = map(np.ascontiguousarray, (events.own_x, region.linear_rows, region.bounds))
    widest = np.append(np.abs(columns).max(axis=1), np.abs(offset[:used]).max())
    return FlatDesign(
        layout, rows, columns, offset, widest, heights, own_rows, own_columns, own_offset, linear_rows, bounds, scale
    )
