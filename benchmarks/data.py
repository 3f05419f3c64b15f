"""The simulated inputs of the workloads. The same sizes always give the same data."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Frames = dict[str, pd.DataFrame]

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
FORMULA = "y ~ " + " + ".join(COVARIATES)
_FILE_ROWS = 2_000_000
_SLOPES = np.array([2.0, -1.0, 0.5, 1.5, -0.5])


def nested(units: int, domains: int, **_: Any) -> Frames:
    """Units in random order from a nested-error model, and their domains' means and sizes."""
    rng = np.random.default_rng(1)
    centres = rng.normal(10, 1, (domains, len(COVARIATES)))
    domain = rng.integers(domains, size=units)
    x = centres[domain] + rng.normal(0, 2, (units, len(COVARIATES)))
    y = 20 + x @ _SLOPES + rng.normal(0, 1.5, domains)[domain] + rng.normal(0, 3, units)
    sample = pd.DataFrame(x, columns=COVARIATES).assign(y=y, domain=domain)
    means = pd.DataFrame(centres, columns=COVARIATES)
    return {"sample": sample, "means": means.assign(domain=range(domains), N=50 * units // domains)}


def clustered(units: int, domains: int, psus: int, strata: int, **_: Any) -> Frames:
    """The same, as a stratified sample of PSUs that cut across the domains."""
    frames, rng = nested(units, domains), np.random.default_rng(2)
    psu = rng.permutation(units) % psus
    sample = frames["sample"].assign(psu=psu, stratum=psu % strata, w=rng.uniform(25, 75, units))
    sample["y"] += rng.normal(0, 1, psus)[psu]
    return frames | {"sample": sample}


def inventory(plots: int, areas: int, **_: Any) -> Frames:
    """Clusters of four plots, of which 75, 20 and 5 per cent end in phases 0, 1 and 2."""
    rng, clusters = np.random.default_rng(3), plots // 4
    area = np.repeat(rng.permutation(clusters) % areas, 4)
    phase = np.repeat(np.digitize(rng.permutation(clusters) / clusters, [0.75, 0.95]), 4)
    x = rng.normal(10, 1, (areas, len(COVARIATES)))[area]
    x += rng.normal(0, 2, x.shape)
    y = 20 + x @ _SLOPES + rng.normal(0, 1.5, areas)[area] + rng.normal(0, 3, plots)
    y += np.repeat(rng.normal(0, 1.5, clusters), 4)
    x[phase == 0, 2:], y[phase < 2] = np.nan, np.nan
    frame = pd.DataFrame(x, columns=COVARIATES, copy=False)
    return {"plots": frame.assign(y=y, area=area, phase=phase, cluster=np.arange(plots) // 4)}


def census(units: int, domains: int, strata: int, **_: Any) -> Frames:
    """A population in strata of equal size that cut across the domains."""
    frame = nested(units, domains)["sample"]
    return {"census": frame.assign(stratum=np.arange(units) % strata)}


def cells(folder: Path, cells: int, areas: int, **_: Any) -> Frames:
    """Field plots and a sample in memory, and the cells of phase 1 in Parquet files of two million."""
    rng = np.random.default_rng(4)
    centres = rng.normal(10, 1, (areas, len(COVARIATES)))

    def draw(area: np.ndarray) -> pd.DataFrame:
        x = centres[area] + rng.normal(0, 2, (len(area), len(COVARIATES)))
        return pd.DataFrame(x, columns=COVARIATES).assign(area=area)

    (folder / "cells").mkdir()
    for first in range(0, cells, _FILE_ROWS):
        part = draw(rng.integers(areas, size=min(_FILE_ROWS, cells - first)))
        part.to_parquet(folder / "cells" / f"{first:012}.parquet", index=False)
    field = draw(np.arange(10 * areas) % areas)
    return {
        "field": field.assign(y=20 + field[COVARIATES] @ _SLOPES + rng.normal(0, 3, len(field)))
    }
