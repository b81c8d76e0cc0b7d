"""Independent answers, written from the definitions. Nothing here imports fidsurv."""

import itertools

import numpy as np
from scipy import optimize, special

# Two-sided normal deviate with chance 1e-5, so that some hundreds of comparisons pass together 99% of the time.
Z = 4.4
LEVELS = [0.01, 0.04, 0.15, 0.35, 0.65, 0.85, 0.96, 0.99]


def event_functions(data, columns, points, log_risk=lambda x, t, b: b @ x.T, efron=False):
    """Return -log q_k for each point and event, by a loop over the risk sets."""
    x, time, status = data[columns].to_numpy(float), data["time"].to_numpy(), data["status"].to_numpy() == 1
    start, stratum, offset = (np.broadcast_to(data.get(k, v), len(x)) for k, v in [("start", -1), ("g", 0), ("o", 0)])
    values = []
    for i in np.flatnonzero(status):
        at_risk = (start < time[i]) & (time[i] <= time) & (stratum == stratum[i])
        tied = (status & (time == time[i]))[at_risk]
        with np.errstate(all="ignore"):
            eta = log_risk(x[at_risk], time[i], points) + offset[at_risk]
            shares = np.arange(tied.sum()) / tied.sum() if efron else [0]
            total = np.mean([special.logsumexp(eta + np.log(1 - r * tied), axis=1) for r in shares], axis=0)
            values.append(np.where(np.isnan(eta).any(axis=1), np.inf, total - eta[:, at_risk[:i].sum()]))
    return np.nan_to_num(np.column_stack(values), nan=np.inf, posinf=np.inf)


def information_at_zero(data, columns, **options):
    """Return the Hessian of the sum of the f_k at 0, by differences, without offsets."""
    steps = 1e-3 * np.eye(len(columns))

    def total(point):
        return event_functions(data.drop(columns="o", errors="ignore"), columns, point[None], **options).sum()

    return np.array([[total(a + b) - total(a - b) - total(b - a) + total(-a - b) for a in steps] for b in steps]) / 4e-6


def axis(low, high, step=0.02):
    """Return grid values, `step` apart near 0 and further apart far out, with both ends among them."""
    ends = np.arcsinh(np.array([low, high]) / 2)
    return np.clip(2 * np.sinh(np.linspace(*ends, int(2 * (ends[1] - ends[0]) / step))), low, high)


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def rejection_sample(points, values, information, size, seed, ridge=0.0):
    """Draw U until some grid point is feasible; return the best point along w, and each coordinate's two ends.

    With `ridge`, the objective is w'b - ridge b'Ib / 2, whose limit defines the draws under separation.
    """
    rng, usable = np.random.default_rng(seed), np.isfinite(values).all(axis=1)
    points, values = points[usable], values[usable]
    order = np.argsort(values[:, 0])
    points, values = points[order], np.ascontiguousarray(values[order].T)
    penalty = ridge / 2 * (points @ information * points).sum(axis=1)
    # Every feasible E passes these tests, which spare most of the searches.
    weights = rng.dirichlet(np.full(len(values), 0.7), 100)
    floors = np.array([(weight @ values).min() for weight in weights])
    found = []
    while len(found) < size:
        levels = values.min(axis=1) + rng.exponential(size=(2000, len(values)))
        for level in levels[(levels @ weights.T >= floors).all(axis=1)]:
            end = np.searchsorted(values[0], level[0], "right")
            inside = np.flatnonzero((values[1:, :end] <= level[1:, None]).all(axis=0))
            if len(inside):
                w, feasible = (
                    np.linalg.cholesky(information) @ rng.standard_normal(len(information)),
                    points[inside].T.copy(),
                )
                found.append(
                    [feasible[:, np.argmax(w @ feasible - penalty[inside])], feasible.min(axis=1), feasible.max(axis=1)]
                )
    return np.array(found[:size]).transpose(1, 0, 2)


