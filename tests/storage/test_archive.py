import copy
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import cohort, fit, reloaded, saved, tiny

import fidsurv
from fidsurv._storage import archive

STORED = Path(__file__).parents[1] / "data"
DATA = cohort(40).set_index(["g", pd.date_range("2020", periods=40, tz="UTC")], drop=False)
DATA["rare"] = 1 - DATA["status"]
FORMULA = "time ~ bs(z, df=3) + C(site, Treatment('B')) + center(np.exp(o)) + rare"
MODELS = {
    "formula": lambda: fit(FORMULA, DATA, strata=["g", "arm"], offset="o / 2", start="start", ties="efron"),
    "mid": lambda: fit("time ~ pd.cut(z, [-9, 0, 9]) + arm", DATA, interval="mid", bounds=1),
    "arrays": lambda: fidsurv.PHRegFiducial(DATA["time"], DATA[["z", "arm"]], DATA["status"]).fit(n_draws=100),
    "varying": lambda: fit("time ~ z", DATA, time_varying={"z": "standardize(np.log(t))"}),
    "linear": lambda: fit("time ~ arm", DATA, link="linear", n_draws=64),
    "additive": lambda: fidsurv.additive_fiducial("time ~ arm", DATA, "status", n_draws=64),
}


def reported(results):
    tables = [results.summary_frame(), results.draws, results.diagnostics, results.martingale_residuals]
    tables += [results.predict_survival(DATA[:2]), results.contrast(np.ones(len(results.params))).summary_frame()]
    return [str(results), repr(results.mle), results.llf, *(pd.DataFrame(table).to_csv() for table in tables)]


@pytest.mark.parametrize("name", MODELS)
def test_every_number_survives(name):
    results = MODELS[name]()
    copies = [
        reloaded(results),
        reloaded(reloaded(results)),
        pickle.loads(pickle.dumps(results)),
        copy.deepcopy(results),
    ]
    for other in copies:
        assert reported(other) == reported(results) and type(other.params) is type(results.params)


def test_a_file_of_format_one_still_opens():
    results, expected = fidsurv.load(STORED / "format1.fidsurv"), json.loads((STORED / "format1.json").read_text())
    assert_allclose(results.summary_frame(), expected["table"], rtol=1e-12)
    assert_allclose(
        results.predict_survival(pd.DataFrame(expected["new"]), [2, 6]).iloc[:, 1:], expected["survival"], rtol=1e-9
    )
    assert results.separation == {"rare": "-inf"} and len(results.martingale_residuals) == 40
    with pytest.raises(ValueError, match="^site has a level"):
        results.predict_survival(pd.DataFrame(expected["new"]).assign(site="D"))


def test_the_users_functions_are_pickled_but_never_saved():
    def twice(values):
        return 2 * values

    results = fidsurv.phreg_fiducial("time ~ twice(z)", DATA, "status", n_draws=100)
    assert (
        reported(pickle.loads(pickle.dumps(results)))
        == reported(reloaded(results, variables={"twice": twice}))
        == reported(results)
    )
    assert str(reloaded(results)) == str(results)
    with pytest.raises(ValueError, match="variables={'twice'"):
        reloaded(results).predict(DATA)
    linked = fit("time ~ z", tiny(), link=lambda eta: np.exp(eta), n_draws=48)
    assert str(reloaded(linked)) == str(linked)
    assert (
        reloaded(linked, variables={"link": np.exp})
        .predict_survival({"z": 0})
        .equals(linked.predict_survival({"z": 0}))
    )


def edited(content, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(file := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old.encode(), new.encode()))
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    "code", ["open('{}', 'w')", "_column0.to_csv('{}')", "np.save('{}', 1)", "Q('open')('{}', 'w')"]
)
def test_a_formula_from_a_file_is_only_ever_arithmetic(code, tmp_path):
    content = saved(fit("time ~ np.exp(z)", DATA))
    loaded = fidsurv.load(edited(content, "np.exp(_column0)", code.format((tmp_path / "written").as_posix())))
    with pytest.raises(ValueError, match="trust=True"):
        loaded.predict(DATA)
    assert not list(tmp_path.iterdir())


def test_damaged_and_newer_files(results):
    content = saved(results)
    flipped = bytearray(content)
    flipped[len(content) // 2] ^= 1
    for damaged in (
        b"",
        content[:-40],
        bytes(flipped),
        pickle.dumps(results),
        edited(content, '"finite"', '"finish"').read(),
    ):
        with pytest.raises(ValueError, match="damaged"):
            fidsurv.load(io.BytesIO(damaged))
    with pytest.raises(ValueError, match="format 4.*Upgrade"):
        fidsurv.load(edited(content, '"format": 3', '"format": 4'))


def test_a_failed_save_leaves_the_old_file(results, tmp_path, monkeypatch):
    results.save(path := tmp_path / "fit")
    before = path.read_bytes()
    monkeypatch.setattr(archive.np, "save", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        results.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    assert_array_equal(type(results).load(path).params, results.params)


def test_remove_data_leaves_no_row():
    data = cohort().set_axis([f"patient-{i}" for i in range(60)]).assign(g=lambda d: "ward-" + d["g"].astype(str))
    results = fidsurv.PHRegFiducial.from_formula("time ~ z + site", data, "status", strata="g").fit(n_draws=100)
    summary, ratios, marks = str(results), results.predict(data).predicted_values, [b"patient-7", b"ward-1"]
    marks += [data[name].to_numpy()[data["status"] == 1][3].tobytes() for name in ("time", "z")]
    results.predict_survival(data[:1])

    def unzipped(content):
        with zipfile.ZipFile(io.BytesIO(content)) as file:
            return b"".join(map(file.read, file.namelist()))

    assert all(mark in unzipped(saved(results)) and mark in pickle.dumps(results) for mark in marks)
    stripped = unzipped(saved(results, remove_data=True))
    results.remove_data()
    assert not any(mark in stripped or mark in pickle.dumps(results) for mark in marks)
    assert results.model.exog is None and not hasattr(results.model.data, "frame")
    assert str(reloaded(results)) == summary and (results.predict(data).predicted_values == ratios).all()
    for use in (
        lambda: results.martingale_residuals,
        lambda: results.predict_survival(data),
        lambda: results.fit(seed=1),
    ):
        with pytest.raises(ValueError, match="remove_data"):
            use()
