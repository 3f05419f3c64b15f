"""The Python peers' side of each workload. Each imports its package when it is called."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.data import COVARIATES, FORMULA, Frames

Answer = dict[str, Any]


def to_polars(frames: Frames) -> dict[str, Any]:
    """The frames as svy and svy-sae take them. The conversion is not timed."""
    import polars

    return {
        name: polars.DataFrame({column: frame[column].to_numpy() for column in frame})
        for name, frame in frames.items()
    }


def svy_means(frames: dict[str, Any], replicates: int, **_: int) -> Answer:
    import svy

    sample = svy.Sample(frames["sample"], svy.Design(stratum="stratum", psu="psu", wgt="w"))
    sample = sample.weighting.create_bs_wgts(n_reps=replicates, rstate=np.random.default_rng(0))
    result = sample.estimation.mean("y", by="domain", method="replication")
    rows = sorted(result.estimates, key=lambda row: int(row.by_level[0]))
    return {"estimate": [row.est for row in rows], "se": [row.se for row in rows]}


def svy_sae_eblup(frames: dict[str, Any], replicates: int = 0, **_: int) -> Answer:
    import svy_sae

    mse = {"mse": "bootstrap", "n_reps": replicates, "rstate": 0} if replicates else {}
    result = svy_sae.UnitLevel(frames["sample"]).eblup(
        y="y", x=COVARIATES, area="domain", pop_data=frames["means"], pop_size="N", **mse
    )
    rows = sorted(result.prediction, key=lambda row: int(row.area))
    return {
        "estimate": [row.pred for row in rows],
        "se": [row.mse**0.5 for row in rows],
        "variances": [result.stats.sigma_u**2, result.stats.sigma_e**2],
    }


def mixedlm_fit(frames: Frames, **_: int) -> Answer:
    import mixedlm

    fit = mixedlm.lmer(f"{FORMULA} + (1 | domain)", frames["sample"])
    return {"variances": [(fit.theta[0] * fit.sigma) ** 2, fit.sigma**2]}


def gpboost_fit(frames: Frames, **_: int) -> Answer:
    """gpboost has ML only, which at this size differs from REML in the fourth digit."""
    import gpboost

    sample = frames["sample"]
    model = gpboost.GPModel(group_data=sample["domain"].to_numpy(), likelihood="gaussian")
    model.fit(y=sample["y"], X=np.column_stack([np.ones(len(sample)), sample[COVARIATES]]))
    return {"variances": np.ravel(model.get_cov_pars())[1::-1]}


def numpy_pass(frames: Frames, **_: int) -> Answer:
    """No estimator: the least that reading every column once can cost."""
    frame = max(frames.values(), key=len)
    return {"sums": [frame[column].to_numpy().sum() for column in frame]}


def pyarrow_scan(frames: dict[str, Any], **_: int) -> Answer:
    """No estimator: decoding the same columns of the same files, on all cores."""
    import pyarrow.dataset

    batches = pyarrow.dataset.dataset(frames["cells"]).to_batches(columns=[*COVARIATES, "area"])
    return {"rows": [sum(batch.num_rows for batch in batches)]}
