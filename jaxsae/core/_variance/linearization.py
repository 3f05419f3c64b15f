"""Linearization variance of every domain, in time and memory linear in the sample.

A PSU moves a domain's estimate through the parameters of its broad area and through the domain's
own sums: z = g′u + l. Autodiff gives g, u and l. Since V(z) = g′V(u)g + 2 g′C(u, l) + V(l), and l
is zero outside the domain, no PSUs × domains array is needed.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._data import Design, Known, Sample, Target
from jaxsae.core._design.estimator import (
    Estimator,
    Level,
    Parameters,
    PointEstimate,
    Sums,
    grouping,
    to_target,
)
from jaxsae.core._numerics.arrays import block_rows, divide, scan_blocks, sum_by, take
from jaxsae.core._variance.layout import Layout


class Influence(NamedTuple):
    """Derivatives with respect to the logarithm of each unit's weight.

    Attributes:
        pooled: u, of the parameters of the unit's broad area, (n, q).
        local: l, of the estimate of the unit's domain at fixed parameters, (n,).
        loadings: g, of each domain's estimate with respect to its parameters, (D, q).
    """

    pooled: Array
    local: Array
    loadings: Array


class Linearized(NamedTuple):
    """Estimates, their variances (D,), and the covariance of the coefficients (B, q, q)."""

    point: PointEstimate
    variance: Array
    covariance: Array


def influence(
    estimator: Estimator, sample: Sample, known: Known, context: Any, target: Target
) -> tuple[PointEstimate, Influence]:
    """The estimates, and how each unit moves them."""
    sums, split = estimator.sum_moments(sample, known, context), len(estimator.pooled)

    def fit(pooled: Sums) -> tuple[Array, Array]:
        value, status = estimator.fit(pooled, known, context)
        return value, status

    def predict(value: Array, local: Sums) -> Array:
        total, flags = estimator.predict(Parameters(value, status), local, known, context)
        return to_target(total, flags, known, target)[0]

    value, pull, status = jax.vjp(fit, sums[:split], has_aux=True)
    estimate, push = jax.vjp(predict, value, sums[split:])
    own = push(jnp.ones_like(estimate))[1]

    # Broad areas are separate, so one derivative serves a parameter of all of them.
    def along(direction: Array) -> tuple[Sums, Array]:
        direction = jnp.broadcast_to(direction, value.shape)
        loading = jax.jvp(lambda value: predict(value, sums[split:]), (value,), (direction,))[1]
        return pull(direction)[0], loading

    shared, loadings = jax.vmap(along)(jnp.eye(value.shape[1], dtype=value.dtype))
    gradients = (*shared, *(gradient[None] for gradient in own))

    def per_unit(_: None, units: Sample, groups: list[Array]) -> tuple[None, list[Array]]:
        parts = zip(gradients, groups, estimator.weighted_moments(units, context), strict=True)
        return None, [
            terms @ by[:, 0].T if by.shape[1] == 1 else jnp.sum(by[:, group] * terms, axis=2).T
            for by, group, terms in parts
        ]

    groups = [grouping(level, sample, known)[0] for level in estimator.levels]
    width = sum(by.shape[2] * (1 if by.shape[1] == 1 else len(by)) for by in gradients)
    parts = scan_blocks(per_unit, None, (sample, groups), block_rows(width))[1]
    pooled = sum(parts[:split], jnp.zeros((len(sample.y), len(loadings)), value.dtype))
    local = sum((part[:, 0] for part in parts[split:]), jnp.zeros(len(sample.y), value.dtype))
    return estimator.finish(sums, known, context, target), Influence(pooled, local, loadings.T)


def linearize(
    estimator: Estimator,
    sample: Sample,
    known: Known,
    design: Design,
    layouts: Mapping[Level, Layout],
    target: Target,
) -> Linearized:
    """V = Σ_h (1 − f_h) n_h / (n_h − 1) Σ_j (z_hj − z̄_h)² for every domain."""
    context = estimator.prepare(sample, known)
    point, (pooled, local, loadings) = influence(estimator, sample, known, context, target)
    variance = jnp.zeros_like(point.estimate)
    covariance = jnp.zeros((known.n_broad_areas, 0, 0), variance.dtype)
    if estimator.local:
        variance += design_covariance(local[:, None], layouts["domain"], design)[0][:, 0, 0]
    if estimator.pooled:
        covariance, scaled = design_covariance(pooled, layouts["broad_area"], design)
        variance += jnp.einsum("dp,dpq,dq->d", loadings, known.per_domain(covariance), loadings)
        if estimator.local:
            cross = layouts["broad_area"].psus.spread(scaled) * local[:, None]
            variance += 2 * jnp.sum(sum_by(cross, sample.domain, known.n_domains) * loadings, 1)
        zero = jnp.zeros(covariance.shape[1], variance.dtype)
        jacobian = jax.jacfwd(estimator.coefficients)(zero, context)
        covariance = jacobian @ covariance @ jacobian.T
    return Linearized(point, jnp.maximum(variance, 0), covariance)


def stratum_scales(design: Design) -> Array:
    """(1 − f) n / (n − 1) for every stratum. An adjusted lonely PSU counts once."""
    n = design.n_psus
    return design.inflation * design.correction * n / jnp.maximum(n - 1, 1)


def design_covariance(values: Array, layout: Layout, design: Design) -> tuple[Array, Array]:
    """The covariance of each group's total of `values` (n, q), as (groups, q, q).

    Also returns each (PSU, group) pair's deviation from its stratum mean, times the stratum scale.
    """
    psus, strata = layout.psus, layout.strata
    n, scale = take(design.n_psus, strata.row), take(stratum_scales(design), strata.row)
    totals = psus.total(values)
    mean = divide(strata.total(totals), n[:, None]) * (n > 1)[:, None]
    deviation = totals - strata.spread(mean)
    scaled = strata.spread(scale)[:, None] * deviation
    # PSUs with no unit in a group all deviate by the stratum's mean.
    absent = (scale * (n - strata.total(jnp.ones_like(totals[:, 0]))))[:, None] * mean
    if psus.n_columns == 1:
        return (scaled.T @ deviation + absent.T @ mean)[None], scaled

    def column(pair: tuple[Array, Array]) -> Array:
        listed = psus.by_column(scaled * pair[0][:, None])
        return listed + strata.by_column(absent * pair[1][:, None])

    return lax.map(column, (deviation.T, mean.T)).swapaxes(0, 1), scaled
