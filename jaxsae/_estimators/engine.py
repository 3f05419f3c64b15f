"""Running the variance engine from the host: compiled once, a chunk at a time, with progress."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsae._errors import InputError
from jaxsae._estimators.options import DesignOptions
from jaxsae._inputs.survey import Survey
from jaxsae._runtime import accumulate, pad, pad_columns, random_key
from jaxsae.core import Design
from jaxsae.core._variance import replication
from jaxsae.core._variance.replication import Replication, Statistic, Tally
from jaxsae.core._variance.schemes import Bootstrap, Brr, Jackknife, Scheme, Supplied, Taylor


class Plan(NamedTuple):
    """A variance method, ready to run: its name, its description, and its replicates."""

    method: str
    description: str
    design: Design
    scheme: Scheme
    replicates: int


def plan_variance(survey: Survey, options: DesignOptions) -> Plan:
    """The scheme that the options ask for, if the survey allows it."""
    supplied = survey._replicates
    method = options.variance or ("linearization" if supplied is None else "supplied")
    if method == "supplied":
        return _plan_supplied(survey)
    design, psus = survey._design(paired=method == "brr"), len(survey._stratum)
    if method == "linearization":
        return Plan(method, method, design, Taylor(), psus)
    if method == "jackknife":
        return Plan(method, f"jackknife, {psus:,} replicates", design, Jackknife(), psus)
    if method == "bootstrap":
        count = int(options.replicates)
        description = f"bootstrap, {count:,} replicates, seed {options.seed}"
        return Plan(method, description, design, Bootstrap(random_key(options.seed)), count)
    count, fay = Brr.count(len(survey._strata)), np.float64(options.fay)
    description = f"BRR, {count:,} replicates" + (f", Fay's factor {fay:g}" if fay else "")
    return Plan(method, description, design, Brr(fay), count)  # type: ignore[arg-type]


def _plan_supplied(survey: Survey) -> Plan:
    if survey._replicates is None:
        raise InputError("variance='supplied' needs Survey(..., replicate_weights=...).")
    columns, scale, on_mean = survey._replicates
    scheme = Supplied(pad_columns(columns).T, pad(survey._weights), np.array(scale), on_mean)  # type: ignore[arg-type]
    fraction = pad(np.zeros(1))
    design = Design(pad(np.zeros(len(survey._weights), int), len(fraction)), fraction)
    return Plan("supplied", f"{len(columns):,} supplied replicates", design, scheme, len(columns))


@partial(jax.jit, static_argnames=("statistic", "chunk"))
def _step(
    tallies: tuple[Tally, ...],
    first: Any,
    stop: Any,
    *,
    statistic: Statistic,
    scheme: Scheme,
    state: Replication,
    count: Any,
    chunk: int,
) -> tuple[Tally, ...]:
    def step(number: Any, tallies: tuple[Tally, ...]) -> tuple[Tally, ...]:
        more = replication.advance(statistic, scheme, state, first + number * chunk, count, chunk)
        return replication.add(tallies, more)

    return jax.lax.fori_loop(0, (stop - first - 1) // chunk + 1, step, tallies)


def run_replicates(
    statistic: Statistic, scheme: Scheme, count: int, state: Replication, zeros: tuple[Tally, ...]
) -> tuple[Tally, ...]:
    """The totals of `count` replicates."""
    chunk = replication.chunk_size(statistic, scheme, state, replication.MEMORY)
    step = partial(
        _step,
        statistic=statistic,
        scheme=jax.device_put(scheme),
        state=state,
        count=np.int32(count),
        chunk=chunk,
    )
    return accumulate(step, zeros, count, chunk, "replicates")