def linear_rejection_sample(data, rows, information, size, seed):
    """Do as `rejection_sample` does for risks ``rows @ (1, b)``, exactly: in two dimensions, try every corner."""
    rng, time, found = np.random.default_rng(seed), data["time"].to_numpy(), []
    events = np.flatnonzero(data["status"])
    own, total, inverse = rows[events], (time >= time[events, None]) @ rows, np.linalg.inv(information)
    i, j = np.triu_indices(len(events) + len(rows), 1)

    def feasible_sets():
        while True:
            lines = np.hstack([own - rng.random((2000, len(events), 1)) * total, np.tile(rows, (2000, 1, 1))])
            corners = np.cross(lines[:, i], lines[:, j])
            corners /= np.where(np.abs(corners[:, :, :1]) > 1e-12, corners[:, :, :1], np.nan)
            inside = (lines @ corners.transpose(0, 2, 1) > -1e-9).all(axis=1)
            yield from ((lines[k], corners[k, inside[k], 1:]) for k in np.flatnonzero(inside.any(axis=1)))

    for lines, corners in itertools.islice(feasible_sets(), size):
        best = []
        for w in [np.linalg.cholesky(information) @ rng.standard_normal(2), *-np.eye(2), *np.eye(2)]:
            # With a tiny ridge, the best point is a corner, the ridge's own top, or that top's shadow on a line.
            top, towards = inverse @ w / 1e-6, lines[:, 1:] @ inverse
            reach = (lines[:, 1:] @ top + lines[:, 0]) / np.maximum((towards * lines[:, 1:]).sum(axis=1), 1e-300)
            points = np.vstack([corners, top, top - towards * reach[:, None]])
            points = points[(points @ lines[:, 1:].T + lines[:, 0] > -1e-7).all(axis=1)]
            best.append(points[np.argmax(points @ w - 5e-7 * (points @ information * points).sum(axis=1))])
        found.append([best[0], np.diag(best[1:3]), np.diag(best[3:])])
    return np.array(found).transpose(1, 0, 2)


def gibbs_sample(data, columns, sweeps, seed):
    """Run the paper's Algorithm 1 on SLSQP, where a grid has too many dimensions. Return b[0] and its two ends."""
    rng, x, time = np.random.default_rng(seed), data[columns].to_numpy(float), data["time"].to_numpy()
    events = np.flatnonzero(data["status"])
    at_risk, root = time >= time[events, None], np.linalg.cholesky(information_at_zero(data, columns))

    def f(b):
        return np.logaddexp.reduce(np.where(at_risk, x @ b, -np.inf), axis=1) - x[events] @ b

    def slopes(b):
        return np.exp(np.where(at_risk, x @ b - (f(b) + x[events] @ b)[:, None], -np.inf)) @ x - x[events]

    def least(objective, start, levels):
        rule = {"type": "ineq", "fun": lambda b: levels - f(b), "jac": lambda b: -slopes(b)}
        b = optimize.minimize(objective, start, jac=True, method="SLSQP", constraints=rule, options={"ftol": 1e-9}).x
        assert (f(b) <= levels + 1e-5).all()
        return b

    b, first, found = np.zeros(len(columns)), np.eye(len(columns))[0], []
    levels = f(b) + rng.exponential(size=len(events))
    for sweep in range(-50, sweeps):
        for k in range(len(events)):
            b = least(lambda b, k=k: (f(b)[k], slopes(b)[k]), b, levels)
            levels[k] = f(b)[k] + rng.exponential()
        if sweep >= 0:
            directions = root @ rng.standard_normal(len(b)), first, -first
            found.append([least(lambda b, w=w: (w @ b, w), b, levels)[0] for w in directions])
    return np.array(found).T


def discrepancy(draws, size, reference, reference_size, within=1e100):
    """Return the largest gap between two distribution functions, in standard errors.

    They are compared between the reference's quantiles, and so away from its atoms, which a grid blurs.
    """
    draws, reference = np.asarray(draws), np.asarray(reference)
    quantiles = np.unique(np.clip(np.quantile(reference, LEVELS, method="nearest"), -within, within).round(6))
    places = np.append(quantiles[:-1] + 0.4637 * np.diff(quantiles), [-within, within])
    ours, theirs = ((values[:, None] <= places).mean(axis=0) for values in (draws, reference))
    pooled = np.clip((ours + theirs) / 2, 0.005, 0.995)
    return np.max(np.abs(ours - theirs) / np.sqrt(pooled * (1 - pooled) * (1 / size + 1 / reference_size)))


def effective(results, name):
    return results.diagnostics.loc[name, ["ess_bulk", "ess_tail"]].min()


def assert_same_distribution(first, second, names=None, transform=lambda draws: draws):
    """Compare two fits, coefficient by coefficient; `names` maps those of the first to those of the second."""
    for one, other in (names or {name: name for name in first.draws}).items():
        gap = discrepancy(
            transform(first.draws[one]), effective(first, one), second.draws[other], effective(second, other)
        )
        assert gap < Z, (one, gap)


def assert_level(draws, size, value, level, reference_size=np.inf):
    """Check that the draws' distribution function at a value is `level`, within Monte Carlo error."""
    assert abs(np.mean(np.asarray(draws) <= value) - level) < Z * np.sqrt(
        level * (1 - level) * (1 / size + 1 / reference_size)
    )
