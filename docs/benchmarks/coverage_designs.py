"""The designs of the simulation study, and the data sets drawn from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fidsurv import simulate

TABLE_ONE = [(-0.5, 0.0), (0.0, 0.5), (0.5, 1.0), (1.0, 1.5), (1.5, 2.0)]
# Table 1 of the paper, fiducial rows: mean squared error, mean length and coverage, from 200 data sets a model.
PUBLISHED = [
    *[(0.83, 3.09, 93.0), (0.75, 3.09, 94.5), (0.55, 2.64, 92.5), (0.60, 2.71, 92.0), (0.53, 2.48, 92.0)],
    *[(0.61, 2.64, 91.5), (0.42, 2.41, 94.0), (0.57, 2.60, 94.5), (0.41, 2.34, 93.5), (0.46, 2.52, 94.5)],
]
EXPOSED = {"balanced": 0.5, "rare": 0.15, "very rare": 0.03}
# A factor's levels: their chances, and their effects as multiples of b. Most data sets have a level without events.
LEVELS, LEVEL_EFFECTS = [0.35, 0.25, 0.2, 0.12, 0.08], [1, 0, -1, 0]
# Fifteen sites beside an arm and an age, of sizes that fall from 15% of the rows to 2%.
SITES = 0.86 ** np.arange(15) / (0.86 ** np.arange(15)).sum()


@dataclass(frozen=True)
class Cell:
    """Follow-up stops at event number `events`. Every coefficient is `effect`, but for a factor's."""

    rows: int
    events: int
    width: int
    covariates: str
    effect: float
    feature: str = ""

    @property
    def name(self):
        """A name for its files."""
        parts = self.rows, self.events, self.width, self.covariates, f"{self.effect:g}", self.feature
        return "-".join(str(part).replace(" ", "") for part in parts if part != "")

    @property
    def truth(self):
        """The coefficients."""
        if self.covariates in ("sites", "small site"):
            return np.r_[self.effect, 0.5, np.zeros(self.width - 2)]
        return self.effect * (np.array(LEVEL_EFFECTS) if self.covariates == "factor" else np.ones(self.width))

    def _covariates(self, rng):
        if self.covariates == "factor":
            return np.eye(len(LEVELS))[rng.choice(len(LEVELS), self.rows, p=LEVELS), 1:]
        shape = (self.rows, self.width)
        if self.covariates in ("sites", "small site"):
            sites = np.eye(len(SITES))[rng.choice(len(SITES), self.rows, p=SITES), :0:-1]
            arm, age = rng.integers(2, size=self.rows), rng.standard_normal(self.rows)
            first, third = (arm, sites[:, 0]) if self.covariates == "sites" else (sites[:, 0], arm)
            return np.column_stack([first, age, third, sites[:, 1:]])
        if self.covariates == "correlated":
            return (
                np.sqrt(0.5)
                * (rng.standard_normal(shape) + rng.standard_normal((self.rows, 1)))
                * (-1) ** np.arange(self.width)
            )
        return (
            rng.standard_normal(shape)
            if self.covariates == "normal"
            else 1.0 * (rng.random(shape) < EXPOSED[self.covariates])
        )

    def draw(self, rng):
        """Return one data set: time, status, entry, stratum, and x1, x2, ..."""
        x, stratum = self._covariates(rng), np.arange(self.rows) % (4 if self.feature == "strata" else 1)
        entry = rng.uniform(0, 0.5, self.rows) if self.feature == "late entry" else np.zeros(self.rows)
        failure = entry + rng.exponential(size=self.rows) / np.exp(x @ self.truth + 0.5 * stratum)
        if self.feature == "effect in time":
            # The hazard is multiplied by t^(b x1 / 2), and that trend is the coefficient measured.
            power = 1 + self.effect * x[:, 0] / 2
            failure = (failure * power) ** (1 / power)
        lost = rng.exponential(size=self.rows) / np.exp(x[:, 0]) if self.feature == "censoring" else np.inf
        seen = np.sort(failure[failure <= lost])[: self.events]
        time = np.minimum(np.minimum(failure, lost), seen[-1])
        data = pd.DataFrame({"time": time, "status": 1 * (time == failure), "entry": entry, "stratum": stratum})
        if self.feature in ("ties", "Efron"):
            data["time"] = np.ceil(3 * (time / seen[-1]))
        return data.join(pd.DataFrame(x, columns=[f"x{i + 1}" for i in range(self.width)]))[entry < time]


GRID = [
    Cell(30, 2, 1, "normal", 1),
    Cell(40, 5, 1, "balanced", 1.5),
    Cell(20, 3, 3, "normal", 0),
    Cell(30, 4, 2, "normal", 1),
    Cell(20, 6, 3, "normal", 1),
    Cell(30, 6, 3, "balanced", 1.5),
    Cell(60, 8, 4, "factor", 1),
    Cell(30, 10, 5, "normal", 0),
    Cell(30, 10, 5, "normal", 1),
    Cell(60, 6, 2, "rare", 1.5),
    Cell(60, 15, 5, "rare", 1.5),
    Cell(100, 8, 2, "balanced", -2),
    Cell(40, 12, 3, "normal", 1, "strata"),
    Cell(40, 12, 3, "normal", 1, "late entry"),
    Cell(40, 12, 3, "normal", 1, "censoring"),
    Cell(40, 10, 2, "normal", 0),
    Cell(30, 15, 3, "normal", 1),
    Cell(100, 15, 2, "very rare", 1),
    Cell(60, 30, 3, "balanced", 1, "ties"),
    Cell(50, 30, 3, "normal", 1),
    Cell(100, 50, 5, "balanced", 0.5),
    Cell(80, 60, 3, "normal", 1),
]
# Too large to sample a thousand times, so the rules that read draws are left out.
LARGE = [
    Cell(60, 30, 3, "balanced", 1, "Efron"),
    Cell(60, 40, 3, "balanced", 1, "effect in time"),
    Cell(80, 35, 8, "correlated", 0.7, "censoring"),
    Cell(60, 50, 12, "normal", 0.5),
    Cell(150, 30, 12, "rare", 1),
    Cell(100, 40, 15, "balanced", 0.7),
    Cell(200, 25, 16, "sites", 1),
    Cell(200, 25, 16, "small site", 0),
    Cell(120, 80, 10, "normal", 0.5, "late entry"),
    Cell(140, 100, 20, "normal", 0.3),
    Cell(200, 160, 20, "normal", 0.3),
]


def table_one_data(coefficients, rng, rows=20):
    """Return one data set of the paper's design: two coin flips, unit hazard, and censoring uniform on (0, 2)."""
    return simulate(rows, coefficients, censoring=lambda rng, n: rng.uniform(0, 2, n), seed=rng)
