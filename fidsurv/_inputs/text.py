"""Text that may be something else: a number that was read badly, a level spelt in two ways, a missing value."""

from __future__ import annotations

import re
from collections import defaultdict

import pandas as pd

from fidsurv._inputs.columns import factorize, offending
from fidsurv._inputs.table import listed

# Grades, stages and sites are coded with up to about ten numbers; more of them, as text, are a measurement.
_FEW_CODES = 10
# A sample of this many tells what a column of a million distinct labels holds.
_ENOUGH_LEVELS = 1000
_NUMBER = re.compile(r"[+\-−]?[$€£]?\s*[.,]?\d[\d\s.,'’]*(e[+-]?\d+)?\s*%?", re.IGNORECASE)
_LIMIT = re.compile(r"[<>≤≥~]=?\s*" + _NUMBER.pattern, re.IGNORECASE)
_WITH_UNIT = re.compile(_NUMBER.pattern + r"\s*[^\d\s][^\d]*", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"[.\-–—?*]+|\.[a-z]|#.*|n[./]?[ad]\.?|nan|null|missing|unknown|unk", re.IGNORECASE)


def refuse_numeric_text(column: pd.Series, levels: list[str], n_rows: int) -> None:
    """Raise if text that would become a factor is really a number that was read badly."""
    words = [
        level for level in levels[:: 1 + len(levels) // _ENOUGH_LEVELS] if not _PLACEHOLDER.fullmatch(level.strip())
    ]
    bare = [word for word in words if _NUMBER.fullmatch(word.strip())]
    limits = [word for word in words if _LIMIT.fullmatch(word.strip())]
    suffixed = [word for word in words if word not in bare and _WITH_UNIT.fullmatch(word.strip())]
    many = len(levels) > _FEW_CODES
    if 2 * (len(bare) + len(limits) + len(suffixed) * many) < len(words) or not (bare or (many and limits + suffixed)):
        return
    codes = [word for word in bare if word.isdecimal()]
    padded = len(set(map(len, codes))) == 1 and any(code.startswith("0") and len(code) > 1 for code in codes)
    few = len(levels) <= min(_FEW_CODES, max(4, n_rows // 2))
    if (len(codes) == len(levels) and (few or padded)) or (few and codes and len(codes) + len(suffixed) == len(levels)):
        return
    odd = [level for level in levels if not re.fullmatch(r"-?\d+(\.\d+)?", level)] or levels
    raise ValueError(
        f"Column {column.name!r} is text that looks numeric, in {offending(column, column.isin(odd))}, and would "
        f"become a factor with {len(levels)} levels. Convert it with pd.to_numeric, or read the file with the right "
        f"decimal=, thousands= and na_values=. If a factor is meant, write C({column.name})."
    )


def doubts_about_levels(column: pd.Series) -> list[str]:
    """Describe labels that differ only in case or spaces, or that look like marks for a missing value."""
    if column.dtype.kind in "biufmM":
        return []
    spellings = defaultdict(list)
    for value in factorize(column)[1]:
        if isinstance(value, str):
            spellings["".join(value.split()).casefold()].append(value)
    doubts = [
        f"Column {column.name!r} has levels that differ only in case or spaces ({listed(sorted(same))}). They are kept "
        "apart; to merge them, use .str.strip().str.lower()."
        for same in spellings.values()
        if len(same) > 1
    ]
    if marks := [same[0] for key, same in spellings.items() if key in {".", "?", "nan", "<na>", "#n/a", "n/a"}]:
        doubts.append(f"Column {column.name!r} has the level {listed(marks)}. If that means missing, set it to NaN.")
    return doubts
