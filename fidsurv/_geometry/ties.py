"""The rules for events that share a time: those of Breslow (1974), Efron (1977) and Cox (1972)."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class TieRule:
    """How the d events of a tied set enter the likelihood.

    Attributes
    ----------
    leave_gradually
        Whether the tied rows lose a share 1 / d of their risk from one event to the next.
    fail_together
        Whether they are one choice among all subsets of size d, with one f for the set and not one for each row.
    """

    name: str
    leave_gradually: bool = False
    fail_together: bool = False


BRESLOW = TieRule("breslow")
TIE_RULES = {
    rule.name: rule for rule in (BRESLOW, TieRule("efron", leave_gradually=True), TieRule("exact", fail_together=True))
}
