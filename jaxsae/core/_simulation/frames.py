"""Laying a population out for drawing. This is NumPy, as the arrays' shapes depend on the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsae.core._data import Design
from jaxsae.core._numerics.lengths import padded
from jaxsae.core._simulation.sampling import PoissonSampler, Slots, StratifiedSampler

_DENSE = 0.25  # Above this sampling fraction a stratum is shuffled, as repeats would be many.


def stratified_sampler(
    order: np.ndarray,
    psu_sizes: np.ndarray | None,
    available: np.ndarray,
    wanted: np.ndarray,
    phases: Sequence[int] = (),
) -> StratifiedSampler:
    """A sampler of `wanted` out of `available` PSUs in each stratum.

    Args:
        order: The population's rows, by stratum and then by PSU.
        psu_sizes: The units in each PSU. None: PSUs are units.
        available: The PSUs in each stratum, like `wanted` those to draw.
        phases: The PSUs that end in each phase, the last first, if there are several.
    """
    final = np.array(phases[:1]) if phases else wanted
    capacities = phases = tuple(phases) or (int(wanted.sum()),)
    starts: Any = None
    if psu_sizes is not None:
        largest = np.cumsum(np.sort(psu_sizes)[::-1])
        capacities = tuple(int(largest[count - 1]) for count in phases)
        starts = _lookup(np.append(0, np.cumsum(psu_sizes)))
    stratum: Any = np.repeat(np.arange(len(final), dtype=np.int32), final)
    weights, design = (available / final)[stratum], Design(stratum, final / available)  # type: ignore[arg-type]
    slots = _slots(wanted, available)
    return StratifiedSampler(slots, _lookup(order), starts, weights, design, phases, capacities)


def fixed_sampler(rows: np.ndarray, population: int) -> StratifiedSampler:
    """A sampler that always gives the same rows, as a simple random sample."""
    count = np.array([len(rows)])
    sampler = stratified_sampler(rows, None, np.array([population]), count)
    return replace(sampler, slots=_slots(count, count, fixed=True))


def poisson_sampler(size: np.ndarray, n: float) -> PoissonSampler:
    """A sampler of `n` units on average, with probabilities proportional to `size` up to one."""
    probability, certain = np.ones(len(size)), np.zeros(len(size), bool)
    while not certain.all():
        probability = np.where(certain, 1, (n - certain.sum()) * size / size[~certain].sum())
        if not (probability > 1).any():
            break
        certain = probability >= 1
    probability = np.minimum(probability, 1)
    rare, common = (np.flatnonzero(kind) for kind in (probability < _DENSE, probability >= _DENSE))
    ends = np.cumsum(-np.log1p(-probability[rare]))
    points = int(ends[-1] + 8 * ends[-1] ** 0.5 + 20) if len(rare) else 0
    arrays: Any = (probability, rare.astype(np.int32), ends, common.astype(np.int32), points)
    return PoissonSampler(*arrays)


def _lookup(values: np.ndarray) -> Any:
    """A table that draws only index, padded so that similar populations share compiled code."""
    return np.pad(values.astype(np.int32), (0, padded(len(values)) - len(values)))


def _slots(wanted: np.ndarray, available: np.ndarray, *, fixed: bool = False) -> Slots:
    """With `fixed`, every PSU is a stratum of its own, so that the shuffle keeps their order."""
    dense, first = wanted > _DENSE * available, np.cumsum(available) - available
    slot, psu = (np.repeat(np.arange(len(wanted)), counts) for counts in (wanted, available))
    pool, thin = np.flatnonzero(dense[psu]), slot[~dense[slot]]
    picks = np.flatnonzero(pool - first[psu[pool]] < wanted[psu[pool]])
    order = np.argsort(np.append(thin, psu[pool][picks]), kind="stable")
    arrays = (first[thin], available[thin], pool, pool if fixed else psu[pool], picks, order)
    return Slots._make(array.astype(np.int32) for array in arrays)
