"""What results keep of their work on the patient-level rows."""

from __future__ import annotations

from dataclasses import dataclass, field

from fidsurv._inference.breslow import Breslow
from fidsurv._inference.hazard import Hazards


@dataclass
class RowCache:
    """It is neither saved nor pickled, and goes when the rows do."""

    breslow: Breslow | None = None
    hazards: dict[int, Hazards] = field(default_factory=dict)
