"""Tail probabilities from simulated roots of the likelihood ratio."""

from __future__ import annotations

import numpy as np

from fidsurv._inference.confidence import Estimate
from fidsurv._types import Array

# Roots this close count as partly tied, so that in a large trial the order of the events cannot break a real tie.
# It moves a normal tail of 2.5% by 0.005%.
_TIE_WIDTH = 0.05


def mid_p(roots: Array, observed: float) -> Estimate:
    """Return the share of roots above the observed one, with ties and the observed one itself counting half.

    This is Lancaster's (1961) mid-p value. Where no root comes near, it is only an upper bound.
    """
    beyond, size = np.clip(0.5 + (roots - observed) / (2 * _TIE_WIDTH), 0, 1), len(roots) + 1
    if not beyond.any():
        return Estimate(1 / size, 1 / size, is_bound=True)
    return Estimate(float(beyond.sum() + 0.5) / size, float(np.sqrt(np.append(beyond, 0.5).var() / size)))
