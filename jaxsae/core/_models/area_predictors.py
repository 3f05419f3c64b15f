"""Domain means under the area-level model: the Fay–Herriot EBLUP and Synth B."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsae.core._models import scales
from jaxsae.core._models.area_level import AreaFit, Areas, arrange, report, solve
from jaxsae.core._models.common import Fitting, Prediction, SharedError, synthetic_error
from jaxsae.core._models.model import Fitted, Model, Mse, Refit, predict
from jaxsae.core._models.nested_error import domain_deviations
from jaxsae.core._models.scales import Transform
from jaxsae.core._numerics.arrays import divide, floating, negligible, quadratic, root, sum_by
from jaxsae.core._numerics.solver import TOLERANCE, Stopping
from jaxsae.core._status import Status, flag

if TYPE_CHECKING:
    from optax import GradientTransformation


class AreaState(NamedTuple):
    """The data and the fit in the working basis, and the unit of y there."""

    areas: Areas
    fit: AreaFit
    unit: Array


class AreaModel(Model):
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

    def fit_estimates(
        self, y: Array, x: Array, psi: Array, sampled: Array, status: Array, fitting: Fitting
    ) -> Fitted:
        """Fit direct estimates and predict. `status` is what is known to be wrong with them."""
        x = floating(x).reshape(len(y), -1)
        areas, basis, invalid = arrange(y, x, psi, sampled)
        unit = basis.y_scale
        if fitting.start is not None:
            fitting = replace(fitting, start=fitting.start / unit**2)
        fit = solve(areas, fitting)
        fit = fit._replace(status=fit.status | status | invalid)
        mse, shared = self.analytic_mse(areas, fit, fitting.method)
        gamma = areas.shrinkage(fit.sigma2_u)
        residual = areas.sampled * (areas.y - areas.x @ fit.regression.coefficients)
        prediction = Prediction(
            unit * self.predict(areas, fit) + basis.offset(x),
            unit**2 * mse,
            gamma,
            unit * gamma * residual,
            unit * residual,
            residual * root(areas.weights(fit.sigma2_u)),
            areas.sampled.astype(jnp.int32),
            jnp.zeros(len(y), jnp.int32),
            report(areas, basis, fit, fitting.method),
            shared._replace(loadings=unit * shared.loadings),
            jnp.int32(0),
        )
        leading = unit**2 * self.leading_mse(areas, fit.sigma2_u)
        return Fitted(prediction, leading, AreaState(areas, fit, unit))

    def redraw(self, state: AreaState, key: Array, fitting: Fitting) -> Refit:
        # Prediction errors do not depend on β, so it is drawn as zero.
        areas, sigma2_u = state.areas, state.fit.sigma2_u
        effect, error = jax.random.normal(key, (len(areas.y), 2), areas.y.dtype).T
        truth = root(sigma2_u) * effect
        areas = areas._replace(y=areas.sampled * (truth + root(areas.psi) * error))
        fit = solve(areas, replace(fitting, start=sigma2_u))
        error = state.unit * (self.predict(areas, fit) - truth)
        return Refit(error, 0 * error, fit.status, jnp.bool_(True))

    def delete(self, state: AreaState, domain: Array, fitting: Fitting) -> Refit:
        areas, full, unit = state
        kept = areas.sampled * (jnp.arange(len(areas.y)) != domain)
        fit = solve(areas._replace(sampled=kept), replace(fitting, start=full.sigma2_u))
        return Refit(
            unit * (self.predict(areas, fit) - self.predict(areas, full)),
            unit**2
            * (self.leading_mse(areas, fit.sigma2_u) - self.leading_mse(areas, full.sigma2_u)),
            fit.status,
            areas.sampled[domain] > 0,
        )


class DirectEstimates(NamedTuple):
    """Fay–Herriot's input. `smoothed` marks variances to replace, by a function of `n`."""

    y: Array
    x: Array
    psi: Array
    sampled: Array
    n: Array | None = None
    smoothed: Array | None = None


@dataclass(frozen=True)
class FayHerriot(AreaModel):
    """γ y + (1 − γ) x′β̂, with the second-order MSE that belongs to the method of fitting."""

    transform: Transform = None

    def share(self, gamma: Array) -> Array:
        return gamma

    def on_model_scale(self, data: DirectEstimates) -> tuple[Array, Array]:
        """The direct estimates and sampling variances that the model is fitted to."""
        y = jnp.where(data.sampled, floating(data.y), 0.5)
        y, psi = scales.forward(self.transform, y, jnp.where(data.sampled, data.psi, 0))
        if data.smoothed is not None:
            n = jnp.ones_like(y) if data.n is None else jnp.asarray(data.n, y.dtype)
            fitted = scales.smooth_variances(psi, n, data.sampled & (psi > 0))
            psi = jnp.where(data.smoothed, fitted, psi)
        return y, psi

    def fit(self, data: DirectEstimates, fitting: Fitting) -> Fitted:
        y, psi = self.on_model_scale(data)
        outside = (self.transform == "arcsine") & jnp.any(
            data.sampled & ((data.y < 0) | (data.y > 1))
        )
        status = flag(outside, Status.INVALID_INPUT)
        return self.fit_estimates(y, data.x, psi, data.sampled, status, fitting)

    def analytic_mse(self, areas: Areas, fit: AreaFit, method: str) -> tuple[Array, SharedError]:
        w, rest = areas.weights(fit.sigma2_u), 1 - areas.shrinkage(fit.sigma2_u)
        leverage, count = quadratic(areas.x, fit.regression.inverse), areas.sampled.sum()
        variance, bias = 2 / jnp.sum(w**2), jnp.zeros_like(count)
        if method == "ml":
            bias = -jnp.sum(w**2 * leverage) / jnp.sum(w**2)
        if method == "moments":
            variance = 2 * count / w.sum() ** 2
            bias = 2 * (count * jnp.sum(w**2) - w.sum() ** 2) / w.sum() ** 3
        plain = rest * fit.sigma2_u + rest**2 * (leverage + 2 * variance * w)
        corrected = plain - rest**2 * bias  # The moments' correction can overshoot near zero.
        shared = SharedError(rest[:, None] * areas.x, fit.regression.inverse)
        return jnp.where(corrected > 0, corrected, plain), shared

    def present(self, prediction: Prediction, state: AreaState) -> Prediction:
        """The best predictor on the data's scale, and its squared error given the model's."""
        if self.transform is None:
            return prediction
        given = state.unit**2 * self.leading_mse(state.areas, state.fit.sigma2_u)
        estimate = scales.backward(self.transform, prediction.estimate, given)[0]
        mean, variance = scales.backward(self.transform, prediction.estimate, prediction.mse)
        mse = variance + (mean - estimate) ** 2
        loadings = root(divide(mse, prediction.mse))[:, None] * prediction.shared.loadings
        return prediction._replace(
            estimate=estimate,
            mse=mse,
            shared=prediction.shared._replace(loadings=loadings),
            transformed=(prediction.estimate, prediction.mse),
        )


