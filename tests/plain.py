"""The estimators in plain NumPy, as functions of the weights, and variances by brute force."""

import numpy as np


def design_based(name, sample, census, current=None):
    """weights → the total of every district. Regions are broad areas, sectors post-strata."""
    districts = sorted(census["district"].unique())
    y, x = sample["revenue"].to_numpy(), sample["staff"].to_numpy(float)
    matrix = np.column_stack([np.ones(len(y)), x, sample["tax"]])
    sector, district = sample["sector"].to_numpy(), sample["district"].to_numpy()
    facts = []
    for label in districts:
        units = census[census["district"] == label]
        region = units["region"].iloc[0]
        wide = census[census["region"] == region]
        cells = [
            (sector == g, len(cell), cell["staff"].sum(), (wide["sector"] == g).sum(),
             wide["staff"][wide["sector"] == g].sum(), 0 if current is None else current[region, g])
            for g, cell in units.groupby("sector")
        ]  # fmt: skip
        totals = [np.array([len(u), u["staff"].sum(), u["tax"].sum()]) for u in (units, wide)]
        facts.append((district == label, (sample["region"] == region).to_numpy(), cells, *totals))

    def one(w, inside, area, cells, own, wide):
        w = w * area

        def beta(response):  # With variance factors K² = staff.
            return np.linalg.solve(matrix.T * (w / x) @ matrix, matrix.T * (w / x) @ response)

        def over_cells(term):
            return sum(term(w * g, *figures) for g, *figures in cells)

        with np.errstate(invalid="ignore"):
            return {
                "ht": lambda: w @ (y * inside),
                "hajek": lambda: own[0] * (w @ (y * inside)) / (w @ inside),
                "broad_area_ratio": lambda: own[0] * (w @ y) / w.sum(),
                "count_synthetic": lambda: over_cells(lambda v, n, *_: n * (v @ y) / v.sum()),
                "known_count": lambda: over_cells(lambda v, n, _, big, *__: n * (v @ y) / big),
                "ratio_synthetic": lambda: over_cells(lambda v, _, t, *__: t * (v @ y) / (v @ x)),
                "ratio_adjusted_synthetic": lambda: over_cells(
                    lambda v, _, t, __, big, now: (v @ y) / (v @ x) * t / big * now
                ),
                "domain_ratio": lambda: over_cells(
                    lambda v, _, __, ___, big, ____: big * (v @ (y * inside)) / (v @ x)
                ),
                "regression_synthetic": lambda: own @ beta(y),
                "greg": lambda: own @ beta(y) + (w * inside) @ (y - matrix @ beta(y)),
                "domain_regression": lambda: wide @ beta(y * inside),
            }[name]()

    return lambda w: np.array([one(w, *fact) for fact in facts])


def covariance(estimator, sample, method):
    """The linearization (by finite differences) or jackknife covariance of a function of weights."""
    w = sample["weight"].to_numpy()
    full, total = estimator(w), 0
    for _, stratum in sample.reset_index(drop=True).groupby("stratum"):
        psus = [np.isin(np.arange(len(w)), rows.index) for _, rows in stratum.groupby("psu")]
        n, inside = len(psus), np.any(psus, axis=0)
        correction = 1 - n / stratum["psus"].iloc[0]
        if method == "jackknife":
            d = (
                np.array([estimator(w * np.where(inside, n / (n - 1), 1) * ~p) for p in psus])
                - full
            )
            total = total + correction * (n - 1) / n * d.T @ d
        else:
            h = 1e-4
            z = np.array([estimator(w * (1 + h * p)) - estimator(w * (1 - h * p)) for p in psus])
            d = (z - z.mean(0)) / (2 * h)
            total = total + correction * n / (n - 1) * d.T @ d
    return total


def mixed_deviance(y, x, covariance, restricted):
    """−2 log likelihood at the best β, from the full covariance matrix; and β and its covariance."""
    inverse = np.linalg.inv(covariance)
    information = x.T @ inverse @ x
    beta = np.linalg.solve(information, x.T @ inverse @ y)
    r = y - x @ beta
    value = np.linalg.slogdet(covariance)[1] + r @ inverse @ r + len(y) * np.log(2 * np.pi)
    if restricted:
        value += np.linalg.slogdet(information)[1] - x.shape[1] * np.log(2 * np.pi)
    return value, beta, np.linalg.inv(information)
