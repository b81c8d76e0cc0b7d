"""What results keep of their work on the patient-level rows."""

from __future__ import annotations

from dataclasses import dataclass, field

from fidsurv._inference.breslow import Breslow
from fidsurv._inference.draws import Draws
from fidsurv._survival.curves import Baseline
from fidsurv._types import Array


@dataclass
class RowCache:
    """It is neither saved nor pickled, and goes when the rows do.

    `baselines` are by stratum and first event; Algorithm 2's, which serve any start, have None for that.
    """

    breslow: Breslow | None = None
    baselines: dict[tuple[int, int | None], Baseline] = field(default_factory=dict)
    step_sample: Draws | None = None
    covariance: Array | None = None
