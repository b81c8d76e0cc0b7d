"""Who is at risk at each event time, with equal rows merged."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fidsurv._geometry.sums import RiskSums
from fidsurv._geometry.ties import BRESLOW, TIE_RULES, TieRule
from fidsurv._types import Array, Index, Mask, SurvivalData

_PAIRS_PER_CHUNK = 100_000  # Keeps a chunk of differences to some megabytes.
MOST_EXACT_TERMS = 500_000  # At this size one evaluation takes 20 ms, and a sampled fit many minutes.


def check_exact_size(terms: int) -> None:
    """Refuse sums over subsets that need at least so many terms, before they are built."""
    if terms > MOST_EXACT_TERMS:
        raise ValueError(
            f"ties='exact' is limited to {MOST_EXACT_TERMS:,} terms, and these data need {terms:,} or more. That "
            "is up to twice the rows at risk, counted with their frequencies, times the events in the largest tied "
            "set. Use Efron's rule, ties='efron'."
        )


def ragged(low: Index, high: Index) -> tuple[Index, Index]:
    """Return each (i, value) with ``low[i] <= value < high[i]``, in order."""
    item = np.repeat(np.arange(len(low)), high - low)
    return item, np.arange(len(item)) + (high - np.cumsum(high - low))[item]


def distinct_rows(columns: list[np.ndarray]) -> tuple[Index, Index]:
    """Return one index for each distinct row, in lexicographic order, and the rank of every row."""
    order = np.lexsort(columns[::-1])
    is_new = np.zeros(len(order), dtype=bool)
    is_new[:1] = True
    for column in columns:
        ordered = column[order]
        is_new[1:] |= ordered[1:] != ordered[:-1]
    rank = np.empty(len(order), dtype=np.intp)
    rank[order] = np.cumsum(is_new) - 1
    return order[is_new], rank


def locate_rows(data: SurvivalData) -> tuple[Index, Array, Index, Index]:
    """Find the groups (a stratum and an event time each), and the first and last at which each row is at risk."""
    times = data.event_times
    base = data.stratum * len(times)
    keys = np.unique((base + np.searchsorted(times, data.time))[data.status])
    entered = np.searchsorted(times, data.start, side="left" if data.start_inclusive else "right")
    first = np.searchsorted(keys, base + entered)
    last = np.searchsorted(keys, base + np.searchsorted(times, data.time, side="right")) - 1
    return keys // len(times), times[keys % len(times)], first, last


class Members(NamedTuple):
    """Risk sets as chains of nested sets, read backwards in time.

    At `group`, some `rows` of `pattern` join their `chain`, and `failing` of them fail there.
    """

    group: Index
    pattern: Index
    chain: Index
    rows: Index
    failing: Index


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Risk sets as spells: `count` rows of one covariate pattern, at risk from group `first` to group `last`.

    A group is an event time within a stratum. Patterns, spells and events are held in a canonical order,
    so the order of the user's rows cannot reach the draws.
    """

    x: Array
    offset: Array
    stratum: Index
    pattern: Index
    first: Index
    last: Index
    count: Index
    fails: Mask
    n_groups: int
    ties: TieRule
    basis: Array | None

    @classmethod
    def from_data(cls, data: SurvivalData) -> RiskSets:
        """Merge the rows that are ever at risk."""
        _, times, first, last = locate_rows(data)
        rows = np.flatnonzero(first <= last)
        frequency = np.ones(len(first), dtype=np.intp) if data.frequency is None else data.frequency
        patterns, pattern = distinct_rows([data.stratum[rows], *data.x[rows].T, data.offset[rows]])
        spells, spell = distinct_rows([last[rows], pattern, first[rows], data.status[rows]])
        return cls(
            x=data.x[rows[patterns]],
            offset=data.offset[rows[patterns]],
            stratum=data.stratum[rows[patterns]],
            pattern=pattern[spells],
            first=first[rows[spells]],
            last=last[rows[spells]],
            count=np.bincount(spell, frequency[rows]).astype(np.intp),
            fails=data.status[rows[spells]],
            n_groups=len(times),
            # Without ties the rules agree, and Breslow's is the cheapest.
            ties=TIE_RULES[data.ties] if frequency[data.status].sum() > len(times) else BRESLOW,
            basis=None if data.basis is None else data.basis[np.searchsorted(data.event_times, times)],
        )

    @property
    def efron(self) -> bool:
        """Whether there is a log-sum term for each event, as under Efron's rule, or one for each group."""
        return self.ties.leave_gradually

    def with_values(self, **values: Any) -> RiskSets:
        """Change `x`, `offset` or `basis`. The copy shares `sums`, which depend on the spells alone and are dear."""
        copy = replace(self, **values)
        if not self.ties.fail_together:
            vars(copy)["sums"] = self.sums
        return copy

    def columns(self, keep: Mask) -> RiskSets:
        """Keep some of the covariates."""
        return self.with_values(x=self.x[:, keep], basis=None if self.basis is None else self.basis[:, keep])

    def centred(self) -> RiskSets:
        """Centre within strata, which changes no ratio of exponential risks and keeps their sums in range."""
        size = np.maximum(np.bincount(self.stratum), 1)
        values = np.column_stack([self.x, self.offset])
        for column in values.T:
            column -= (np.bincount(self.stratum, column) / size)[self.stratum]
        return self.with_values(x=values[:, :-1], offset=values[:, -1])

    def at_groups(self, groups: Index) -> RiskSets:
        """Keep the events of some groups, given in order."""
        first = np.searchsorted(groups, self.first)
        last = np.searchsorted(groups, self.last, side="right") - 1
        keep = first <= last
        return replace(
            self,
            pattern=self.pattern[keep],
            first=first[keep],
            last=last[keep],
            count=self.count[keep],
            fails=(self.fails & (groups[last] == self.last))[keep],
            n_groups=len(groups),
            basis=None if self.basis is None else self.basis[groups],
        )

    @cached_property
    def group(self) -> Index:
        """Group of each event, in order."""
        return np.repeat(self.last[self.fails], self.count[self.fails])

    @cached_property
    def own(self) -> Index:
        """Pattern of the row that fails at each event."""
        return np.repeat(self.pattern[self.fails], self.count[self.fails])

    @cached_property
    def own_x(self) -> Array:
        """Covariates of the row that fails at each event, at its time."""
        return self.x[self.own] if self.basis is None else self.x[self.own] * self.basis[self.group]

    @cached_property
    def relative_x(self) -> Array:
        """Covariates less those of a failing row in the same stratum, so that heights line up across strata."""
        reference = np.zeros(self.stratum.max() + 1, dtype=np.intp)
        reference[self.stratum[self.own]] = self.own
        return self.x - self.x[reference[self.stratum]]

    @cached_property
    def term_group(self) -> Index:
        """Group of each log-sum term: Breslow has a term per group, Efron one per event."""
        return self.group if self.efron else np.arange(self.n_groups)

    @cached_property
    def term_own(self) -> Index:
        """A failing pattern for each term."""
        return self.own[np.searchsorted(self.group, self.term_group)]

    @cached_property
    def averages(self) -> sparse.csr_array:
        """Groups by terms: the mean over the terms of a group."""
        terms = self.term_group
        return sparse.csr_array((1 / np.bincount(terms)[terms], (terms, np.arange(len(terms)))))

    @cached_property
    def sums(self) -> RiskSums:
        """The linear map from a value per pattern to its total in each term."""
        if self.ties.fail_together:
            raise ValueError(
                f"ties={self.ties.name!r} compares subsets of rows, and this link or check needs a total risk at each "
                "event. Fit with ties='efron'."
            )
        tied = self.fails & self.efron
        rank = np.arange(len(self.term_group)) - np.searchsorted(self.term_group, self.term_group)
        share = 1 - rank / np.bincount(self.term_group)[self.term_group]
        shape = (self.n_groups, len(self.x))
        tied_rows = sparse.csr_array((self.count[tied], (self.last[tied], self.pattern[tied])), shape=shape)
        return RiskSums(self.pattern, self.first, self.last - tied, self.count, self.term_group, share, tied_rows)

    @cached_property
    def members(self) -> Members:
        """The patterns that each group adds to the next one's risk set, or all of them where that is no subset."""
        begins = np.isin(np.arange(self.n_groups), self.first)
        if self.basis is not None:
            begins[1:] |= (self.basis[1:] != self.basis[:-1]).any(axis=1)
        chain, end = np.cumsum(begins) - 1, np.flatnonzero(np.append(begins[1:], True))
        check_exact_size((chain[self.last] - chain[self.first] + 1).sum())
        spell, within = ragged(chain[self.first], chain[self.last] + 1)
        group, count = np.minimum(self.last[spell], end[within]), self.count[spell]
        first, rank = distinct_rows([group, self.pattern[spell]])
        failing = count * (self.fails[spell] & (self.last[spell] == group))
        rows, failing = (np.bincount(rank, part).astype(np.intp) for part in (count, failing))
        # The largest count comes last, where only one number of rows can complete a subset.
        order = np.lexsort([rows, -group[first], within[first]])
        first = first[order]
        return Members(group[first], self.pattern[spell[first]], within[first], rows[order], failing[order])

    def differences(self) -> Iterator[Array]:
        """Yield, in chunks, rows x_j - x_i that all have d'(x_j - x_i) <= 0 exactly when no f_k rises along d."""
        return self._against_survivors() if self.ties.fail_together else self._against_all()

    def _against_survivors(self) -> Iterator[Array]:
        """Pair each failing row with those that outlive it. Those who fail next in its chain stand for the rest."""
        group, pattern, chain, rows, failing = self.members
        failed = np.flatnonzero(failing)
        failed = failed[np.argsort(group[failed], kind="stable")]
        chain_of = chain[failed][np.searchsorted(group[failed], np.arange(self.n_groups))]
        standing_in = failed[np.append(False, chain_of[1:] == chain_of[:-1])[group[failed]]]
        rival = np.append(pattern[rows > failing], pattern[standing_in])
        at = np.append(group[rows > failing], group[standing_in] - 1)
        low, high = np.searchsorted(group[failed], at), np.searchsorted(group[failed], at, side="right")
        check_exact_size((high - low).sum())
        pair, place = ragged(low, high)
        difference = self.x[rival[pair]] - self.x[pattern[failed[place]]]
        # The row of zeros stands for sets in which everyone fails.
        yield np.pad(difference if self.basis is None else difference * self.basis[at[pair]], ((0, 1), (0, 0)))

    def _against_all(self) -> Iterator[Array]:
        """Yield enough of the pairs of a failing row and a row at risk with it to imply all the others.

        Where a row that fails at group k + 1 was at risk at group k, the pair of failing rows links the groups,
        and whoever is at risk in both needs no pair at k. Without late entry this leaves O(n) rows.
        """
        leader = self.own[np.searchsorted(self.group, np.arange(self.n_groups))]

        def rows(above: Index, below: Index, group: Index) -> Array:
            difference = self.x[above] - self.x[below]
            return difference if self.basis is None else difference * self.basis[group]

        linked = np.zeros(self.n_groups, dtype=bool)
        linked[self.last[self.fails & (self.first < self.last)] - 1] = True
        if self.basis is not None:
            linked[:-1] &= (self.basis[1:] == self.basis[:-1]).all(axis=1)
        links, breaks = np.flatnonzero(linked), np.flatnonzero(~linked)
        yield np.vstack(
            [
                rows(self.pattern, leader[self.last], self.last),
                rows(leader[self.group], self.own, self.group),
                rows(leader[links + 1], leader[links], links),
            ]
        )
        begin = np.searchsorted(breaks, self.first)
        spanned = np.searchsorted(breaks, self.last) - begin
        ends = np.cumsum(spanned)
        for low in range(0, ends[-1], _PAIRS_PER_CHUNK):
            pair = np.arange(low, min(low + _PAIRS_PER_CHUNK, ends[-1]))
            spell = np.searchsorted(ends, pair, side="right")
            group = breaks[begin[spell] + pair - (ends - spanned)[spell]]
            yield rows(self.pattern[spell], leader[group], group)
