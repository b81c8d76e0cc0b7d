"""The designs of the simulation study, and the data sets drawn from them."""

from dataclasses import dataclass

import numpy as np

from fidsurv import simulate

TABLE_ONE = [(-0.5, 0.0), (0.0, 0.5), (0.5, 1.0), (1.0, 1.5), (1.5, 2.0)]
# Table 1 of the paper, fiducial rows: mean squared error, mean length and coverage, from 200 data sets a model.
PUBLISHED = [
    *[(0.83, 3.09, 93.0), (0.75, 3.09, 94.5), (0.55, 2.64, 92.5), (0.60, 2.71, 92.0), (0.53, 2.48, 92.0)],
    *[(0.61, 2.64, 91.5), (0.42, 2.41, 94.0), (0.57, 2.60, 94.5), (0.41, 2.34, 93.5), (0.46, 2.52, 94.5)],
]


@dataclass(frozen=True)
class Cell:
    """Follow-up stops at event number `events`. Every coefficient is `effect`; `ties` groups time into a few visits."""

    rows: int
    events: int
    width: int
    covariates: str
    effect: float
    ties: bool = False

    @property
    def name(self):
        """A name for its files."""
        return f"{self.rows}-{self.events}-{self.width}-{self.covariates}-{self.effect:g}" + "-ties" * self.ties

    def draw(self, rng):
        """Return one data set."""
        shape = (self.rows, self.width)
        chance = {"balanced": 0.5, "rare": 0.15}.get(self.covariates)
        x = rng.standard_normal(shape) if chance is None else (rng.random(shape) < chance).astype(float)
        data = simulate(covariates=x, coefficients=[self.effect] * self.width, seed=rng)
        rank = data["time"].rank().to_numpy()
        data["status"] = (rank <= self.events).astype(int)
        data["time"] = np.ceil(np.minimum(rank, self.events) / (self.events / 3 if self.ties else 1))
        return data


GRID = [
    Cell(30, 2, 1, "balanced", 0),
    Cell(30, 2, 1, "normal", 1),
    Cell(60, 5, 1, "rare", 0),
    Cell(40, 5, 1, "balanced", 1.5),
    Cell(30, 4, 2, "balanced", 0),
    Cell(30, 4, 2, "normal", 1),
    Cell(60, 6, 2, "rare", 1.5),
    Cell(40, 10, 2, "normal", 0),
    Cell(40, 10, 2, "balanced", 1.5),
    Cell(60, 20, 2, "rare", 0),
    Cell(20, 3, 3, "normal", 0),
    Cell(20, 6, 3, "normal", 0),
    Cell(20, 6, 3, "normal", 1),
    Cell(30, 6, 3, "balanced", 1.5),
    Cell(30, 15, 3, "normal", 1),
    Cell(60, 15, 3, "balanced", 1, ties=True),
    Cell(50, 30, 3, "normal", 1),
    Cell(30, 10, 5, "normal", 0),
    Cell(30, 10, 5, "normal", 1),
    Cell(60, 15, 5, "rare", 1.5),
    Cell(50, 30, 5, "balanced", 0),
]


def table_one_data(coefficients, rng, rows=20):
    """Return one data set of the paper's design: two coin flips, unit hazard, and censoring uniform on (0, 2)."""
    return simulate(rows, coefficients, censoring=lambda rng, n: rng.uniform(0, 2, n), seed=rng)
