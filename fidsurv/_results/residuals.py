"""What is worked out at the estimates alone: PHReg's predictions, baseline and residuals, and the check on them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from fidsurv._geometry.coordinates import triangular_factor
from fidsurv._inference.breslow import Breslow
from fidsurv._inference.proportional import TRANSFORMS, trend_tests
from fidsurv._inputs.options import choice
from fidsurv._inputs.profiles import is_frame
from fidsurv._results.estimates import Estimates
from fidsurv._results.likelihood import Prediction
from fidsurv._types import Array


class Residuals(Estimates):
    """Adds the members that plug `params` into the model's own."""

    @property
    def _at_estimates(self) -> Breslow:
        if "breslow" not in self._cache:
            self._cache["breslow"] = self.model._breslow(self._point())
        return self._cache["breslow"]

    def _by_row(self, values: Array) -> Any:
        return self._wrapped(values, self._analysis.rows.index, self._names)

    @property
    def martingale_residuals(self) -> Any:
        """Each row's event indicator less its expected number of events."""
        return self._by_row(self._at_estimates.martingale)

    @property
    def score_residuals(self) -> Any:
        """Each row's share of the score, (rows, coefficients)."""
        self.model._require_cox("Score residuals")
        return self._by_row(self._at_estimates.score)

    @property
    def schoenfeld_residuals(self) -> Any:
        """A failing row's covariates less their mean in its risk set; NaN for censored rows."""
        self.model._require_cox("Schoenfeld residuals")
        return self._by_row(self._at_estimates.schoenfeld)

    @property
    def scaled_schoenfeld_residuals(self) -> Any:
        """Schoenfeld residuals scaled so that, plotted against time, they trace each coefficient."""
        residuals, kept = np.asarray(self.schoenfeld_residuals), self._fit.sample.estimable
        information = -self.model.hessian(self._point())[np.ix_(kept, kept)]
        size = np.sqrt(np.maximum(np.diag(information), 1e-300))
        scaled = np.full_like(residuals, np.nan)
        scaled[:, kept] = residuals[:, kept] / size @ np.linalg.pinv(information / np.outer(size, size)) / size
        return self._by_row(np.asarray(self.params) + self._analysis.counts.events * scaled)

    @property
    def weighted_covariate_averages(self) -> list[Any]:
        """For each stratum with events, the risk-weighted mean covariates at each event time."""
        found = self._at_estimates
        strata = [found.stratum == code for code in np.unique(found.stratum)]
        return [self._wrapped(found.averages[at], pd.Index(found.time[at], name="time"), self._names) for at in strata]

    @property
    def baseline_cumulative_hazard(self) -> list[list[Any]]:
        """[event times, cumulative hazard, survival] for each stratum with events, at covariates of 0."""
        tables = self.model.baseline_cumulative_hazard(self._point())
        return [[self._wrapped(column, None) for column in table] for table in tables]

    @property
    def baseline_cumulative_hazard_function(self) -> dict[Hashable, Any]:
        """The baseline cumulative hazard as a step function of time, by stratum label."""
        return self.model.baseline_cumulative_hazard_function(self._point())

    def get_distribution(self) -> Any:
        """Return each row's distribution over the event times, with `rvs`, `mean`, `var` and `std`."""
        return self.model.get_distribution(self._point())

    def _standard_errors(self, x: Array) -> Array:
        sample = self._fit.sample
        root = triangular_factor((sample.finite - sample.finite.mean(axis=0)) / np.sqrt(len(sample.finite) - 1))
        escape = np.linalg.norm(x @ triangular_factor(sample.escape).T, axis=1) / np.sqrt(len(sample.escape))
        return np.where(escape > 1e-8 * sample.scales(x), np.inf, np.linalg.norm(x @ root.T, axis=1))

    def predict(
        self,
        endog: Any = None,
        exog: Any = None,
        strata: Any = None,
        offset: Any = None,
        transform: bool = True,
        pred_type: str = "lhr",
    ) -> Prediction:
        """Predict at the estimates, as PHReg does. For intervals, see `predict_survival`.

        Parameters
        ----------
        endog : array_like, optional
            One time, one for each row, or a grid, which gives (rows, times). Pass a grid as ``[times]`` if it
            happens to be as long as the rows. A frame here is taken as `exog`.
        exog : DataFrame or array_like, optional
            New rows; by default the fitted ones.
        strata, offset : array_like, optional
            By default, the columns of `exog` that the fit used. Without either, the offset is 0.
        transform : bool
            Whether a frame goes through the formula.
        pred_type : {"lhr", "hr", "cumhaz", "surv"}
            The log hazard ratio against covariates of 0, the hazard ratio, the cumulative hazard or survival.

        Returns
        -------
        Prediction
            With `predicted_values`, and for "lhr" `standard_errors`.
        """
        if exog is None and is_frame(endog):
            endog, exog = None, endog
        profiles = self.model._profiles(exog, transform)
        profiles.check_estimable(self._fit.sample.estimable)
        values, x = self.model._predict(self._point(), profiles, exog is None, endog, strata, offset, pred_type)
        by_row, by_time = len(values) == len(profiles.x), None if endog is None else np.ravel(endog)
        index = profiles.table.index if by_row else by_time
        errors = None if x is None else self._wrapped(self._standard_errors(x), index)
        return Prediction(self._wrapped(values, index, by_time), errors)

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Test each term, and all together, for a trend in its scaled Schoenfeld residuals.

        This is the large-sample score test of R's `cox.zph`, at the MLE where there is one and else at `params`.
        Coefficients with an infinite MLE carry no information on it, and are left out.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The scale of time on which the trend is linear.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `p` for each term and for "GLOBAL"; NaN where nothing can be tested.
        """
        self.model._require_cox("Tests of proportional hazards")
        if self._analysis.spec.varies_with_time:
            raise ValueError("This model's effects already change with time. Use test_constant.")
        terms = self._analysis.spec.vocabulary().terms | {"GLOBAL": list(range(len(self._names)))}
        sets = [np.array(at)[~self._fit.free_separation[:, at].any(axis=0)] for at in terms.values()]
        point = self._point() if self._fit.maximum is None else self._fit.maximum.params
        transform = choice("transform", transform, TRANSFORMS)
        table = trend_tests(self._analysis.rows.data, point, self._fit.sample.estimable, sets, transform)
        return pd.DataFrame(table, list(terms), ["statistic", "df", "p"])
