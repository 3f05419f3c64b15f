"""jaxsae's side of each workload: from DataFrames to the result table, checks included."""

from __future__ import annotations

from typing import Any

import pandas as pd

import jaxsae
from benchmarks.data import FORMULA, Frames

Answer = dict[str, Any]


def _inputs(frames: Frames, **design: str) -> tuple[jaxsae.Survey, jaxsae.Population]:
    population = jaxsae.Population.from_means(frames["means"], domain="domain", size="N")
    return jaxsae.Survey(frames["sample"], **design), population


def _answer(table: pd.DataFrame) -> Answer:
    return {"estimate": table["estimate"], "se": table["se"]}


def _with_variances(result: jaxsae.Result) -> Answer:
    return _answer(result.to_frame()) | {"variances": [result.fit.sigma2_u, result.fit.sigma2_e]}


def regression_bootstrap(frames: Frames, replicates: int, **_: int) -> Answer:
    inputs = _inputs(frames, weights="w", strata="stratum", cluster="psu")
    result = jaxsae.regression_synthetic(
        FORMULA, *inputs, variance="bootstrap", replicates=replicates
    )
    return _answer(result.to_frame())


def means_bootstrap(frames: Frames, replicates: int, **_: int) -> Answer:
    inputs = _inputs(frames, weights="w", strata="stratum", cluster="psu")
    result = jaxsae.direct("y", *inputs, variance="bootstrap", replicates=replicates)
    return _answer(result.to_frame())


def greg_jackknife(frames: Frames, **_: int) -> Answer:
    inputs = _inputs(frames, weights="w", strata="stratum")
    return _answer(jaxsae.greg(FORMULA, *inputs, variance="jackknife").to_frame())


def eblup(frames: Frames, **_: int) -> Answer:
    """Without sizes, since svy-sae's estimate has no finite population term."""
    population = jaxsae.Population.from_means(frames["means"], domain="domain")
    return _with_variances(jaxsae.unit_eblup(FORMULA, jaxsae.Survey(frames["sample"]), population))


def extended(frames: Frames, **_: int) -> Answer:
    plots = jaxsae.Inventory(frames["plots"], phase="phase", domain="area", cluster="cluster")
    return _answer(jaxsae.multiphase(FORMULA, plots, reduced="y ~ x1 + x2").to_frame())


def eblup_bootstrap(frames: Frames, replicates: int, **_: int) -> Answer:
    result = jaxsae.unit_eblup(FORMULA, *_inputs(frames), mse="bootstrap", replicates=replicates)
    return _with_variances(result)


def simulation(frames: Frames, strata: int, sample: int, repetitions: int, **_: int) -> Answer:
    estimators = {
        "direct": (jaxsae.direct, "y"),
        "synthetic": (jaxsae.regression_synthetic, FORMULA),
        "eblup": (jaxsae.unit_eblup, FORMULA),
    }
    design = jaxsae.designs.Stratified("stratum", sample // strata)
    study = jaxsae.simulate(
        frames["census"], design, estimators, domain="domain", repetitions=repetitions
    )
    return {name: study.to_frame().loc[name, "rmse"] for name in estimators}


def streamed_inventory(frames: Frames, **_: int) -> Answer:
    plots = jaxsae.Inventory({1: frames["cells"], 2: frames["field"]}, domain="area")
    return _answer(jaxsae.multiphase(FORMULA, plots).to_frame())


def streamed_population(frames: Frames, **_: int) -> Answer:
    population = jaxsae.Population.from_units(frames["cells"], domain="area")
    return _answer(jaxsae.greg(FORMULA, jaxsae.Survey(frames["field"]), population).to_frame())