class UnitsByDomain(NamedTuple):
    """Synth B's input: the units' target, domain and weight, and the domains' covariate means."""

    y: Array
    domain: Array
    weights: Array
    means: Array


@dataclass(frozen=True)
class SynthB(AreaModel):
    """X̄′β̂, with MSE σ²_u + X̄′C X̄, where C is the covariance of β̂."""

    pooled: bool = True

    def share(self, gamma: Array) -> Array:
        return jnp.zeros_like(gamma)

    def analytic_mse(self, areas: Areas, fit: AreaFit, method: str) -> tuple[Array, SharedError]:
        covariance, gamma = fit.regression.inverse, areas.shrinkage(fit.sigma2_u)
        shared = synthetic_error(areas.x, gamma[:, None] * areas.x, covariance)
        return fit.sigma2_u + quadratic(areas.x, covariance), shared

    def fit(self, data: UnitsByDomain, fitting: Fitting) -> Fitted:
        count, weights = len(data.means), floating(data.weights)
        domain = jnp.where(weights != 0, data.domain, count)
        n, plain, deviations = domain_deviations(floating(data.y)[:, None], domain, count)
        shift = divide(*(sum_by(v, domain, count) for v in (weights * deviations[:, 0], weights)))
        direct = plain[:, 0] + shift
        within = divide(jnp.sum(deviations**2), jnp.maximum(n - 1, 0).sum())
        status = flag(
            self.pooled & negligible(within, jnp.abs(direct).max()), Status.NOT_IDENTIFIED
        )
        status |= flag(n.sum() != jnp.sum(weights != 0), Status.INVALID_INPUT)
        psi = divide(within, n) * self.pooled
        fitted = self.fit_estimates(direct, data.means, psi, n > 0, status, fitting)
        fit = fitted.prediction.fit._replace(sigma2_e=within if self.pooled else None)
        return fitted._replace(
            prediction=fitted.prediction._replace(n=n.astype(jnp.int32), fit=fit)
        )


@partial(jax.jit, static_argnames=("transform", "method", "mse", "replicates", "optimizer"))
def fay_herriot(
    y: Array,
    X: Array,
    sampling_variance: Array,
    *,
    transform: Transform = None,
    method: str = "reml",
    mse: Mse = "analytic",
    key: Array | None = None,
    replicates: int = 1000,
    max_iter: ArrayLike | None = None,
    tol: ArrayLike = TOLERANCE,
    start: ArrayLike | None = None,
    optimizer: GradientTransformation | None = None,
) -> Prediction:
    """The EBLUP under y_d = x_d′β + u_d + e_d (Fay and Herriot 1979).

    Args:
        y: Direct estimates, (D,); NaN for a domain with no sample.
        X: Covariates, (D, p), with a column of ones for an intercept.
        sampling_variance: V(e_d), on the scale of y.
        transform: Fit on the "log" or "arcsine" scale, and return to that of y.
        method: "reml", "ml", "moments", or "adjusted", which keeps σ²_u positive.
        mse: "analytic", "jackknife", or "bootstrap", which takes a `key` and `replicates`.
        max_iter: As in `fit_nested_error`, like `tol` and `optimizer`.
        start: A first value of σ²_u.

    >>> out = fay_herriot(jnp.arange(1.0, 6), jnp.ones((5, 1)), jnp.ones(5))
    >>> print(f"{out.fit.sigma2_u:.2f} {out.estimate[0]:.2f} {out.mse[0]:.2f}")
    1.50 1.80 1.00
    """
    data = DirectEstimates(y, X, sampling_variance, ~jnp.isnan(y))
    fitting = Fitting(method, Stopping(max_iter, tol), start, optimizer)
    return predict(FayHerriot(transform), data, fitting, mse, key, replicates)


@partial(jax.jit, static_argnames=("pooled", "method", "mse", "replicates", "optimizer"))
def synth_b(
    y: Array,
    domain: Array,
    weights: Array,
    means: Array,
    *,
    pooled: bool = True,
    method: str = "reml",
    mse: Mse = "analytic",
    key: Array | None = None,
    replicates: int = 1000,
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
        method: As in `fay_herriot`, like the arguments after it.
    """
    data = UnitsByDomain(y, domain, weights, means)
    fitting = Fitting(method, Stopping(max_iter, tol), start, optimizer)
    return predict(SynthB(pooled), data, fitting, mse, key, replicates)
