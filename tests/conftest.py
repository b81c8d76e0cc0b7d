import json
from pathlib import Path

import matplotlib
import pytest
from samples import cohort, fit, tiny_separated

matplotlib.use("Agg")


@pytest.fixture
def data():
    return cohort()


@pytest.fixture(scope="session")
def results():
    return fit("time ~ arm + z + site", cohort(), n_draws=2000)


@pytest.fixture(scope="session")
def separated():
    return fit("time ~ a + z", tiny_separated(), n_draws=2000)


@pytest.fixture(scope="session")
def r_survival():
    return json.loads((Path(__file__).parent / "data" / "survival_reference.json").read_text())
