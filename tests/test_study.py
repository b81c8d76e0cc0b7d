import coverage_run
import coverage_trials
import pandas as pd


def test_the_simulation_study_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(coverage_run, "BATCH", 1)
    studies = [("bands", coverage_trials.band_trial, 20, 3)]
    assert coverage_run.run(studies, tmp_path) == 3
    lost = pd.read_csv(path := tmp_path / "bands_1-2.csv")
    path.unlink()
    assert coverage_run.run(studies, tmp_path) == 1
    pd.testing.assert_frame_equal(pd.read_csv(path), lost)
