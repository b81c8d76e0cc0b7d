"""What Arrow and SAS do to a column on its way into pandas changes no fit."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import cohort, fit

from fidsurv import PHRegFiducial

build = PHRegFiducial.from_formula
DOSES = ["placebo", "low", "high"]
DATA = cohort(40).assign(dose=lambda d: pd.Categorical.from_codes(np.arange(40) % 3, DOSES, ordered=True)[::-1])
DATA.loc[5, "dose"] = np.nan
ARROW = pa.Table.from_pandas(DATA)
POLARS = pl.from_pandas(DATA).with_columns(pl.col("dose").cast(pl.String).cast(pl.Enum(DOSES)))
FORMS = {
    "arrow dtypes": ARROW.to_pandas(types_mapper=pd.ArrowDtype),
    "arrow table": ARROW,
    "arrow chunks": pa.concat_tables([ARROW[:9], ARROW[9:]]),
    "arrow columns": {name: ARROW[name] for name in DATA},
    "polars": POLARS,
    "polars to pandas": POLARS.to_pandas(use_pyarrow_extension_array=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordered_categories_keep_their_order(form):
    for right, options in [("dose + site", {}), ("I(dose >= 'low')", {}), ("z", dict(subset="dose > 'placebo'"))]:
        model, expected = (build(f"time ~ {right}", data, "status", **options) for data in (FORMS[form], DATA))
        assert model.exog_names == expected.exog_names
        assert_array_equal(model.exog, expected.exog)
    assert list(fit("time ~ z", FORMS[form], strata="dose")._analysis.rows.strata) == DOSES


# What pandas.read_sas returns for a 0 in a transport file.
ZERO = 5.397605346934028e-79
CLEAN = cohort(40, ties=True).drop(columns="site").astype(float).assign(time=lambda d: d["time"] - 1)
CLEAN["start"] = np.minimum(CLEAN["start"], CLEAN["time"])
SAS = CLEAN.replace(0, ZERO)


@pytest.mark.filterwarnings("ignore::fidsurv.DataWarning")
@pytest.mark.parametrize("dtype", [float, "Float64", "double[pyarrow]", object])
@pytest.mark.parametrize(
    "right,options",
    [
        ("z", dict(entry="start")),
        ("I(arm == 0) + C(g)", dict(status="status != 0")),
        ("z", dict(subset="arm == 0", strata="g")),
        ("I(1 * (arm > 0))", dict(status=SAS["status"].to_numpy(), strata=SAS["g"])),
    ],
)
def test_a_zero_from_a_sas_transport_file_is_zero(right, options, dtype):
    data = SAS.astype(dtype)
    model, expected = (build(f"time ~ {right}", rows, **{"status": "status"} | options) for rows in (data, CLEAN))
    assert model.exog_names == expected.exog_names and 0 < ZERO < 1e-78
    for name in ("endog", "exog", "status", "entry", "strata"):
        assert_array_equal(getattr(model, name), getattr(expected, name))
    assert data.equals(SAS.astype(dtype))


def test_that_zero_in_categories_and_in_new_rows():
    joined = pd.concat([SAS[:20], CLEAN[20:]]).astype({"arm": "category"})
    assert build("time ~ arm", joined, "status").exog_names == ["arm[T.1.0]"]
    for fitted, new in [(CLEAN, SAS), (SAS, CLEAN)]:
        results = fit("time ~ C(arm) + I(start == 0)", fitted, strata="g")
        assert_allclose(results.predict_survival(new[:6], 3), results.predict_survival(fitted[:6], 3))
