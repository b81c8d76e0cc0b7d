"""Keep SCS's own lines from the user.

SCS prints some warnings through `sys.stdout` even when told to be quiet. Its answers are judged on their status and
residuals, so these say nothing new. Swapping the stream for a dead one would swallow other threads' output too.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_lock = threading.Lock()
_silenced: set[int] = set()


class _Filter:
    """A stream that drops what the silenced threads write."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in _silenced or self.stream is None else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop what this thread prints."""
    try:
        with _lock:
            _silenced.add(threading.get_ident())
            # With no stream, Python would send SCS's lines to the process's own output.
            if not isinstance(sys.stdout, _Filter):
                sys.stdout = _Filter(sys.stdout)
        yield
    finally:
        with _lock:
            _silenced.discard(threading.get_ident())
            if not _silenced and isinstance(sys.stdout, _Filter):
                sys.stdout = sys.stdout.stream
