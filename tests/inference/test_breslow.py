"""Against R's survival package, whose numbers are stored beside the script that made them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import fit

from fidsurv import FiducialResults


@pytest.mark.parametrize("number", range(8))
def test_baseline_predictions_and_residuals_agree_with_r(number, r_survival, monkeypatch):
    case, data, params = r_survival["cases"][number], pd.DataFrame(r_survival["small"]), np.array(r_survival["params"])
    arguments = {"start": "start"} if case["late"] else {}
    arguments |= {"strata": "g", "offset": "o"} if case["stratified"] else {}
    results = fit("time ~ z + arm", data, ties=case["ties"], n_draws=16, **arguments)
    monkeypatch.setattr(FiducialResults, "params", pd.Series(params, ["z", "arm"]))

    def close(ours, theirs):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)

    close(results.model.loglike(params), case["loglike"])
    functions = results.baseline_cumulative_hazard_function.values()
    for (time, hazard, _), function, theirs in zip(
        results.baseline_cumulative_hazard, functions, case["baseline"], strict=True
    ):
        close([time, hazard, function(time), function(time + 0.5)], [theirs["time"], *[theirs["cumhaz"]] * 3])
    close(
        results.predict(r_survival["times"], pd.DataFrame(r_survival["new"]), pred_type="surv").predicted_values,
        case["survival"],
    )
    close(results.martingale_residuals, case["martingale"])
    close(results.score_residuals, case["score"])
    events = data[data["status"] == 1].sort_values(["g", "time"] if case["stratified"] else "time", kind="stable").index
    close(results.schoenfeld_residuals.loc[events], case["schoenfeld"])
    close(results.scaled_schoenfeld_residuals.loc[events], case["scaled"])
    assert results.schoenfeld_residuals.drop(events).isna().all().all()
    assert_allclose(results.test_proportional_hazards(), case["zph"], rtol=1e-6)
