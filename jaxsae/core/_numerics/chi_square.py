"""A χ² draw from a fixed number of normal ones.

`jax.random.chisquare` draws inside nested loops, which take longer to compile than a model's fit.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

_CANDIDATES = 12  # Each is accepted with a probability over 0.95, so all fail once in 10¹⁶ draws.
NORMALS = 3 * _CANDIDATES


def chi_square(normals: Array, df: Array) -> Array:
    """χ² on a whole number of degrees of freedom, by Marsaglia and Tsang's (2000) rejection method.

    Each candidate takes one of the `NORMALS` standard normal values, and its test two more.
    """
    z, first, second = normals.reshape(3, _CANDIDATES)
    d = jnp.maximum(df, 2) / 2 - 1 / 3
    w = z / jnp.sqrt(9 * d)
    # With v = (1 + w)³, accept if log U < z² / 2 + d (1 − v + log v), where −2 log U is χ² on two.
    bound = z**2 / 2 + d * (3 * jnp.log1p(w) - w * (3 + w * (3 + w)))
    accepted = (w > -1) & (-(first**2 + second**2) / 2 < bound)
    value = 2 * d * (1 + w[jnp.argmax(accepted)]) ** 3
    return jnp.where(df < 2, df * z[0] ** 2, value)
