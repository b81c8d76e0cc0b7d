"""The calibrated interval as a rule of a fit."""

from __future__ import annotations

from dataclasses import replace

from fidsurv._inference.calibration.interval import USUAL_SIMS, calibrate
from fidsurv._inference.confidence import Affine, ConfidenceDistribution, Source
from fidsurv._inference.fit import Finding, Fit, unit_contrast
from fidsurv._inference.problem import FiducialProblem
from fidsurv._types import Array

_NAME = "calibrated"


class CalibratedRule:
    """The values that the simulated likelihood-ratio test does not reject. It does not use the draws."""

    title, outer = "calibrated", False
    description = "from the simulated likelihood-ratio test, and not the paper's (interval='calibrated')"

    def source(self, dim: int) -> Source:
        """Return the rows."""
        return Source.ROWS

    def _missing(self, fit: Fit, contrasts: Array) -> list[Array]:
        units = (unit_contrast(row)[0] for row in contrasts[fit.parameters.scales(contrasts) > 0])
        return list({unit.tobytes(): unit for unit in units if fit.finding(_NAME, unit) is None}.values())

    def lacks(self, fit: Fit, contrasts: Array) -> bool:
        """Tell whether some contrasts have yet to be simulated."""
        return bool(self._missing(fit, contrasts))

    def prepared(self, fit: Fit, problem: FiducialProblem, contrasts: Array) -> Fit:
        """Simulate them. A given `n_draws` scales the simulations as it does the draws."""
        if not problem.model.concave:
            raise ValueError(
                "interval='calibrated' needs the Cox model with linear constraints at most, whose likelihood has one "
                "top. For this model use interval='mid' or 'conservative'."
            )
        options, constraints = fit.options, fit.parameters.constraints
        effort, compiled = (options.n_draws or USUAL_SIMS) / USUAL_SIMS, options.solver != "numpy"
        found = (
            Finding(_NAME, unit, calibrate(problem.data, constraints, unit, options.entropy, None, compiled, effort))
            for unit in self._missing(fit, contrasts)
        )
        return replace(fit, findings=(*fit.findings, *found))

    def distribution(self, fit: Fit, contrast: Array) -> ConfidenceDistribution:
        """Return what was simulated; for a contrast that equalities fix, its one value."""
        if not fit.parameters.scales(contrast[None])[0]:
            return fit.law.of_draws(contrast)
        unit, factor = unit_contrast(contrast)
        return Affine(fit.finding(_NAME, unit), factor)
