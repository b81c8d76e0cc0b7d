import coverage_firth
import coverage_run
import coverage_trials
import numpy as np
import pandas as pd
import pytest
from coverage_designs import GRID, Cell
from numpy.testing import assert_allclose


def test_the_simulation_study_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(coverage_run, "BATCH", 1)
    studies = [("profile_cell", coverage_trials.profile_trial, GRID[4], 3)]
    assert coverage_run.run(studies, tmp_path) == 3
    lost = pd.read_csv(path := tmp_path / "profile_cell_1-2.csv")
    path.unlink()
    assert coverage_run.run(studies, tmp_path) == 1
    pd.testing.assert_frame_equal(pd.read_csv(path), lost)


def test_every_method_sees_the_same_data_sets(tmp_path):
    def trial(cell, rng):
        yield {"time": cell.draw(rng)["time"].sum()}

    coverage_run.run([(name, trial, GRID[0], 2) for name in ("one_cell", "two_cell", "one_other")], tmp_path)
    one, two, other = (pd.read_csv(tmp_path / f"{name}_0-2.csv") for name in ("one_cell", "two_cell", "one_other"))
    assert one.equals(two) and not one.equals(other)


@pytest.mark.parametrize("feature", ["", "strata", "late entry", "censoring"])
def test_the_designs_follow_the_model_that_they_name(feature):
    from statsmodels.duration.hazard_regression import PHReg

    data = Cell(1000, 300, 2, "normal", 1, feature).draw(np.random.default_rng(0))
    roles = {"status": data["status"], "entry": data["entry"], "strata": data["stratum"]}
    found = PHReg(data["time"], data[["x1", "x2"]], **{role: column.to_numpy() for role, column in roles.items()}).fit()
    assert data["status"].sum() == 300 and (np.abs(found.params - 1) < 4.4 * found.bse).all()


def test_firths_method_for_strata_and_late_entry_is_that_of_firthmodels():
    pytest.importorskip("firthmodels")
    data = Cell(20, 6, 3, "normal", 1).draw(np.random.default_rng(0))
    assert_allclose(
        coverage_firth.by_risk_sets(data, data.iloc[:, 4:].to_numpy()), coverage_firth.firth(data), atol=1e-3
    )
