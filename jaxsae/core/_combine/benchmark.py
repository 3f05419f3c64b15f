"""Adjusting domain totals so that each group of them adds up to a given figure."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae.core._numerics.arrays import divide, known_part, sum_by, take


class Benchmarked(NamedTuple):
    """Adjusted totals, each one's share of its group's gap, and each group's gap."""

    estimate: Array
    share: Array
    gap: Array


@jax.jit
def benchmark(
    totals: Array, benchmarks: Array, groups: Array, weights: Array | None = None
) -> Benchmarked:
    """Share each group's gap, its benchmark less its sum, among its domains.

    Args:
        totals: The domains' totals, (D,).
        benchmarks: What each group must add up to, (G,).
        groups: Each domain's group; G for none.
        weights: Shares are proportional to these. None: to the totals, which is ratio benchmarking.

    >>> print(benchmark(jnp.array([1.0, 3.0]), jnp.array([6.0]), jnp.array([0, 0])).estimate)
    [1.5 4.5]
    """
    count, known = len(benchmarks), known_part(totals)
    weights = known if weights is None else jnp.where(groups < count, weights, 0)
    whole = sum_by(weights, groups, count)
    lost = (sum_by(jnp.int32(jnp.isnan(totals)), groups, count) > 0) | jnp.isnan(benchmarks)
    share = divide(weights, take(whole, groups))
    gap = known_part(benchmarks) - sum_by(known, groups, count)
    lost = take(lost | (whole == 0), groups) | jnp.isnan(totals)
    return Benchmarked(jnp.where(lost, jnp.nan, known + share * take(gap, groups)), share, gap)


def adjusted_error(squared: Array, with_sum: Array, share: Array, groups: Array) -> Array:
    """The mean square of e_d − a_d Σ e, given each error's mean square and product with its sum."""
    of_sum = take(sum_by(with_sum, groups, len(groups)), groups)
    value = squared - 2 * share * with_sum + share**2 * of_sum
    return jnp.where(value <= 100 * jnp.finfo(value.dtype).eps * squared, 0, value)


def adjusted_covariance(covariance: Array, share: Array, groups: Array) -> Array:
    """The covariance of the errors e_d − a_d Σ e."""

    def adjust(matrix: Array) -> Array:
        return matrix - share[:, None] * take(sum_by(matrix, groups, len(groups)), groups)

    return adjust(adjust(covariance).T)
