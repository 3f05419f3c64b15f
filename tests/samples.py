"""Small inputs that several test files share."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxsae

REFERENCE = Path(__file__).parent / "reference"
DESIGN = {"weights": "weight", "strata": "stratum", "cluster": "psu", "fpc": "psus"}


def sized(domains, size=100, **columns):
    """A population of some domains, each of one size."""
    frame = pd.DataFrame({"d": list(domains), "N": size, **columns})
    return jaxsae.Population.from_means(frame, domain="d", size="N")


def unsized(domains, **columns):
    return jaxsae.Population.from_means(pd.DataFrame({"d": list(domains), **columns}), domain="d")


def three_areas():
    """REML gives σ²_u 15, σ²_e 2 and EBLUPs 2.25, 6, 9.75."""
    return pd.DataFrame({"d": list("AABBCC"), "y": [1.0, 3, 5, 7, 9, 11], "w": 1.0})


def two_strata():
    """The total is 19, with variance 43 on 3 degrees of freedom."""
    return pd.DataFrame({"d": "A", "h": [1, 1, 2, 2, 2], "y": [1.0, 3, 2, 4, 9], "w": 1.0})


def nested(seed=0, domains=12, unsampled=2, sigma_u=2.0):
    """An unbalanced sample from a nested-error model, and a table of means. z is domain-level."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 9, domains)
    n[domains - unsampled :] = 0
    means = pd.DataFrame(
        {"d": range(domains), "x": rng.normal(5, 1, domains), "z": rng.normal(size=domains)}
    ).assign(N=n + rng.integers(1, 20, domains))
    d = np.repeat(np.arange(domains), n)
    x, z = means["x"].to_numpy()[d] + rng.normal(size=len(d)), means["z"].to_numpy()[d]
    y = 3 + 2 * x - z + rng.normal(0, sigma_u, domains)[d] + rng.normal(0, 1.5, len(d))
    return pd.DataFrame({"d": d, "x": x, "z": z, "y": y}), means


def close(actual, expected, rtol=1e-9, atol=0.0):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol, atol)
