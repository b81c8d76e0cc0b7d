"""Run the simulation study: python docs/benchmarks/coverage_run.py [--jobs N] [--only firth] [--cache DIR].

Each batch of replicates is a file in the cache, so a run that is interrupted resumes where it stopped.
To use a cluster, call `run` inside ``joblib.parallel_config(backend="dask")``.
"""

import argparse
import zlib
from pathlib import Path

import coverage_trials as trials
from coverage_designs import GRID, LARGE, TABLE_ONE
from joblib import Parallel, delayed
from tqdm.auto import tqdm

CACHE = Path(__file__).parent / "cache"
BATCH = 100


# Name, trial, design and replicates. The name seeds the data from its first underscore on, so methods share data sets.
STUDIES = [
    *((f"profile_{cell.name}", trials.profile_trial, cell, 1000) for cell in GRID + LARGE),
    *((f"calibrated_{cell.name}", trials.calibrated_trial, cell, 500) for cell in LARGE),
    *((f"calibrated_{cell.name}", trials.calibrated_trial, cell, 1000) for cell in GRID),
    *((f"joint_{cell.name}", trials.joint_trial, cell, 1000) for cell in GRID if cell.width > 1),
    *((f"firth_{cell.name}", trials.firth_trial, cell, 1000) for cell in GRID + LARGE[2:]),
    *((f"fiducial_{cell.name}", trials.fiducial_trial, cell, 1000) for cell in GRID),
    *((f"paper_table_{number}", trials.table_one_trial, model, 500) for number, model in enumerate(TABLE_ONE, 1)),
    *((f"paper_model_{model}", trials.model_trial, model, 200) for model in ("time-varying", "linear", "additive")),
]


def run_batch(path, trial, design, seeds):
    return path, trials.run_trials(trial, design, seeds)


def run(studies=STUDIES, cache=CACHE, n_jobs=None):
    """Run the batches that the cache lacks, and return how many there were."""
    cache.mkdir(parents=True, exist_ok=True)
    tasks = [
        delayed(run_batch)(
            path, trial, design, [(zlib.crc32(name.partition("_")[2].encode()), i) for i in range(first, last)]
        )
        for name, trial, design, replicates in studies
        for first in range(0, replicates, BATCH)
        if not (path := cache / f"{name}_{first}-{(last := min(first + BATCH, replicates))}.csv").exists()
    ]
    for path, table in tqdm(Parallel(n_jobs=n_jobs, return_as="generator_unordered")(tasks), total=len(tasks)):
        table.to_csv(partial := path.with_suffix(".partial"), index=False)
        partial.replace(path)
    return len(tasks)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="run the studies whose names start with this")
    parser.add_argument("--cache", type=Path, default=CACHE)
    options = parser.parse_args()
    run([study for study in STUDIES if study[0].startswith(options.only)], options.cache, options.jobs)
