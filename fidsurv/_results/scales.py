"""What a coefficient means under each model: its labels, and the way to a hazard ratio."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fidsurv._inference.distribution import Tails, finite_median, spread
from fidsurv._results.likelihood import exp
from fidsurv._types import Array


class Scale(NamedTuple):
    """The names of a model and of its coefficients, and the hazard ratio that a coefficient gives, if any."""

    model: str
    coefficient: str
    axis: str
    ratio: Callable[[Array], Array] | None


SCALES = {
    "cox": Scale("Fiducial Cox", "log HR", "Log hazard ratio", exp),
    "linear": Scale("Fiducial linear risk", "ERR", "Excess relative risk", lambda b: 1 + b),
    "custom": Scale("Fiducial, custom link", "Coef.", "Coefficient", None),
    "additive": Scale("Fiducial additive", "Weight", "Weight", None),
}


def tidy_table(draws: Array, tails: Tails, alpha: float, scale: Scale, names: Sequence[str]) -> pd.DataFrame:
    """Return a row for each column of draws."""
    lower, upper = tails.limits(alpha).T
    coef = np.array([finite_median(column) for column in draws.T])
    table = {"coef": coef, "se": np.array([spread(column) for column in draws.T]), "lower": lower, "upper": upper}
    if scale.ratio is not None:
        table |= {"hr": scale.ratio(coef), "hr_lower": scale.ratio(lower), "hr_upper": scale.ratio(upper)}
    return pd.DataFrame(table | {"p": tails.pvalues()}, index=list(names))
