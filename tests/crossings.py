"""Random models in which features cross, the ways to restate one that must change nothing, and the public methods."""

import io
import pickle
import warnings
from dataclasses import dataclass, field, replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fidsurv

ROLES = ("strata", "entry", "start", "offset", "freq_weights", "weights", "groups")
FIT_OPTIONS = ("n_draws", "n_chains", "seed", "progress", "interval", "estimate", "groups")
LIMITS = ("bounds", "constraints", "time_varying", "link")


@dataclass(frozen=True)
class Model:
    """A call, with the unit of its time and what is done to its results before they are used."""

    terms: tuple[str, ...]
    data: pd.DataFrame = field(repr=False)
    options: dict
    reference: str = "a"
    time_unit: float = 1.0
    after: str = ""

    @property
    def formula(self):
        factor = "g" if self.reference == "a" else f"C(g, Treatment({self.reference!r}))"
        return "time ~ " + " + ".join(self.terms or ["1"]).replace("G", factor)

    def arguments(self, **more):
        options = {"status": "cause == 1", "progress": False, "eval_env": {"np": np}} | self.options | more
        return {
            name: value(self.data) if name in ROLES and callable(value) else value for name, value in options.items()
        }

    def fit(self, **more):
        arguments = self.arguments(**more)
        function = fidsurv.finegray_fiducial if "cause" in arguments else fidsurv.phreg_fiducial
        results = function(self.formula, self.data, **arguments)
        if self.after == "saved":
            results.save(file := io.BytesIO())
            return fidsurv.load(io.BytesIO(file.getvalue()), variables={"link": self.options.get("link")})
        return pickle.loads(pickle.dumps(results)) if self.after == "pickled" else results

    @property
    def complete(self):
        """The rows that the fit keeps."""
        keep = self.data.notna().all(axis=1) & ((self.data["keep"] == 1) | ("subset" not in self.options))
        for role, column in [("freq_weights", "n"), ("weights", "w")]:
            keep &= (self.data[column] > 0) | (role not in self.options)
        return self.data[keep]

    @property
    def new(self):
        return self.complete.sort_values("id").drop_duplicates("id")[:2].set_index("id", drop=False)

    @property
    def times(self):
        return np.array([0.55, 2.05, 4.55]) * self.time_unit


def softplus(eta):
    return np.logaddexp(0, eta)


