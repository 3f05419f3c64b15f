"""The flags by which kernels report what is special about a domain or a fit."""

from __future__ import annotations

from enum import IntFlag

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsae.core._numerics.arrays import library


class Status(IntFlag):
    """Bits of a status array. Zero means that nothing is special.

    >>> Status.ONE_PSU in Status(5)
    True
    """

    OK = 0
    NO_SAMPLE = 1 << 0
    SYNTHETIC = 1 << 1
    ONE_PSU = 1 << 2
    ZERO_DENOMINATOR = 1 << 3
    SINGULAR = 1 << 4
    EMPTY_CELL = 1 << 5
    EMPTY_DOMAIN = 1 << 6
    EMPTY_BROAD_AREA = 1 << 7
    FAILED_REPLICATES = 1 << 8
    ZERO_VARIANCE = 1 << 9
    NO_DEGREES_OF_FREEDOM = 1 << 10
    ZERO_ESTIMATE = 1 << 11
    INVALID_INPUT = 1 << 12
    NOT_CONVERGED = 1 << 13
    AT_BOUNDARY = 1 << 14
    NOT_IDENTIFIED = 1 << 15
    PART_MISSING = 1 << 16
    ONE_FIELD_PLOT = 1 << 17
    FEW_AUXILIARY_PLOTS = 1 << 18
    STRADDLING = 1 << 19
    CONSTANT_FIELD_PLOTS = 1 << 20
    SEPARATED = 1 << 21
    SMOOTHED = 1 << 22
    UNUSED_SAMPLE = 1 << 23


def flag(condition: ArrayLike, status: Status) -> Array:
    """The bits of `status` where `condition` holds, and zero elsewhere."""
    return library(condition).where(condition, np.int32(status), np.int32(0))


def merge(status: Array, groups: Array, n_groups: int) -> Array:
    """Every bit that some member of each group has."""
    bits = jnp.asarray([int(bit) for bit in Status], jnp.int32)
    present = jnp.zeros((n_groups, len(bits)), jnp.int32)
    return present.at[groups].max(status[:, None] & bits, mode="drop").sum(1, dtype=jnp.int32)


def has(status: Array, wanted: Status) -> Array:
    """Where `status` has any bit of `wanted`."""
    return (status & int(wanted)) != 0
