"""Sums over the clusters of a phase. They add up across batches, devices and phases."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae.core._inventory.plots import Parts
from jaxsae.core._numerics.arrays import divide, sum_by
from jaxsae.core._numerics.linalg import packed_products, unpack


class Scatter(NamedTuple):
    """For each area, over its parts with rows z: their count n, Σ M, and Σ M² z z′ (packed)."""

    n: Array
    plots: Array
    products: Array

    def variance(self, coefficients: Array, means: Array) -> Array:
        """V(v) = Σ (M / M̄)² (v − v̄)² / (n (n − 1)) for v = z′c, around v̄ = `means`′c."""
        mean = jnp.sum(means * coefficients, axis=-1)
        centred = jnp.broadcast_to(coefficients, means.shape).at[:, 0].add(-mean)
        squares = jnp.einsum("dp,dpq,dq->d", centred, unpack(self.products), centred)
        return divide(jnp.maximum(squares, 0) * self.n, self.plots**2 * (self.n - 1))


class Normal(NamedTuple):
    """The normal equations of whole clusters with rows z, bordered by each area's indicator I.

    They are Σ M z z′ (packed), and for each area Σ M I z and Σ M I².
    """

    products: Array
    cross: Array
    square: Array


class Phase(NamedTuple):
    """What the estimators need of the covariates of some plots.

    Attributes:
        sums: Weighted sums by area of all covariates; the first is the sum of the weights.
        scatter: Of the covariates that the largest phase has.
        normal: Of those too, in phase 1 if there is a reduced model.
        clusters: Their count, inside areas or not.
    """

    sums: Array
    scatter: Scatter
    normal: Normal | None
    clusters: Array

    @classmethod
    def from_leaves(cls, leaves: list[Any]) -> Phase:
        """The moments whose arrays, in order, are `leaves`."""
        return cls(
            leaves[0],
            Scatter(*leaves[1:4]),
            Normal(*leaves[4:7]) if leaves[5:] else None,
            leaves[-1],
        )


def auxiliary_terms(parts: Parts, width: int) -> Array:
    """Each part's terms of `Phase.sums`, for the first `width` columns."""
    return parts.weight[:, None] * parts.own[:, :width]


def border_terms(parts: Parts, columns: Any) -> Array:
    """Each part's M I (z, I)."""
    rows = jnp.column_stack([parts.of_cluster(parts.whole)[:, columns], parts.share])
    return (parts.of_cluster(parts.size) * parts.share)[:, None] * rows


def scatter_terms(parts: Parts, columns: Any) -> list[Array]:
    """Each part's terms of the `Scatter` of some columns."""
    counts = jnp.stack([jnp.minimum(parts.plots, 1), parts.plots], axis=1)
    return [counts, packed_products(parts.plots[:, None] * parts.own[:, columns])]


def scatter(parts: Parts, columns: Any, n_areas: int) -> Scatter:
    """The scatter of some columns."""
    counts, products = (
        sum_by(terms, parts.area, n_areas) for terms in scatter_terms(parts, columns)
    )
    return Scatter(counts[:, 0], counts[:, 1], products)


class PhaseTerms(NamedTuple):
    """The terms of a `Phase`, for parts whose first `width` columns are covariates.

    `plain` parts are single plots of weight one with only the leading columns. The first row of
    their products then holds their sums and their count too, which are not added up again.
    """

    width: int
    leading: Any
    normal: bool
    plain: bool = False

    def of(self, parts: Parts) -> tuple[list[Array], list[Array]]:
        """The terms of each part, to be summed by area, and sums over all clusters."""
        by_area, overall = scatter_terms(parts, self.leading), [jnp.minimum(parts.size, 1).sum()]
        if self.plain:
            return by_area[1:], overall
        by_area.append(auxiliary_terms(parts, self.width))
        if self.normal:
            rows = parts.whole[:, self.leading]
            overall.append(
                ((parts.size[:, None] * rows).T @ rows)[np.triu_indices(len(self.leading))]
            )
            by_area.append(border_terms(parts, self.leading))
        return by_area, overall

    def assemble(self, by_area: list[Array], overall: list[Array]) -> Phase:
        """The moments, from the sums of the terms."""
        if self.plain:
            (products,) = by_area
            by_area = [products[:, [0, 0]], products, products[:, : self.width]]
        counts, products, sums, *border = by_area
        normal = Normal(overall[1], border[0][:, :-1], border[0][:, -1]) if self.normal else None
        return Phase(sums, Scatter(counts[:, 0], counts[:, 1], products), normal, overall[0])

    def reduce(self, parts: Parts, n_areas: int) -> Phase:
        by_area, overall = self.of(parts)
        return self.assemble([sum_by(terms, parts.area, n_areas) for terms in by_area], overall)