def random_model(rng):
    n = int(rng.choice([8, 14, 24, 40]))

    def sometimes(chance):
        return rng.random() < chance

    data = pd.DataFrame({"id": np.arange(n), "x": rng.permutation(n) % 2, "z": rng.normal(size=n).round(2)})
    data["g"] = rng.permutation(np.resize(list("abc"), n))
    data["s"] = rng.choice(["u", "v", "uv"], n, p=[0.5, 0.42, 0.08])
    data["half"] = rng.permutation(n) % 2
    data["twice"] = 2 * data["x"]
    time = 5 * rng.exponential(size=n) / np.exp(0.5 * data["x"] + 0.4 * data["z"])
    data["time"] = np.ceil(time) if sometimes(0.4) else time.round(2) + 0.125
    data["cause"] = rng.choice(3, n, p=[0.25, 0.6, 0.15])
    data["begin"] = np.floor(data["time"] * rng.random(n) * (rng.random(n) < 0.4)) + 0.001 * sometimes(0.5)
    data["o"] = rng.integers(-4, 5, n) / 8
    data["n"] = rng.choice(4, n, p=[0.1, 0.5, 0.3, 0.1])
    data["w"] = rng.choice([0, 0.5, 1, 2.5], n, p=[0.05, 0.35, 0.3, 0.3])
    data["family"] = [f"F{code}" for code in rng.integers(max(n // 2, 5), size=n)]
    data["keep"] = 1 * (rng.random(n) < 0.85)
    data.index = rng.permutation(n) + 100

    choices = ["", "x", "z", "G", "x z", "x z", "x G", "z G", "x*z", "x*G", "x twice z", "x z I(z**2)", "x center(z)"]
    terms = tuple(rng.choice(choices).split())
    if sometimes(0.15):
        data.loc[data["x"] == 1, "cause"] = 0
    if sometimes(0.12):
        data.loc[data["g"] == rng.choice(list("abc")), "time"] += 40
    if sometimes(0.08):
        data["g"] = pd.Categorical(data["g"], ["a", "b", "unused", "c"])
    if terms and sometimes(0.25):
        data.loc[data.index[rng.choice(n, 2)], "g" if terms[0] == "G" else terms[0][0]] = np.nan

    options = {"n_draws": 40, "n_chains": 20, "seed": int(rng.integers(100))}
    features = {
        "strata": ("s", 0.3),
        rng.choice(["entry", "start"]).item(): ("begin", 0.3),
        "offset": ("o", 0.25),
        "freq_weights": ("n", 0.2),
        "weights": ("w", 0.15),
        "groups": ("family", 0.15),
        "subset": ("keep == 1", 0.2),
        "ties": (rng.choice(["efron", "efron", "exact"]).item(), 0.45),
        "interval": (
            rng.choice(["paper", "mid", "conservative", "profile", "calibrated"], p=[0.3, 0.2, 0.15, 0.3, 0.05]).item(),
            0.2,
        ),
        "estimate": (rng.choice(["median", "firth", "firth", "firth"]).item(), 0.3),
        "link": (softplus if sometimes(0.04) else "linear", 0.07),
    }
    options |= {name: value for name, (value, chance) in features.items() if sometimes(chance)}
    if "link" in options and sometimes(0.9):
        options = {
            name: value for name, value in options.items() if name not in ("ties", "estimate", "weights", "groups")
        }
    if options.keys() & {"weights", "groups"} and sometimes(0.8):
        options = {name: value for name, value in options.items() if name not in ("interval", "estimate")}
    if "x" in terms and sometimes(0.18):
        limits = [
            {"bounds": {"x": 1.5}},
            {"constraints": "x >= 0"},
            {"constraints": "x = z" if "z" in terms else "x = 0.5"},
        ]
        options |= limits[rng.integers(3)]
    elif "x" in terms and sometimes(0.1):
        options["time_varying"] = {"x": rng.choice(["np.log(t)", "C(t > 2.5)"]).item()}
    if sometimes(0.1):
        options = {name: value for name, value in options.items() if name not in ("link", "weights", "groups")}
        options |= {"status": "cause", "cause": 1}
    return Model(terms, data, options)


# Restatements. Each returns a model that means the same, or None if it has nothing to restate.


def as_series(model, rng):
    given = {role: (lambda data, name=name: data[name][::-1]) for role, name in model.options.items() if role in ROLES}
    return replace(model, options=model.options | given) if given else None


def as_expressions(model, rng):
    given = {role: f"I({name})" for role, name in model.options.items() if role in ROLES}
    return replace(model, options=model.options | given) if given else None


def shuffled(model, rng):
    return replace(model, data=model.data.iloc[rng.permutation(len(model.data))])


def saved(model, rng):
    return replace(model, after=rng.choice(["saved", "saved", "pickled"]))


def cleaned(model, rng):
    # Fine-Gray rightly warns of data in which no row at all holds the code for censoring.
    if len(model.complete) == len(model.data) or ("cause" in model.options and model.complete["cause"].all()):
        return None
    return replace(model, data=model.complete, options={k: v for k, v in model.options.items() if k != "subset"})


def written_out(model, rng):
    if "freq_weights" not in model.options:
        return None
    data = model.data.loc[model.data.index.repeat(model.data["n"])].reset_index(drop=True)
    return replace(model, data=data, options={k: v for k, v in model.options.items() if k != "freq_weights"})


def shifted_offset(model, rng):
    return replace(model, data=model.data.assign(o=model.data["o"] + 32)) if "offset" in model.options else None


def rescaled_weights(model, rng):
    data = model.data.assign(w=model.data["w"] * 64, family=model.data["family"].str[::-1])
    return replace(model, data=data) if model.options.keys() & {"weights", "groups"} else None


def other_time_unit(model, rng):
    data = model.data.assign(time=model.data["time"] * 4, begin=model.data["begin"] * 4)
    return None if "time_varying" in model.options else replace(model, data=data, time_unit=4.0)


def other_covariate_unit(model, rng):
    applies = "z" in "".join(model.terms) and "z" not in model.options.get("constraints", "")
    return replace(model, data=model.data.assign(z=model.data["z"] * 1024)) if applies else None


def other_reference(model, rng):
    applies = "G" in "".join(model.terms) and "link" not in model.options and set(model.complete["g"]) == set("abc")
    return replace(model, reference=rng.choice(["b", "c"]).item()) if applies else None


# These leave the arithmetic as it was, so that even the draws are the same.
EXACT = {as_series, as_expressions, shuffled, saved, cleaned}
RESTATEMENTS = [as_series, as_expressions, shuffled, saved, cleaned, written_out, shifted_offset, rescaled_weights]
RESTATEMENTS += [other_time_unit, other_covariate_unit, other_reference]


# Methods. Each returns numbers or text that the restatements, but for those that it names, must leave unchanged.

METHODS = {}


def method(*unlike, weight=1.0):
    def register(function):
        # What depends on the coding of a factor depends on the unit of a number too.
        METHODS[function] = ({*unlike, *[other_covariate_unit] * (other_reference in unlike)}, weight)
        return function

    return register


def first_weights(results):
    return np.eye(len(results.params))[0] if len(results.params) else []


def untimed(table):
    return table.drop(columns=["time", "row"], errors="ignore")


def by_id(model, values):
    return values.set_axis(model.data["id"][values.index]).sort_index()


def drawn(ax):
    lines = [np.asarray(line.get_ydata(), dtype=float) for line in np.ravel(ax)[0].lines]
    plt.close("all")
    return lines


def warnings_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", fidsurv.FidsurvWarning)
        value = function(*arguments, **options)
    for one in said:
        warnings.warn(one.message, stacklevel=1)
    return value, {one.category for one in said if issubclass(one.category, fidsurv.FidsurvWarning)}


def assert_same_limits(table, alone):
    """Compare with a lone fit the figures that no seed enters."""
    names = ["coef", "lower", "upper", "p"]
    seedless = (alone.monte_carlo_error() == 0).all() & (alone.interval == "profile" or len(alone.params) == 1)
    columns = [name for name in names if seedless[name] and alone.interval != "calibrated"]
    np.testing.assert_allclose(table[columns], alone.summary_frame().loc[table.index, columns], rtol=2e-3, atol=2e-3)


@method(other_reference, weight=0.5)
def idle_bound(model):
    options = {name: value for name, value in model.options.items() if name not in LIMITS}
    model = replace(model, terms=("x",), data=model.complete, options=options)
    free = model.fit()
    if np.isfinite(free.conf_int(1e-6)).all(axis=None) and free.interval == "paper" and free.estimate == "median":
        assert_same_limits(model.fit(bounds=500).summary_frame(), free)
    return free.summary_frame()


@method(other_reference, weight=3)
def coefficients(model):
    return model.fit().summary_frame()


@method(other_reference, cleaned, written_out, as_expressions, other_time_unit, rescaled_weights, shifted_offset)
def summary(model):
    return str(model.fit()).split()


@method(other_reference, weight=2)
def table(model):
    return model.fit().table().to_numpy().tolist()


@method(other_reference)
def contrast(model):
    results = model.fit()
    return results.contrast(np.arange(1, len(results.params) + 1)).summary_frame()


@method(other_reference)
def efficacy(model):
    results = model.fit()
    return results.efficacy(first_weights(results))


@method()
def likelihood_ratio(model):
    test = model.fit().lr_test()
    return [test.statistic, test.df]


@method(other_reference)
def tests_of_terms(model):
    return model.fit().wald_test_terms().table.astype(float)


@method(weight=2)
def proportional_hazards(model):
    return model.fit().test_proportional_hazards()


@method()
def concordance(model):
    return model.fit().concordance


@method(written_out)
def martingale_residuals(model):
    return by_id(model, model.fit().martingale_residuals)


@method(written_out, other_reference)
def schoenfeld_residuals(model):
    return by_id(model, model.fit().scaled_schoenfeld_residuals)


@method(other_reference, shifted_offset)
def log_hazard_ratios(model):
    prediction = model.fit().predict(endog=model.times[1], exog=model.new)
    return [prediction.predicted_values, prediction.standard_errors]


@method(weight=2)
def survival(model):
    table = model.fit().predict_survival(model.new, model.times)
    assert not (table.groupby("row")["survival"].diff() > 1e-9).any(), "survival rises"
    return untimed(table)


@method(other_time_unit)
def restricted_mean(model):
    return untimed(model.fit().predict_rmst(model.new, model.times[1]))


@method(other_time_unit)
def median_survival(model):
    return untimed(model.fit().predict_median(model.new))


@method()
def difference(model):
    return untimed(model.fit().predict_difference(model.new[:1], model.new[1:], times=model.times))


@method()
def standardized(model):
    table = model.fit().predict_standardized("x", model.times, levels=[0, 1])
    return untimed(table.select_dtypes("number"))


@method(saved)
def standardized_over_given_rows(model):
    table = model.fit().predict_standardized("x", model.times, levels=[0, 1], data=model.complete)
    return untimed(table.select_dtypes("number"))


@method()
def incidence(model):
    if "cause" in model.options:
        table = model.fit().predict_incidence(model.new, model.times).assign(cause=1)
    else:
        fits = {cause: model.fit(status=f"cause == {cause}") for cause in (1, 2)}
        table = fidsurv.cumulative_incidence(fits, model.new, model.times)
    assert not (table.groupby(["row", "cause"])["incidence"].diff() < -1e-9).any(), "incidence falls"
    return table[["incidence", "lower", "upper"]]


@method(other_reference, other_time_unit)
def coefficient_curve(model):
    return untimed(model.fit().coefficient_curve("x", model.times).select_dtypes("number"))


@method(other_reference)
def without_the_rows(model):
    results = model.fit()
    before = results.summary_frame()
    results.remove_data()
    results.save(file := io.BytesIO())
    pd.testing.assert_frame_equal(fidsurv.load(io.BytesIO(file.getvalue())).summary_frame(), before)
    return before


@method(other_reference, weight=0.5)
def pooled(model):
    results = model.fit()
    table = fidsurv.pool([results] * 20 if model.options.keys() & {"bounds", "constraints"} else [results] * 5).params
    np.testing.assert_allclose(table, results.params)
    return table


@method(other_reference, saved)
def subgroups(model):
    if "cause" in model.options:
        return None
    groups, warned = warnings_of(fidsurv.fit_subgroups, model.formula, model.data, "half", **model.arguments())
    learns_from_all_rows = "G" in "".join(model.terms) or "center" in model.formula
    if 1 in groups.results and not learns_from_all_rows:
        alone, own = warnings_of(replace(model, data=model.data[model.data["half"] == 1]).fit)
        assert_same_limits(groups[1].summary_frame(), alone)
        assert own - {fidsurv.SamplingWarning} <= warned, f"a lone fit gives {own}, and the subgroups {warned}"
    return groups.summary_frame().select_dtypes("number")


@method(other_reference, saved, weight=0.6)
def univariable(model):
    if "cause" in model.options:
        return None
    table = fidsurv.univariable_table(model.formula, model.data, **model.arguments())
    if model.terms[:2] == ("x", "z") and not model.options.keys() & {"link", "time_varying", "interval"}:
        alone = replace(model, terms=("x",), data=model.complete).fit().table()
        assert table["Unadjusted p"][: len(alone)].tolist() == alone["p"].tolist(), "a lone fit has another p-value"
    return table.to_numpy().tolist()


@method(other_reference, saved, weight=0.6)
def screened(model):
    if model.options.keys() & {"cause", "bounds", "constraints", "link", "time_varying"}:
        return None
    table, warned = warnings_of(fidsurv.screen, model.formula, model.data, ["half"], **model.arguments())
    if table["p"].notna().all():
        alone, own = warnings_of(replace(model, terms=(*model.terms, "half")).fit)
        assert_same_limits(table, alone)
        assert own - {fidsurv.SamplingWarning} <= warned or table["note"].all(), f"only a lone fit gives {own - warned}"
    return table[["coef", "lower", "upper", "p"]]


@method(other_reference, weight=0.4)
def coverage(model):
    return model.fit().check_coverage(
        None, 2, intervals=model.options.get("interval", "profile"), n_draws=40, progress=False
    )


@method(other_reference, saved, weight=0.6)
def subgroup_table(model):
    if "cause" in model.options:
        return None
    groups = fidsurv.fit_subgroups(model.formula, model.data, ["half"], cross=False, **model.arguments())
    return groups.table(groups.summary_frame()["term"].iloc[0]).to_numpy().tolist()


@method(other_reference, saved, weight=0.6)
def through_the_class(model):
    if "cause" in model.options:
        return None
    arguments = model.arguments()
    fit_options = {name: arguments.pop(name) for name in FIT_OPTIONS if name in arguments}
    results = fidsurv.PHRegFiducial.from_formula(model.formula, model.data, **arguments).fit(**fit_options)
    np.testing.assert_allclose(results.pvalues, model.fit().pvalues, rtol=1e-6)
    return [results.params, results.conf_int(0.001, alternative="less"), results.cov_params()]


@method(other_reference, weight=0.5)
def maximum_likelihood(model):
    mle = model.fit().mle
    return mle and [mle.params, mle.bse]


@method(other_reference, weight=0.5)
def pairwise(model):
    return model.fit().t_test_pairwise("g").result_frame.select_dtypes("float")


@method(other_reference, other_time_unit, weight=0.5)
def constant_effect(model):
    return model.fit().test_constant("x")


@method(other_reference, shifted_offset, weight=0.5)
def baseline(model):
    return [hazard for _, hazard, _ in model.fit().baseline_cumulative_hazard]


@method(weight=0.5)
def hazard_band(model):
    return untimed(model.fit().predict_cumulative_hazard(model.new, model.times, band="simultaneous"))


@method(weight=0.5)
def survival_along_a_path(model):
    path = model.new.assign(s=model.new["s"].iloc[0], since=[0, model.times[1]], until=model.times[1:])
    return untimed(model.fit().predict_survival_path(path, model.times, start="since", stop="until"))


@method(other_reference, weight=0.5)
def another_rule(model):
    return model.fit().fit(interval="conservative", estimate="median").summary_frame()


@method(other_reference, weight=0.3)
def confidence_curve(model):
    return drawn(model.fit().plot_confidence_curve("x"))


@method(other_reference, written_out, weight=0.3)
def residual_plot(model):
    return drawn(model.fit().plot_schoenfeld())


@method(other_reference, weight=0.3)
def forest_plot(model):
    return drawn(model.fit().plot_forest())


@method(as_expressions, weight=0.3)
def survival_plot(model):
    return drawn(model.fit().plot_survival(model.new))
