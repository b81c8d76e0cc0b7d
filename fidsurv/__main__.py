"""Fit the two examples, and print PHReg's answer beside ours."""

from __future__ import annotations

import warnings

import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

from fidsurv import FiducialResults, datasets, phreg_fiducial
from fidsurv._results.report.digits import p_text


def _number_text(value: float) -> str:
    """Write a number briefly: PHReg's standard error under separation can have 80 digits."""
    return f"{value:,.3f}" if abs(value) < 1e6 else f"{value:.1e}"


def _compare(title: str, formula: str, data: pd.DataFrame) -> FiducialResults:
    results = phreg_fiducial(formula, data, status="event")
    with warnings.catch_warnings():
        # PHReg's failure to converge is the point of the example.
        warnings.simplefilter("ignore")
        wald = PHReg.from_formula(formula, data, status="event").fit()
    ours = results.summary_frame()[["coef", "lower", "upper", "p"]].copy()
    theirs = pd.DataFrame({"coef": wald.params, "se": wald.bse, "p": wald.pvalues}, index=wald.model.exog_names)
    for table in (ours, theirs):
        table["p"] = table["p"].map(p_text)
    print(f"{title} ({data.attrs['source'].lower()})\n{formula}\n")
    print(pd.concat({"PHReg": theirs, "fidsurv": ours}, axis=1).to_string(float_format=_number_text), end="\n\n")
    print(results.summary(), end="\n\n")
    return results


def main() -> None:
    """Print the examples."""
    _compare("A dose trial with no event on the high dose", "time ~ dose + site", datasets.load_dose_trial())
    malawi = _compare("The paper's Malawi subgroup", "time ~ treated", datasets.load_malawi())
    estimate, lower, _, p = malawi.efficacy("treated", alternative="greater")
    print(f"Efficacy {estimate:.1%}, one-sided 95% limit {lower:.1%}, one-sided p {p:.4f}")


if __name__ == "__main__":
    main()
