"""After remove_data, no file or pickle holds a value that was planted in the rows or in a lookup."""

import io
import pickle
import zipfile

import cloudpickle
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from samples import cohort, fit, saved, split
from scipy.optimize import NonlinearConstraint

import fidsurv
from fidsurv._storage.removal import without_patient_data

pytestmark = pytest.mark.filterwarnings("ignore::fidsurv.FidsurvWarning")

NUMBER, VALUE = 987654321, 23.456789123
DATA = cohort(24, seed=3).assign(pid=[f"PAT{i:04d}" for i in range(24)], number=NUMBER + np.arange(24))
BMI = dict(zip(DATA["pid"], VALUE + np.sin(np.arange(24)), strict=True))
CARRIERS = list(DATA["pid"][::3])
MARKS = [b"PAT00", b"pat00", *(str(value)[:10].encode() for value in (NUMBER, VALUE))]
MARKS += [np.array(value, order + kind).tobytes() for value, kind in [(NUMBER, "i4"), (VALUE, "f8")] for order in "<>"]


@patsy.stateful_transform
class Percentile:
    def memorize_chunk(self, x):
        self.sample = np.sort(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return np.searchsorted(self.sample, x) / 10


def closing_over(lookup, function):
    return lambda x: function(x, lookup)


SCOPE = {
    "np": np,
    "bmi": BMI,
    "registry": pd.Series(BMI | {"other": 1.0}),
    "frame": pd.Series(BMI | {"other": 1.0}).to_frame("bmi"),
    "nested": {"bmi": BMI},
    "carriers": CARRIERS,
    "carrier_set": set(CARRIERS),
    "numbers": np.array(DATA["number"][::3]),
    "index_case": "PAT0003",
    "index_number": NUMBER,
    "closure": closing_over(BMI, pd.Series.map),
    "by_global": lambda pid: pd.Series([BMI[one] for one in pid], pid.index),
    "by_default": lambda pid, lookup=BMI: pid.map(lookup),
    "method": BMI.get,
    "vectorized": np.vectorize(BMI.get),
    "percentile": Percentile,
}


def planted(content):
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as file:
            content = b"".join(map(file.read, file.namelist()))
    return [mark for mark in MARKS if mark in content]


def assert_removed(results):
    assert planted(pickle.dumps(results)), "nothing was planted"
    table = results.summary_frame()
    assert planted(saved(results, remove_data=True)) == []
    results.remove_data()
    assert planted(pickle.dumps(results)) == planted(saved(results)) == []
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(results)).summary_frame(), table)


@pytest.mark.parametrize(
    "term",
    [
        "pid.map(bmi)",
        "pid.map(registry)",
        "pid.map(nested['bmi'])",
        "I(frame.loc[pid, 'bmi'].values)",
        "pid.isin(carriers)",
        "C(pid.isin(carrier_set))",
        "np.isin(number, numbers)",
        "I(pid == index_case)",
        "I(number == index_number)",
        "closure(pid)",
        "by_global(pid)",
        "by_default(pid)",
        "pid.map(method)",
        "vectorized(pid)",
        "percentile(number)",
    ],
)
def test_a_lookup_in_a_term(term):
    assert_removed(fit(f"time ~ {term}", DATA, eval_env=SCOPE))


@pytest.mark.parametrize(
    "options",
    [
        {"offset": "pid.map(bmi) / 10"},
        {"weights": "pid.map(bmi)", "groups": "pid"},
        {"strata": "pid.isin(carriers)"},
        {"strata": f"pid.isin({CARRIERS})"},
        {"freq_weights": "1 + pid.isin(carriers)"},
        {"entry": "start * pid.isin(carriers)"},
        {"status": "(status == 1) & ~pid.isin(carriers)", "subset": "pid != index_case", "strata": "pid < 'PAT0012'"},
        {"time_varying": {"z": "I(t > np.median(list(bmi.values())) / 5)"}},
    ],
)
def test_a_lookup_in_an_argument(options):
    assert_removed(fit("time ~ z", DATA, eval_env=SCOPE, **options))


