"""The inventory estimators in plain pandas: one area at a time, refitting with its indicator."""

import numpy as np


def _clusters(plots, columns):
    """Cluster means, the covariates weighted by the boundary weights, and cluster sizes."""
    groups = plots["cluster"]
    weighted = plots[columns].mul(plots["inside"], axis=0).groupby(groups).sum()
    z = weighted.div(plots["inside"].groupby(groups).sum(), axis=0)
    return (
        z.to_numpy(),
        plots["volume"].groupby(groups).mean().to_numpy(),
        groups.groupby(groups).size().to_numpy(),
    )


def _mean(values, m):
    return m @ values / m.sum()


def _variance(values, m):
    return np.sum((m / m.mean()) ** 2 * (values - _mean(values, m)) ** 2) / (len(m) * (len(m) - 1))


def one_area(plots, area, full, reduced, known, estimator, corrected=False):
    """Estimate, g-weight variance, external variance and R². `known` holds the leading means."""
    plots = plots.assign(one=1.0, indicator=(plots["area"] == area) * 1.0)
    extra = ["one", "indicator"] if estimator == "extended" else ["one"]

    def phase(k, columns, own=False):
        rows = plots[(plots["phase"] >= k) & ((plots["area"] == area) | (not own))]
        return _clusters(rows, extra + columns)

    def model(columns, outer):
        z, y, m = phase(2, columns)
        inverse = np.linalg.inv(z.T * m @ z)
        beta = inverse @ (z.T * m @ y)
        r = y - z @ beta
        squares = r**2
        if corrected:  # Clusters outside the area take their leverage in the unextended model.
            base = np.delete(z, 1, axis=1)
            outside = np.diag(base @ np.linalg.solve(base.T * m @ base, base.T))
            squares /= 1 - m * np.where(z[:, 1] > 0, np.diag(z @ inverse @ z.T), outside)
        wide, _, size = phase(outer, columns)
        bread = np.linalg.inv(wide.T * size @ wide / len(size))
        own, y_own, _ = phase(2, columns, True)
        fit = 1 - m @ r**2 / (m @ (y - _mean(y, m)) ** 2)
        covariance = bread @ (z.T * (m**2 * squares) @ z / len(m) ** 2) @ bread
        return beta, covariance, y_own - own @ beta, fit

    beta, covariance, r, fit = model(full, 2)
    (z1, _, m1), (_, y, m2) = phase(1, full, True), phase(2, full, True)
    q = len(m2) / len(m1)
    target = None if known is None else np.r_[np.ones(len(extra)), known]
    means = target if known is not None and reduced is None else _mean(z1, m1)
    estimate, variance, external = means @ beta, means @ covariance @ means, _variance(r, m2)
    if reduced is None and known is None:
        variance += _variance(z1 @ beta, m1)
        external = q * _variance(y, m2) + (1 - q) * external
    if reduced is not None:
        alpha, covariance, r1, _ = model(reduced, 2 if corrected else 1)
        z0, _, m0 = phase(0, reduced, True)
        t = _mean(z0, m0) if known is None else target
        k = q if corrected else len(phase(2, full)[2]) / len(phase(1, full)[2])
        estimate += (t - _mean(phase(1, reduced, True)[0], m1)) @ alpha
        variance = k * t @ covariance @ t + (1 - k) * variance
        external = q * _variance(r1, m2) + (1 - q) * external
        if known is None:
            variance += _variance(z0 @ alpha, m0)
            external += len(m2) / len(m0) * (_variance(y, m2) - _variance(r1, m2))
    if estimator == "small":
        estimate, variance = estimate + _mean(r, m2), variance + _variance(r, m2)
    return estimate, variance, external, fit
