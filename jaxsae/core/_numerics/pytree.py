"""Dataclasses as pytrees."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, TypeVar

import jax

C = TypeVar("C", bound=type)

STATIC = {"static": True}  # The metadata of a field that is part of the structure, and no array.


def pytree(cls: C) -> C:
    """Register a dataclass, with the class itself among its static data.

    `jax.tree_util.register_dataclass` will not do: the structures of two classes with like fields
    compare equal under it, and `jit` then now and again runs the program of one for the other.
    """
    static = [item.name for item in fields(cls) if item.metadata.get("static")]
    arrays = [item.name for item in fields(cls) if item.name not in static]

    def flatten(value: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(value, name) for name in arrays], (
            cls,
            *(getattr(value, n) for n in static),
        )

    def unflatten(fixed: tuple[Any, ...], children: Any) -> Any:
        return cls(**dict(zip([*static, *arrays], [*fixed[1:], *children], strict=True)))

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls
