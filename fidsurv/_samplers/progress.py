"""A progress bar that costs a quick fit nothing, not even an import."""

from __future__ import annotations

import time
import warnings
from typing import Any

_PATIENCE = 2.0


class Progress:
    """Counts rounds. With `show` "auto" the bar appears after two seconds. Use as a context manager."""

    def __init__(self, show: bool | str) -> None:
        self._due = time.monotonic() + (_PATIENCE if show == "auto" else 0 if show else float("inf"))
        self._bar: Any = None
        self._done = 0
        self._total: int | None = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def step(self, remaining: int) -> None:
        """Count one round, with the number now expected to follow it."""
        self._done += 1
        self._total = self._done + remaining
        if self._bar is not None:
            self._bar.total = self._total
            self._bar.update()
        self.show_if_due()

    def show_if_due(self) -> None:
        """Start the bar once it is time, which may be in the middle of a long round."""
        if self._bar is None and time.monotonic() >= self._due:
            with warnings.catch_warnings():
                # Without ipywidgets, tqdm warns and falls back on a text bar, which serves as well.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
            self._bar = tqdm(total=self._total, initial=self._done, desc="Fiducial draws", unit="round", leave=False)
