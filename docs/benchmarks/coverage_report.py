"""Write the tables and the figure of docs/validation.md from the study's cache: coverage_report.py [cache]."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from coverage_designs import GRID, PUBLISHED, TABLE_ONE
from coverage_run import CACHE, STUDIES
from markdown_tables import write_tables

import fidsurv

DOCS = Path(__file__).parents[1]
METHODS = {"paper": "paper", "mid": "mid", "conservative": "conservative", "firth": "Firth", "wald": "Wald"}


def read(cache, name):
    rows = pd.concat(map(pd.read_csv, cache.glob(f"{name}_*.csv")), ignore_index=True)
    if rows["replicate"].nunique() != next(study[3] for study in STUDIES if study[0] == name):
        sys.exit(f"{name} is incomplete. Run coverage_run.py.")
    answered = rows[["lower", "upper"]].notna().all(axis=1)
    return rows.assign(
        answered=answered,
        covered=rows["truth"].between(rows["lower"], rows["upper"]),
        rejects=answered & ~((rows["lower"] <= 0) & (rows["upper"] >= 0)),
        length=(rows["upper"] - rows["lower"]).where(answered),
        error=rows["estimate"] - rows["truth"],
    )


def share(flags):
    return f"{100 * flags.mean():.1f}"


def with_error(values, factor=1, digits=2):
    return f"{factor * values.mean():.{digits}f} ± {factor * values.sem():.{digits}f}"


def coverage(rows):
    return with_error(rows["covered"][rows["answered"]], 100, 1)


def short(value):
    return "inf" if np.isinf(value) else f"{value:.2f}" if value < 100 else f"{value:.0e}"


def label(cell):
    return f"{cell.events}/{cell.rows}, {cell.width} {cell.covariates}, b = {cell.effect:g}" + ", ties" * cell.ties


def grid_tables(cells):
    def by_method(measure, methods=METHODS):
        return pd.DataFrame(
            {"Events/rows, covariates": label(cell)} | {METHODS[m]: measure(rows[rows["method"] == m]) for m in methods}
            for cell, rows in cells.items()
        )

    yield "coverage", by_method(coverage)
    yield "rejection", by_method(lambda rows: share(rows["rejects"]))
    yield "length", by_method(lambda r: f"{short(r['length'].median())} ({np.isinf(r['length']).mean():.0%})")
    errors = by_method(
        lambda r: f"{short((r['error'] ** 2).mean())} / {short(r['error'].abs().median())}", ["paper", "firth", "wald"]
    )
    blanks = by_method(lambda r: f"{share(~r['answered'])} / {share(r['estimate'].isna())}", ["paper", "firth", "wald"])
    for name, table in {"errors": errors, "blanks": blanks}.items():
        yield name, table.rename(columns={"paper": "fidsurv"})


def table_one(cache):
    boxed, defaults, published = [], [], iter(PUBLISHED)
    for number, model in enumerate(TABLE_ONE, 1):
        for quantity, found in read(cache, f"table_{number}").groupby("quantity"):
            rows, (mse, length, covered) = dict(list(found.groupby("method"))), next(published)
            first, box = {"Model": f"{model}, b{quantity[1]}"}, rows["paper in a box"]
            boxed.append(
                first
                | {"MSE": with_error(box["error"] ** 2), "published MSE": f"{mse:.2f}"}
                | {"Mean length": with_error(box["length"]), "published length": f"{length:.2f}"}
                | {"Coverage": coverage(box), "published coverage": f"{covered:.1f}"}
            )
            defaults.append(
                first
                | {METHODS[m]: coverage(rows[m]) for m in METHODS}
                | {"MSE, ours / Firth": " / ".join(short((rows[m]["error"] ** 2).mean()) for m in ("paper", "firth"))}
                | {
                    "Median length, paper / Firth": " / ".join(
                        short(rows[m]["length"].median()) for m in ("paper", "firth")
                    )
                }
            )
    yield "boxed", pd.DataFrame(boxed)
    yield "defaults", pd.DataFrame(defaults)


def bands(cache):
    for size in (20, 100):
        rows = read(cache, f"bands_{size}")
        pointwise, whole = (rows[rows["method"] == band] for band in ("pointwise", "simultaneous"))
        found = {"Rows": size} | {
            f"t = {t:g}": coverage(pointwise[pointwise["quantity"] == t]) for t in (0.1, 0.3, 0.6)
        }
        yield found | {"Simultaneous": coverage(whole.groupby("replicate")[["covered", "answered"]].all())}


def models(cache):
    for model in ("time-varying", "linear", "additive"):
        for quantity, rows in read(cache, f"model_{model}").groupby("quantity"):
            yield {
                "Model": model,
                "Quantity": f"`{quantity}`",
                "Coverage": coverage(rows),
                "Open": share(np.isinf(rows["length"])),
            }


def malawi():
    data = fidsurv.datasets.load_malawi()
    results = fidsurv.phreg_fiducial("time ~ treated", data, "event", n_draws=400_000, progress=False)
    rows = [["closed form", "79.0", "37.4", "-9.6", "0.0566"], ["the paper", "82.0", "39.9", "-4.2", "0.053"]]
    for interval in ("paper", "conservative"):
        ninety, usual = (results.efficacy("treated", alpha, "greater", interval) for alpha in (0.1, 0.05))
        values = [f"{100 * value:.1f}" for value in (usual["estimate"], ninety["lower"], usual["lower"])]
        rows.append([f'fidsurv, `"{interval}"`', *values, f"{usual['p']:.4f}"])
    return pd.DataFrame(rows, columns=["", "Efficacy", "One-sided 90% limit", "One-sided 95% limit", "One-sided p"])


def figure(cells):
    order = sorted(cells, key=lambda cell: (cell.width > 1, cell.events / cell.width, cell.width))
    _, ax = plt.subplots(figsize=(8, 7.5), layout="constrained")
    for i, (method, name) in enumerate(METHODS.items()):
        flags = [cells[cell].query(f"method == {method!r} and answered")["covered"] for cell in order]
        where, errors = np.arange(len(order)) + 0.14 * (i - 2), [100 * f.sem() for f in flags]
        ax.errorbar([100 * f.mean() for f in flags], where, xerr=errors, fmt="osD^x"[i], ms=4, lw=0.6, label=name)
    for row in range(0, len(order), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    ax.axvline(95, color="0.3", linewidth=1)
    ax.set_yticks(range(len(order)), map(label, order))
    ax.set(xlabel="Coverage of the 95% interval (%), with one standard error", ylim=(len(order) - 0.5, -0.5))
    ax.legend(loc="lower left")
    plt.savefig(DOCS / "figures" / "coverage.png", dpi=100)


if __name__ == "__main__":
    cache = Path(sys.argv[1]) if len(sys.argv) > 1 else CACHE
    cells = {cell: read(cache, f"grid_{cell.name}") for cell in GRID}
    tables = dict([*grid_tables(cells), *table_one(cache)])
    tables |= {"bands": pd.DataFrame(bands(cache)), "models": pd.DataFrame(models(cache)), "malawi": malawi()}
    write_tables(DOCS / "validation.md", tables)
    figure(cells)
