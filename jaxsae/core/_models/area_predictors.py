"""Domain means under the area-level model, with analytic MSEs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsae.core._models.area_level import AreaFit, Areas, arrange, report, solve
from jaxsae.core._models.common import Fitting, Prediction, SharedError, synthetic_error
from jaxsae.core._models.nested_error import domain_deviations
from jaxsae.core._numerics.arrays import divide, floating, negligible, quadratic, sum_by
from jaxsae.core._numerics.solver import TOLERANCE, Stopping
from jaxsae.core._status import Status, flag

if TYPE_CHECKING:
    from optax import GradientTransformation


@dataclass(frozen=True)
class AreaPredictor(ABC):
    """A predictor x′β̂ + c (y − x′β̂) under the area-level model."""

    @abstractmethod
    def share(self, gamma: Array) -> Array:
        """c, the share of a domain's residual that its estimate takes."""

    @abstractmethod
    def analytic_mse(self, areas: Areas, fit: AreaFit, method: str) -> tuple[Array, SharedError]:
        """The MSE, and the part of the errors that domains share."""

    def leading_mse(self, areas: Areas, sigma2_u: Array) -> Array:
        """The MSE if the model's parameters were known."""
        return (1 - self.share(areas.shrinkage(sigma2_u))) * sigma2_u

    def predict(self, areas: Areas, fit: AreaFit) -> Array:
        """Domain means in the working basis."""
        synthetic = areas.x @ fit.regression.coefficients
        return synthetic + self.share(areas.shrinkage(fit.sigma2_u)) * (areas.y - synthetic)

    def from_estimates(
        self, y: Array, x: Array, psi: Array, sampled: Array | None, fitting: Fitting
    ) -> Prediction:
        """Fit, predict, and return to the units of the data."""
        x = floating(x).reshape(len(y), -1)
        areas, basis, status = arrange(y, x, psi, sampled)
        if fitting.start is not None:
            fitting = replace(fitting, start=fitting.start / basis.y_scale**2)
        fit = solve(areas, fitting)
        fit = fit._replace(status=fit.status | status)
        mse, shared = self.analytic_mse(areas, fit, fitting.method)
        gamma = areas.shrinkage(fit.sigma2_u)
        return Prediction(
            basis.y_scale * self.predict(areas, fit) + basis.offset(x),
            basis.y_scale**2 * mse,
            gamma,
            basis.y_scale * gamma * (areas.y - areas.x @ fit.regression.coefficients),
            areas.sampled.astype(jnp.int32),
            jnp.zeros(len(y), jnp.int32),
            report(areas, basis, fit, fitting.method),
            shared._replace(loadings=basis.y_scale * shared.loadings),
        ).assessed()


class AreaSynthetic(AreaPredictor):
    """x′β̂, with MSE σ²_u + x′C x, where C is the covariance of β̂."""

    def share(self, gamma: Array) -> Array:
        return jnp.zeros_like(gamma)

    def analytic_mse(self, areas: Areas, fit: AreaFit, method: str) -> tuple[Array, SharedError]:
        covariance, gamma = fit.regression.inverse, areas.shrinkage(fit.sigma2_u)
        shared = synthetic_error(areas.x, gamma[:, None] * areas.x, covariance)
        return fit.sigma2_u + quadratic(areas.x, covariance), shared


def domain_means(
    y: Array, domain: Array, weights: Array, n_domains: int
) -> tuple[Array, Array, Array]:
    """Sample sizes, weighted domain means, and the pooled within-domain variance of y."""
    domain = jnp.where(weights != 0, domain, n_domains)
    n, plain, deviations = domain_deviations(floating(y)[:, None], domain, n_domains)
    shift = divide(
        sum_by(weights * deviations[:, 0], domain, n_domains), sum_by(weights, domain, n_domains)
    )
    return n, plain[:, 0] + shift, divide(jnp.sum(deviations**2), jnp.maximum(n - 1, 0).sum())


def from_units(
    y: Array, domain: Array, weights: Array, means: Array, pooled: bool, fitting: Fitting
) -> Prediction:
    """The area-level synthetic estimator, with direct estimates and variances made from units."""
    n, direct, within = domain_means(y, domain, weights, len(means))
    psi = divide(within, n) if pooled else jnp.zeros_like(n)
    out = AreaSynthetic().from_estimates(direct, means, psi, n > 0, fitting)
    status = flag(pooled & negligible(within, jnp.abs(direct).max()), Status.NOT_IDENTIFIED)
    status |= flag(n.sum() != jnp.sum(weights != 0), Status.INVALID_INPUT)
    fit = out.fit._replace(sigma2_e=within if pooled else None, status=out.fit.status | status)
    return out._replace(n=n.astype(jnp.int32), fit=fit.masked()).assessed()


@partial(jax.jit, static_argnames=("pooled", "method", "optimizer"))
def synth_b(
    y: Array,
    domain: Array,
    weights: Array,
    means: Array,
    *,
    pooled: bool = True,
    method: str = "reml",
    max_iter: ArrayLike | None = None,
    tol: ArrayLike = TOLERANCE,
    start: ArrayLike | None = None,
    optimizer: GradientTransformation | None = None,
) -> Prediction:
    """Synth B: X̄′β̂, from an area-level model of the domains' weighted sample means.

    Args:
        y: The target, (n,).
        domain: Each unit's domain, (n,).
        weights: Design weights, (n,).
        means: The population means of the covariates, (D, p).
        pooled: Take ψ_d as the pooled within-domain variance over n_d. If False, all domains
            share one error variance, which σ²_u absorbs, and β̂ is ordinary least squares.
        method: "reml", "ml", "moments" or "adjusted".
        max_iter: As in `fit_nested_error`, like `tol` and `optimizer`.
        start: A first value of σ²_u.
    """
    fitting = Fitting(method, Stopping(max_iter, tol), start, optimizer)
    return from_units(y, domain, weights, means, pooled, fitting)
