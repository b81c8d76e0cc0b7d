"""What the annotations promise is what the code does. mypy checks `user_script.py` itself."""

import inspect
from typing import get_args

import pytest
import user_script

import fidsurv
from fidsurv import typing
from fidsurv._api.model import FIT_DEFAULTS, MODEL_DEFAULTS
from fidsurv._inference.intervals import INTERVAL_RULES


@pytest.mark.filterwarnings("ignore::fidsurv.FidsurvWarning")
def test_the_lines_that_pass_the_checker_also_run():
    user_script.right(fidsurv.datasets.load_dose_trial())


def test_the_function_has_the_defaults_of_the_model_and_of_fit():
    parameters = inspect.signature(fidsurv.phreg_fiducial).parameters.values()
    assert {p.name: p.default for p in parameters if p.default is not p.empty} == MODEL_DEFAULTS | FIT_DEFAULTS


def test_the_types_list_every_keyword_and_rule():
    ignored = typing.OptimiserKeywords.__optional_keys__
    assert typing.FitKeywords.__optional_keys__ - ignored == set(FIT_DEFAULTS)
    assert typing.ModelKeywords.__optional_keys__ - ignored == {*FIT_DEFAULTS, *MODEL_DEFAULTS} - {"status"}
    assert set(get_args(typing.Interval)) == {"auto", *INTERVAL_RULES}


def test_members_are_written_as_methods():
    for name, member in inspect.getmembers(fidsurv.FineGrayResults):
        function = getattr(member, "fget", member)
        if inspect.isfunction(function) and not name.startswith("_"):
            assert next(iter(inspect.signature(function).parameters)) == "self", name
