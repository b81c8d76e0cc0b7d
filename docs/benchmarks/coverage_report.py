"""Write the tables of docs/validation.md from the study's cache: coverage_report.py [cache].

A table whose studies are not all in the cache is left as it is.
"""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_designs import GRID, LARGE, PUBLISHED, TABLE_ONE
from coverage_run import CACHE, STUDIES
from markdown_tables import write_tables

import fidsurv

DOCS = Path(__file__).parents[1]
TESTS = {"simulated": "simulated", "chi-square": "chi-square", "draws": "on the draws"}
ESTIMATES = {"paper": "predictive", "median": "median", "firth": "Firth"}
FEATURES = {"censoring": "censoring by x1", "ties": "heavy ties"}


def read(cache, *names):
    """Return each method's rows, by replicate."""
    tables = []
    for name, *_, replicates in (study for study in STUDIES if study[0] in names):
        tables.append(pd.concat([pd.DataFrame({"replicate": []}), *map(pd.read_csv, cache.glob(f"{name}_*.csv"))]))
        if tables[-1]["replicate"].nunique() < replicates:
            raise FileNotFoundError(f"{name} is incomplete")
        tables[-1] = tables[-1][tables[-1]["replicate"] < replicates]
    rows = pd.concat(tables).set_index("replicate")
    answered = rows[["lower", "upper"]].notna().all(axis=1)
    flags = {"high": rows["lower"] > rows["truth"], "low": rows["upper"] < rows["truth"]}
    flags |= {"covered": ~(flags["high"] | flags["low"])}
    rows = rows.assign(**{name: (100.0 * flag).where(answered) for name, flag in flags.items()})
    rows = rows.assign(length=rows["upper"] - rows["lower"], squared=(rows["estimate"] - rows["truth"]) ** 2)
    return dict(list(rows.groupby("method")))


def grid(cache, *parts, cells=GRID):
    return {cell: read(cache, *(f"{part}_{cell.name}" for part in parts)) for cell in cells}


def label(cell):
    kinds = {"factor": "5 levels", "sites": "sites", "small site": "smallest site"}
    kind = kinds.get(cell.covariates, f"{cell.width} {cell.covariates}")
    feature = FEATURES.get(cell.feature, cell.feature)
    return f"{cell.events}/{cell.rows}, {kind}, b={cell.effect:g}" + f", {feature}" * bool(feature)


def length_ratio(methods, rule):
    """Compare the median lengths on the data sets where both intervals are finite."""
    both = pd.concat([methods[rule]["length"], methods["firth"]["length"]], axis=1).replace(np.inf, np.nan).dropna()
    return both.iloc[:, 0].median() / both.iloc[:, 1].median()


def squared_errors(methods):
    return pd.concat({title: methods[name]["squared"] for name, title in ESTIMATES.items()}, axis=1).dropna().mean()


def size(rows):
    return 100 * (rows["estimate"].dropna() <= 0.05).mean()


def misses(cache):
    for cell, methods in grid(cache, "profile", "calibrated", "firth", cells=GRID + LARGE).items():
        row = {"Events/rows, coefficients": label(cell)}
        for rule, title in {"profile": "Default", "calibrated": "Calibrated", "firth": "Firth"}.items():
            row[title] = "{:.1f}/{:.1f}".format(*methods[rule][["high", "low"]].mean()) if rule in methods else "-"
        yield row | {"Length": f"{length_ratio(methods, 'profile'):.2f}" if "firth" in methods else "-"}


def sampled(cache):
    cells = grid(cache, "fiducial", "firth")
    for rule in ("paper", "mid", "conservative"):
        worst = np.array([methods[rule][["high", "low"]].mean().max() for methods in cells.values()])
        ratios = [length_ratio(methods, rule) for methods in cells.values()]
        yield {
            "Interval": f'`"{rule}"`',
            "Worst miss on one side": f"{worst.max():.1f}%",
            "Designs above 3.5%": f"{np.sum(worst.round(1) > 3.5)} of {len(worst)}",
            "Length against Firth's": f"{np.median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})",
        }


def table_one(cache):
    published = iter(PUBLISHED)
    for number, model in enumerate(TABLE_ONE, 1):
        for quantity, rows in read(cache, f"paper_table_{number}")["paper"].groupby("quantity"):
            mse, length, covered = next(published)
            yield {
                "Model": f"{model}, b{quantity[1]}",
                "MSE": f"{rows['squared'].mean():.2f} / {mse:.2f}",
                "Mean length": f"{rows['length'].mean():.2f} / {length:.2f}",
                "Coverage": f"{rows['covered'].mean():.1f} / {covered:.1f}",
            }


def print_other_figures(cache):
    """Print what the page sums up in words: squared errors, sizes of tests, and the other models' coverage."""
    for cell, methods in grid(cache, "fiducial", "firth", "joint").items():
        sizes = {title: round(size(methods[test]), 1) for test, title in TESTS.items() if test in methods}
        print(label(cell), squared_errors(methods).round(2).to_dict(), sizes)
    for model in ("time-varying", "linear", "additive"):
        print(model, read(cache, f"paper_model_{model}")["paper"].groupby("quantity")["covered"].mean().to_dict())


def malawi(cache):
    results = fidsurv.phreg_fiducial("time ~ treated", fidsurv.datasets.load_malawi(), "event")
    rows = [["closed form", "79.0", "37.4", "-9.6", "0.0566"], ["the paper", "82.0", "39.9", "-4.2", "0.053"]]
    for interval in ("paper", "conservative"):
        ninety, usual = (results.efficacy("treated", alpha, "greater", interval) for alpha in (0.1, 0.05))
        values = [f"{100 * value:.1f}" for value in (usual["estimate"], ninety["lower"], usual["lower"])]
        rows.append([f'fidsurv, `"{interval}"`', *values, f"{usual['p']:.4f}"])
    return pd.DataFrame(rows, columns=["", "Efficacy", "One-sided 90% limit", "One-sided 95% limit", "One-sided p"])


if __name__ == "__main__":
    cache = Path(sys.argv[1]) if len(sys.argv) > 1 else CACHE
    for table in (misses, sampled, table_one, malawi):
        try:
            write_tables(DOCS / "validation.md", {table.__name__: pd.DataFrame(table(cache))})
        except FileNotFoundError as error:
            print(f"The table {table.__name__} is left as it is: {error}.")
    with suppress(FileNotFoundError):
        print_other_figures(cache)