@pytest.mark.parametrize(
    "options",
    [
        {"link": closing_over(BMI, lambda eta, _: np.exp(eta))},
        {"constraints": NonlinearConstraint(closing_over(BMI, lambda b, _: b @ b), 0, 9)},
    ],
)
def test_a_lookup_that_a_link_or_a_constraint_carries(options):
    analysis = fidsurv.PHRegFiducial.from_formula("time ~ z", DATA, "status", **options)._analysis
    assert planted(cloudpickle.dumps(analysis))
    assert planted(cloudpickle.dumps(without_patient_data(analysis))) == []


def test_identifiers_of_a_few_patients_with_many_rows():
    data = DATA[:8].assign(start=0.0)
    for time in np.linspace(0.1, 3, 12):
        data = split(data, time)
    for pid in (data["pid"], data["pid"].astype("category"), pd.Categorical(data["pid"], ordered=True)):
        term = "I(pid.str[-1] > '3')"
        assert_removed(fit(f"time ~ {term}", data.assign(pid=pid), start="start"))


def test_labels_that_a_note_quotes():
    data = DATA.assign(family=["PAT0001", "pat0001", "PAT0002"] * 8)
    results = fit("time ~ z", data, strata="family")
    assert_removed(results)
    assert "differ only in case" in " ".join(str(results).split())


@pytest.mark.parametrize("options", [{}, {"estimate": "firth"}, {"interval": "mid"}])
def test_what_was_worked_out_before_the_removal(options):
    data = DATA.set_index("pid", drop=False)
    fits = [fit("time ~ arm + pid.map(bmi)", data, eval_env=SCOPE, seed=seed, **options) for seed in range(2)]
    pooled = fidsurv.pool(fits)
    pooled.summary(), pooled.contrast("arm")
    fits[0].predict_survival(data[:1]), fits[0].martingale_residuals, fits[0].table(), fits[0].contrast([1, 1])
    for results in fits:
        assert_removed(results)
    assert planted(pickle.dumps(pooled)) == []


def test_a_subgroup_and_a_file_that_was_saved_whole():
    groups = fidsurv.fit_subgroups("time ~ pid.map(bmi)", DATA, "arm", "status", eval_env=SCOPE)
    assert_removed(fidsurv.load(io.BytesIO(saved(groups[0]))))
    assert_removed(groups[1])


def test_a_lookup_can_be_supplied_again():
    results = fit("time ~ pid.map(bmi)", DATA, eval_env=SCOPE)
    content = saved(results, remove_data=True)
    with pytest.raises(ValueError, match=r"variables=\{'bmi'"):
        fidsurv.load(io.BytesIO(content)).predict(DATA)
    loaded = fidsurv.load(io.BytesIO(content), variables={"bmi": BMI})
    assert_allclose(loaded.predict(DATA).predicted_values, DATA["pid"].map(BMI) * results.params.iloc[0])


@pytest.mark.parametrize(
    "term",
    [
        "site.map(score)",
        "g.map(dose)",
        "I(site == chosen)",
        "I(z > cut)",
        "np.digitize(z, cuts)",
        "bs(z, knots=cuts, degree=1)",
        "C(site, Treatment(chosen), levels=order)",
        "I(grade >= 'B')",
        "squared(z)",
    ],
)
def test_a_recoding_of_groups_and_a_setting_stay(term):
    data = cohort().assign(grade=lambda d: pd.Categorical(d["site"], list("CBA"), ordered=True))
    scope = {"score": {"A": 0, "B": 1, "C": 3}, "dose": {0: 5, 1: 20}, "chosen": "B", "order": list("CBA")}
    scope |= {"cut": 0.5, "cuts": [-0.5, 0.5], "squared": lambda z: np.square(z)}
    results = fit(f"time ~ {term}", data, eval_env=scope, start="start" if "grade" in term else None)
    new = data.astype({"grade": str})
    expected = results.predict(new).predicted_values
    results.remove_data()
    results.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(new).predicted_values, expected)
