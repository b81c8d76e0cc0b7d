"""Write the tables and the figure of docs/validation.md from the study's cache: coverage_report.py [cache].

A table whose studies are not all in the cache is left as it is.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from coverage_designs import BANDS, GRID, PUBLISHED, TABLE_ONE
from coverage_run import CACHE, STUDIES
from markdown_tables import write_tables

import fidsurv

DOCS = Path(__file__).parents[1]
RULES = {"calibrated": "calibrated", "paper": "paper", "mid": "mid", "conservative": "conservative", "firth": "Firth"}
TESTS = {"simulated": "simulated", "chi-square": "chi-square", "draws": "on the draws"}
ESTIMATES = {"paper": "default", "median": "median", "firth": "Firth"}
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
    flags |= {"covered": ~(flags["high"] | flags["low"]), "rejects": (rows["lower"] > 0) | (rows["upper"] < 0)}
    rows = rows.assign(**{name: (100.0 * flag).where(answered) for name, flag in flags.items()})
    rows = rows.assign(length=rows["upper"] - rows["lower"], squared=(rows["estimate"] - rows["truth"]) ** 2)
    return dict(list(rows.groupby("method")))


def grid(cache):
    parts = ("calibrated", "joint", "firth", "fiducial")
    return {cell: read(cache, *(f"{part}_{cell.name}" for part in parts)) for cell in GRID}


def label(cell):
    kind = "5 levels" if cell.covariates == "factor" else f"{cell.width} {cell.covariates}"
    feature = FEATURES.get(cell.feature, cell.feature)
    return f"{cell.events}/{cell.rows}, {kind}, b = {cell.effect:g}" + f", {feature}" * bool(feature)


def with_error(values, digits=1):
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def length_ratio(methods, rule):
    """Compare the median lengths on the data sets where both intervals are finite."""
    both = pd.concat([methods[rule]["length"], methods["firth"]["length"]], axis=1).replace(np.inf, np.nan).dropna()
    return both.iloc[:, 0].median() / both.iloc[:, 1].median()


def squared_errors(methods):
    return pd.concat({title: methods[name]["squared"] for name, title in ESTIMATES.items()}, axis=1).dropna().mean()


def size(rows):
    return 100 * (rows["estimate"].dropna() <= 0.05).mean()


def misses(cache):
    for cell, methods in grid(cache).items():
        sides = {
            title: "{:.1f} / {:.1f}".format(*methods[rule][["high", "low"]].mean()) for rule, title in RULES.items()
        }
        yield {"Events/rows, coefficients": label(cell)} | sides


def lengths(cache):
    for cell, methods in grid(cache).items():
        found = {"Events/rows, coefficients": label(cell)}
        found |= {rule: f"{length_ratio(methods, rule):.2f}" for rule in RULES if rule != "firth"}
        found["Open (%)"] = f"{100 * np.isinf(methods['calibrated']['length'].dropna()).mean():.0f}"
        found["Squared error"] = " / ".join(f"{value:.2f}" for value in squared_errors(methods))
        yield found | {"Size (%)": " / ".join(f"{size(methods[test]):.1f}" for test in TESTS if test in methods)}


def overview(cache):
    cells = grid(cache)
    for rule, title in RULES.items():
        worst = np.array([methods[rule][["high", "low"]].mean().max() for methods in cells.values()])
        ratios = [length_ratio(methods, rule) for methods in cells.values()]
        power = np.mean([methods[rule]["rejects"].mean() for cell, methods in cells.items() if cell.effect])
        yield {
            "Interval": title if rule == "firth" else f'`"{rule}"`',
            "Worst miss on one side": f"{worst.max():.1f}%",
            "Designs above 3.5%": f"{np.sum(worst.round(1) > 3.5)} of {len(worst)}",
            "Length against Firth's": "1"
            if rule == "firth"
            else f"{np.median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})",
            "Mean power": f"{power:.0f}%",
        }


def table_one(cache):
    published = iter(PUBLISHED)
    for number, model in enumerate(TABLE_ONE, 1):
        for quantity, rows in read(cache, f"paper_table_{number}")["paper"].groupby("quantity"):
            mse, length, covered = next(published)
            yield (
                {"Model": f"{model}, b{quantity[1]}"}
                | {"MSE": with_error(rows["squared"], 2), "published MSE": f"{mse:.2f}"}
                | {"Mean length": with_error(rows["length"], 2), "published length": f"{length:.2f}"}
                | {"Coverage": with_error(rows["covered"]), "published coverage": f"{covered:.1f}"}
            )


def bands(cache):
    for design in BANDS:
        methods = read(cache, f"survival_{design.name}")
        pointwise = methods["pointwise"].groupby("quantity")["covered"].mean()
        yield {
            "Rows": design.rows,
            "Times": f"every {design.step:g}, {design.ties.title()}" if design.step else "exact",
            "Pointwise, worst to best time": f"{pointwise.min():.1f}-{pointwise.max():.1f}",
            "Simultaneous": f"{methods['simultaneous'].groupby('replicate')['covered'].min().mean():.1f}",
        }


def models(cache):
    for model in ("time-varying", "linear", "additive"):
        for quantity, rows in read(cache, f"paper_model_{model}")["paper"].groupby("quantity"):
            yield {"Model": model, "Quantity": f"`{quantity}`", "Coverage": with_error(rows["covered"])}


def malawi(cache):
    results = fidsurv.phreg_fiducial("time ~ treated", fidsurv.datasets.load_malawi(), "event")
    rows = [["closed form", "79.0", "37.4", "-9.6", "0.0566"], ["the paper", "82.0", "39.9", "-4.2", "0.053"]]
    for interval in ("paper", "conservative"):
        ninety, usual = (results.efficacy("treated", alpha, "greater", interval) for alpha in (0.1, 0.05))
        values = [f"{100 * value:.1f}" for value in (usual["estimate"], ninety["lower"], usual["lower"])]
        rows.append([f'fidsurv, `"{interval}"`', *values, f"{usual['p']:.4f}"])
    return pd.DataFrame(rows, columns=["", "Efficacy", "One-sided 90% limit", "One-sided 95% limit", "One-sided p"])


def figure(cells):
    _, axes = plt.subplots(1, 2, figsize=(10, 7.5), sharey=True, width_ratios=[3, 2], layout="constrained")
    for ax, side, title in zip(axes, ["high", "low"], ["Lower limit above", "Upper limit below"], strict=True):
        for i, (rule, name) in enumerate(RULES.items()):
            flags, where = [methods[rule][side] for methods in cells.values()], np.arange(len(cells)) + 0.14 * (i - 2)
            errors = [flag.sem() for flag in flags]
            ax.errorbar([flag.mean() for flag in flags], where, xerr=errors, fmt="osD^x"[i], ms=4, lw=0.6, label=name)
        for row in range(0, len(cells), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
        ax.axvline(2.5, color="0.3", linewidth=1)
        ax.set(xlabel=f"{title} the truth (%)", ylim=(len(cells) - 0.5, -0.5))
    axes[0].set_yticks(range(len(cells)), map(label, cells))
    axes[0].legend(loc="lower right")
    plt.savefig(DOCS / "figures" / "coverage.png", dpi=100)


if __name__ == "__main__":
    cache = Path(sys.argv[1]) if len(sys.argv) > 1 else CACHE
    for table in (overview, misses, lengths, bands, table_one, malawi, models):
        try:
            write_tables(DOCS / "validation.md", {table.__name__: pd.DataFrame(table(cache))})
        except FileNotFoundError as error:
            print(f"The table {table.__name__} is left as it is: {error}.")
    figure(grid(cache))
