"""Conditional logistic regression: the Cox model's likelihood, with a stratum and one time for each matched set."""

from __future__ import annotations

from fidsurv._models.base import Scale
from fidsurv._models.cox import CoxModel, exp


class MatchedSetsModel(CoxModel):
    """Odds ratios from matched sets."""

    scale = Scale(
        "Fiducial conditional logit",
        "log OR",
        "Log odds ratio",
        "Confidence intervals are for the odds ratios.",
        exp,
        "OR",
        "cases",
        ("set", "sets"),
    )

    def require_follow_up(self) -> None:
        """Refuse: the design fixes the number of cases in each set."""
        raise ValueError(
            "Matched sets have no follow-up, so there is no baseline, survival or absolute risk to predict. "
            "For odds ratios, use contrast() or predict(pred_type='hr')."
        )
