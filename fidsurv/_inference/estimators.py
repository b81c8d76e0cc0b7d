"""The point estimates."""

from __future__ import annotations

from dataclasses import dataclass

from fidsurv._inference.confidence import Figure
from fidsurv._inference.fit import FiducialLaw
from fidsurv._types import Array


@dataclass(frozen=True)
class MedianEstimator:
    """The paper's: each quantity's own median, among its finite values."""

    def of(self, law: FiducialLaw, contrast: Array) -> Figure:
        """Return the median."""
        return law.median(contrast)
