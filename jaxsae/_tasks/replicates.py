"""Running replicates and refits: from the host a chunk at a time, or inside a trace as one loop."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsae._runtime import accumulate, is_traced
from jaxsae.core._models import model as refits
from jaxsae.core._models.common import Fitting
from jaxsae.core._models.model import Fitted, Model, RefitTally
from jaxsae.core._variance import replication
from jaxsae.core._variance.replication import Replication, Statistic, Tally
from jaxsae.core._variance.schemes import Scheme

conclude = jax.jit(replication.conclude)


def _replicates(statistic: Statistic, chunk: int, first: Any, count: Any, inputs: Any) -> Any:
    return replication.advance(statistic, inputs[0], inputs[1], first, count, chunk)


def _refits(model: Model, chunk: int, first: Any, count: Any, inputs: Any) -> Any:
    index = first + jnp.arange(chunk, dtype=jnp.int32)
    return refits.advance(model, inputs[0], inputs[1], inputs[2], index, count)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _run(
    advance: Any, kind: Any, chunk: int, count: Any, inputs: Any, totals: Any, first: Any, stop: Any
) -> Any:
    def step(number: Any, totals: Any) -> Any:
        return replication.add(totals, advance(kind, chunk, first + number * chunk, count, inputs))

    return jax.lax.fori_loop(0, (stop - first - 1) // chunk + 1, step, totals)


def from_host(
    advance: Any,
    kind: Any,
    chunk: int,
    count: int,
    inputs: Any,
    zeros: Any,
    unit: str = "replicates",
) -> Any:
    """Add up `advance(kind, chunk, first, count, inputs)` over chunks, with progress."""
    step = partial(_run, advance, kind, chunk, np.int32(count), jax.device_put(inputs))
    return accumulate(step, zeros, count, chunk, unit)


def run_replicates(
    statistic: Statistic, scheme: Scheme, count: int, state: Replication, zeros: tuple[Tally, ...]
) -> tuple[Tally, ...]:
    """The totals of `count` replicates."""
    if is_traced((state, scheme)):
        return replication.replicate(statistic, scheme, state, zeros, count)
    chunk = replication.chunk_size(statistic, scheme, state, replication.MEMORY)
    return from_host(_replicates, statistic, chunk, count, (scheme, state), zeros)


def run_refits(model: Model, fitted: Fitted, fitting: Fitting, key: Any, count: int) -> RefitTally:
    """The totals of `count` refits: bootstrap ones if there is a key."""
    if is_traced((fitted, key)):
        return refits.refit_all(model, fitted, fitting, key, count)
    zeros = np.zeros(fitted.leading.shape), np.zeros((), np.int32)
    totals: Any = RefitTally(*jax.device_put((zeros[0], zeros[0], zeros[1], zeros[1])))
    chunk = refits.chunk_size(model, fitted)
    return from_host(_refits, model, chunk, count, (fitted.state, fitting, key), totals)
