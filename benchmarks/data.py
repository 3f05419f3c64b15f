"""The simulated inputs of the workloads. The same sizes always give the same data."""

from __future__ import annotations

import numpy as np
import pandas as pd

Frames = dict[str, pd.DataFrame]

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
FORMULA = "y ~ " + " + ".join(COVARIATES)
_SLOPES = np.array([2.0, -1.0, 0.5, 1.5, -0.5])


def nested(units: int, domains: int, **_: int) -> Frames:
    """Units in random order from a nested-error model, and their domains' means and sizes."""
    rng = np.random.default_rng(1)
    centres = rng.normal(10, 1, (domains, len(COVARIATES)))
    domain = rng.integers(domains, size=units)
    x = centres[domain] + rng.normal(0, 2, (units, len(COVARIATES)))
    y = 20 + x @ _SLOPES + rng.normal(0, 1.5, domains)[domain] + rng.normal(0, 3, units)
    sample = pd.DataFrame(x, columns=COVARIATES).assign(y=y, domain=domain)
    means = pd.DataFrame(centres, columns=COVARIATES)
    return {"sample": sample, "means": means.assign(domain=range(domains), N=50 * units // domains)}


def clustered(units: int, domains: int, psus: int, strata: int, **_: int) -> Frames:
    """The same, as a stratified sample of PSUs that cut across the domains."""
    frames, rng = nested(units, domains), np.random.default_rng(2)
    psu = rng.permutation(units) % psus
    sample = frames["sample"].assign(psu=psu, stratum=psu % strata, w=rng.uniform(25, 75, units))
    sample["y"] += rng.normal(0, 1, psus)[psu]
    return frames | {"sample": sample}
