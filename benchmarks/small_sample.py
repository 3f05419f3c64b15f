"""How the extended estimator's variance compares with its true one, by field plots an area.

    python -m benchmarks.small_sample [--write]

Ten areas have their own covariate means and their own departures from the regression, which is
also curved and has skewed errors that grow with a covariate. Each area gets a fixed number of field
plots or clusters, and each repetition draws a new inventory.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.pages import publish
from jaxsae import core

AREAS = 10
DESIGNS = ("exhaustive", "estimated", "partially exhaustive", "three phases")
SAMPLING = ("plots", "clusters of 4", "clusters of 1 to 4")
_CENTRES = np.random.default_rng(0).normal(0, 0.5, (AREAS, 3))
_EFFECTS = np.random.default_rng(1).normal(0, 1, AREAS)
_SLOPES = np.array([2.0, 1.0, -0.7])


def _draw(key: jax.Array, clusters: int, sampling: str) -> core.Plots:
    """`clusters` in each area. In a cluster, two fifths of every variable's variance is shared."""
    size, keys = (1 if sampling == "plots" else 4), jax.random.split(key, 3)
    cluster = np.repeat(np.arange(AREAS * clusters), size)
    area = cluster // clusters
    noise = 0.4**0.5 * jax.random.normal(keys[0], (AREAS * clusters, 4))[cluster]
    noise += 0.6**0.5 * jax.random.normal(keys[1], (len(cluster), 4))
    x = _CENTRES[area] + noise[:, :3]
    error = (noise[:, 3] + 0.15 * (noise[:, 3] ** 2 - 1)) * jnp.exp(0.2 * x[:, 0])
    y = 10 + x @ _SLOPES + 0.1 * x[:, 0] ** 2 + _EFFECTS[area] + 1.5 * error
    mask = None
    if sampling == "clusters of 1 to 4":
        kept = jax.random.randint(keys[2], (AREAS * clusters,), 1, 5)
        mask = np.arange(len(cluster)) % 4 < kept[cluster]
    return core.Plots(area, x, x[:, :1], y, None if size == 1 else cluster, mask=mask)


def _repetition(field_size: int, design: str, sampling: str, key: jax.Array) -> jax.Array:
    field, first, zero = (
        _draw(key, clusters * field_size, sampling)
        for key, clusters in zip(jax.random.split(key, 3), (1, 4, 10), strict=True)
    )
    first, zero = first._replace(y=None), zero._replace(y=None, x=None)
    arguments = {
        "exhaustive": (field._replace(reduced=None), None, None, _CENTRES),
        "estimated": (field._replace(reduced=None), first._replace(reduced=None)),
        "partially exhaustive": (field, first, None, _CENTRES[:, :1]),
        "three phases": (field, first, zero),
    }[design]
    published, corrected = (
        core.multiphase(*arguments, n_areas=AREAS, small_sample=option) for option in (False, True)
    )
    return jnp.stack([published.estimate, published.variance, corrected.variance])


def ratios(field_size: int, design: str, sampling: str, repetitions: int) -> np.ndarray:
    """The mean published and corrected variances over the true one, averaged over the areas."""
    with jax.enable_x64(True):
        run = partial(_repetition, field_size, design, sampling)
        keys = jax.random.split(jax.random.key(field_size), repetitions)
        out = np.asarray(jax.jit(partial(jax.lax.map, run))(keys))
    return (out[:, 1:].mean(0) / out[:, 0].var(0, ddof=1)).mean(1)


def main() -> None:
    sizes = (3, 6, 20)
    rows = [
        [
            sampling,
            design,
            *("{:.2f} → {:.2f}".format(*ratios(n, design, sampling, 4000)) for n in sizes),
        ]
        for sampling in SAMPLING
        for design in DESIGNS
    ]
    publish("inventories.md", ["Sampling", "Auxiliary means", *map(str, sizes)], rows)


if __name__ == "__main__":
    main()
