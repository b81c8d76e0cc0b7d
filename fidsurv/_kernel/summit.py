"""The top of the likelihood, by the compiled Newton's method where it serves."""

from __future__ import annotations

import numpy as np

from fidsurv._geometry import likelihood
from fidsurv._geometry.region import Region
from fidsurv._kernel.compiled import is_compilable, native
from fidsurv._kernel.layout import design_of, lay_out
from fidsurv._types import Array


def maximise(region: Region, start: Array, barrier: float, tilt: Array | None = None) -> tuple[Array, Array]:
    """Do as `likelihood.maximise` does."""
    if native is None or not region.dim or not is_compilable(region.events):
        return likelihood.maximise(region, start, barrier, tilt)
    z, tilt = np.array(start, dtype=float), np.zeros(region.dim) if tilt is None else np.ascontiguousarray(tilt)
    design = design_of(region, lay_out(region.events.risk))
    curvature = native.summit(design, z, barrier, tilt, likelihood.MOST_STEPS, likelihood.TUNING)
    eigenvalues, axes = likelihood.principal_curvatures(curvature)
    return z, axes / np.sqrt(eigenvalues)
