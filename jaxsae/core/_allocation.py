"""Spending a fixed budget on sample sizes so as to minimise anticipated variances."""

from __future__ import annotations

from functools import cache, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._numerics.solver import Stopping, run_optax

Objective = Literal["mean", "worst"]

# The worst variance is approached through soft maxima of the log variances, ever sharper.
_SHARPNESS = (10.0, 100.0, 1e3, 1e4, 1e5)
_STOPPING = Stopping(500)


class Budget(NamedTuple):
    """Choose m within bounds at a total cost, for the variances components @ (1 / (sizes @ m)) − offset.

    Attributes:
        components: (D, K).
        offset: (D,), from finite population corrections.
        sizes: (K, K), which turns what is bought into sample sizes. For phases it adds them up.
        costs: Of one of each m, like `lower` and `upper` its bounds, (K,).
    """

    components: Array
    offset: Array
    sizes: Array
    costs: Array
    lower: Array
    upper: Array
    total: Array

    def variances(self, bought: Array) -> Array:
        return self.components @ (1 / (self.sizes @ bought)) - self.offset

    def buy(self, preference: Array) -> Array:
        """The purchase within the bounds that follows `preference` and spends the whole budget."""
        room = jnp.minimum(
            self.upper - self.lower, 2 * (self.total - self.costs @ self.lower) / self.costs
        )

        def purchase(shift: Array) -> Array:
            return self.lower + room * jax.nn.sigmoid(preference + shift)

        def bisect(excess: Any, _: Array) -> Array:
            def halve(_: int, ends: Array) -> Array:
                return ends.at[jnp.int32(excess(ends.mean()) > 0)].set(ends.mean())

            reach = 50 + jnp.abs(preference).max()
            return lax.fori_loop(0, 70, halve, jnp.stack([-reach, reach])).mean()

        shift = lax.custom_root(
            lambda shift: self.costs @ purchase(shift) - self.total,
            preference[0],
            bisect,
            lambda linear, right: right / linear(jnp.ones_like(right)),
        )
        return purchase(shift)


@cache
def _lbfgs() -> Any:
    import optax

    return optax.lbfgs()


@partial(jax.jit, static_argnames="objective")
def allocate(budget: Budget, objective: Objective) -> Array:
    """What to buy, found by L-BFGS."""

    def search(preference: Array, sharpness: Array) -> tuple[Array, None]:
        def criterion(preference: Array) -> Array:
            variances = budget.variances(budget.buy(preference))
            if objective == "mean":
                return jnp.log(variances.mean())
            return jax.nn.logsumexp(sharpness * jnp.log(jnp.maximum(variances, 1e-300))) / sharpness

        def reached(_: Array, gradient: Array) -> Array:
            return jnp.abs(gradient).max() < 1e-10

        found = run_optax(criterion, reached, preference, _STOPPING, _lbfgs())[0]
        return jnp.where(criterion(found) <= criterion(preference), found, preference), None

    stages = jnp.asarray(_SHARPNESS[: 1 if objective == "mean" else None], budget.costs.dtype)
    return budget.buy(lax.scan(search, jnp.zeros_like(budget.costs), stages)[0])
