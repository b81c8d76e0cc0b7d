"""Firth's estimate and 95% profile limits for the first coefficient, under Breslow's rule."""

import numpy as np
from scipy import optimize, special, stats


def firth(data):
    """Use firthmodels where it applies: it takes neither strata nor late entry."""
    x = data.filter(regex=r"^x\d").to_numpy(dtype=float)
    # An exposure that nobody has would make the penalty infinite.
    x = x[:, (np.ptp(x, axis=0) > 0) | (np.arange(x.shape[1]) == 0)]
    if data["entry"].any() or data["stratum"].any():
        return by_risk_sets(data, x)
    from firthmodels import FirthCoxPH

    model = FirthCoxPH(backend="numpy", max_iter=200).fit(x, (data["status"].to_numpy(), data["time"].to_numpy()))
    return model.coef_[0], *model.conf_int(method="pl", features=[0], max_iter=200)[0]


def by_risk_sets(data, x):
    """Maximise and profile log L + log det I / 2 directly. A test holds this to firthmodels."""
    time, entry, stratum = (data[name].to_numpy() for name in ("time", "entry", "stratum"))
    failed = np.flatnonzero(data["status"])
    at_risk = (entry <= time[failed, None]) & (time[failed, None] <= time) & (stratum[failed, None] == stratum)

    def loss(b):
        log_shares = special.log_softmax(np.where(at_risk, x @ b, -np.inf), axis=1)
        shares = np.exp(log_shares)
        centred = (x - (shares @ x)[:, None]).reshape(-1, len(b))
        information = (centred.T * shares.ravel()) @ centred
        leverage = (centred @ np.linalg.inv(information) * centred).sum(axis=1)
        value = log_shares[np.arange(len(failed)), failed].sum() + np.linalg.slogdet(information)[1] / 2
        return -value, (shares @ x - x[failed]).sum(axis=0) - (shares.ravel() * leverage) @ centred / 2

    top = optimize.minimize(loss, np.zeros(x.shape[1]), jac=True)
    rest = top.x[1:].copy()

    def root_excess(first):
        def others(b):
            value, slope = loss(np.append(first, b))
            return value, slope[1:]

        found = optimize.minimize(others, rest, jac=True, method="L-BFGS-B")
        rest[:] = found.x
        return np.sqrt(2 * max(found.fun - top.fun, 0)) - stats.norm.isf(0.025)

    steps = np.sqrt(top.hess_inv[0, 0]) * np.array([[-2, -2.2], [2, 2.2]])
    return top.x[0], *(optimize.newton(root_excess, a, x1=b, tol=1e-3) for a, b in top.x[0] + steps)
