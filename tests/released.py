"""What the first release promised: its public names, and the numbers of its saved results.

tests/data/format1/make.py runs these functions on that release; the tests run them on today's code.
"""

import inspect

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import fidsurv


def twice(values):
    return 2 * values


def softplus(eta):
    return np.logaddexp(0, eta)


def squared_length(b):
    return b @ b


USERS_CODE = {"twice": twice, "link": softplus, "nonlinear constraint 1": squared_length}


def _plain(value):
    """A frame becomes a dict of columns, so that a later release may add some."""
    if isinstance(value, pd.DataFrame):
        return {str(name): column.tolist() for name, column in value.items()}
    return np.asarray(value, dtype=float).tolist()


def reported(results, probe):
    """The numbers of a fit, by the public API. `probe` holds new rows, a contrast, and which outputs apply."""
    new, mle = pd.DataFrame(probe["new"]), results.mle
    contrast = results.contrast(probe["contrast"])
    found = {
        "names": results.draws.columns.tolist(),
        "labelled": isinstance(results.params, pd.Series),
        "interval": results.interval,
        "counts": _plain([results.nobs, results.df_model, results.df_resid]),
        "table": _plain(results.summary_frame()),
        "table at 0.2": _plain(results.summary_frame(0.2)),
        "draws": _plain(results.draws.iloc[[0, 1, -1]]),
        "diagnostics": _plain(results.diagnostics),
        "sampling": results.sampling,
        "llf": results.llf,
        "mle": mle and {"params": _plain(mle.params), "cov": _plain(np.asarray(mle.cov_params())), "llf": mle.llf},
        "separation": sorted(map(list, results.separation.items())),
        "contrast": _plain([contrast.estimate, contrast.se, *contrast.conf_int(0.2), contrast.pvalue()]),
    }
    outputs = {
        "predict": lambda: np.asarray(results.predict(new).predicted_values),
        "martingale": lambda: np.asarray(results.martingale_residuals),
        "schoenfeld": lambda: np.asarray(results.schoenfeld_residuals),
        "survival": lambda: results.predict_survival(new, [2, 6])[["time", "survival", "lower", "upper"]],
        "curve": lambda: results.coefficient_curve(times=[2, 6])[["coef", "lower", "upper"]],
        "regression": lambda: results.cumulative_regression(times=[2, 6]).select_dtypes("number"),
    }
    found |= {name: _plain(outputs[name]()) for name in probe["outputs"]}
    if "martingale" in probe["outputs"] and found["labelled"]:
        index = results.martingale_residuals.index
        found["index"] = [str(index.names), *map(str, index[[0, -1]])]
    return found


def _arguments(function):
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        return []
    return [[p.name, p.kind.name, p.default is not p.empty] for p in parameters]


def _members(owner):
    """Each public member with its arguments, or None if it is not called."""
    found = {}
    for name in dir(owner):
        if not name.startswith("_") or name == "__getitem__":
            member = getattr(owner, name)
            unbound = inspect.isfunction(inspect.getattr_static(owner, name)) and inspect.isclass(owner)
            found[name] = _arguments(member)[unbound:] if inspect.isroutine(member) and callable(member) else None
    return found


def public_api():
    """Map each public name to its arguments, as [name, kind, has a default], or to None."""
    found = {}
    for name in fidsurv.__all__:
        value = getattr(fidsurv, name)
        found[name] = _arguments(value) if inspect.isfunction(value) or name == "PHRegFiducial" else None
        if inspect.isclass(value) and not issubclass(value, Exception):
            found |= {f"{name}.{member}": arguments for member, arguments in _members(value).items()}
    found |= {f"datasets.{name}": found for name, found in _members(fidsurv.datasets).items() if "load_" in name}

    # Attributes that only an instance has, and the classes that are reached only through one.
    data = fidsurv.datasets.load_dose_trial()
    results = fidsurv.phreg_fiducial("time ~ age", data, "event", n_draws=200)
    groups = fidsurv.fit_subgroups("time ~ age", data, "age > 60", "event", n_draws=200)
    instances = {"FiducialResults": results, "PHRegFiducial": results.model, "Contrast": results.contrast("age")}
    for owner, instance in (instances | {"SubgroupResults": groups, "mle": results.mle}).items():
        found = {f"{owner}.{name}": None for name in dir(instance) if not name.startswith("_")} | found
    return found | {f"mle.{name}": arguments for name, arguments in _members(type(results.mle)).items()}


def reported_in_format_2(results, name):
    """Return what the format-2 fixture of this name must give."""
    tables = {"table": results.summary_frame(), "errors": results.monte_carlo_error()}
    if name in ("exact", "predictive", "frequencies", "no_covariate"):
        new = {"rare": [0], "arm": [1], "z": [0.5], "g": [1]}
        tables["survival"] = results.predict_survival(new, [0.3, 0.6])
    found = {key: table.to_dict("list") for key, table in tables.items()}
    return found | {"names": list(results.params.index), "interval": results.interval, "nobs": int(results.nobs)}


def assert_holds(found, expected, where):
    """Keys may be added to a dict; nothing else may change."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where} lacks {key}"
            assert_holds(found[key], value, f"{where}: {key}")
    elif isinstance(expected, float) or (isinstance(expected, list) and "'" not in repr(expected)):
        assert_allclose(found, expected, rtol=1e-8, atol=1e-11, err_msg=where)
    else:
        assert found == expected, where
