"""How the pandas API calls JAX: in float64, on padded arrays, with a progress bar."""

from __future__ import annotations

import gc
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsae.core._variance.layout import padded

T = TypeVar("T")

_ALIGNMENT = 64  # XLA's CPU client uses a buffer with this alignment without copying it.
_BLOCK_ROWS = 4096  # Rows interleaved at a time, few enough to stay in cache.
_PROGRESS_DELAY = 1.0
_SHORT_RUN = 0.1
_MAY_HAVE_COMPILED = 0.5


@contextmanager
def configured() -> Iterator[None]:
    """Set, for this thread and this block alone, the JAX options that results depend on."""
    with ExitStack() as stack:
        for setting in (
            jax.enable_x64(True),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_prng_impl("threefry2x32"),
            jax.threefry_partitionable(True),
        ):
            stack.enter_context(setting)
        began = time.perf_counter()
        yield
    if time.perf_counter() - began > _MAY_HAVE_COMPILED:
        release_programs()


def release_programs() -> None:
    """Drop JAX's compiled programs if they are about to use up the process's memory mappings.

    Every CPU kernel maps memory of its own, and XLA crashes when Linux refuses it more, which
    happens after some hundred different estimator calls in one session.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > 0.7 * limit:
        jax.clear_caches()
        gc.collect()


def random_key(seed: int) -> Any:
    """The key of `jax.random.key(seed)`, made without compiling anything."""
    return np.array(divmod(seed, 1 << 32), np.uint32)


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def pad(values: np.ndarray, fill: Any = 0, length: int | None = None) -> Any:
    """Lengthen an array to the size that its like share. Integers become 32-bit."""
    dtype = np.int32 if values.dtype.kind in "iu" else values.dtype
    out = _aligned((length or padded(len(values)), *values.shape[1:]), dtype)
    out[: len(values)], out[len(values) :] = values, fill
    return out


def pad_columns(columns: Sequence[np.ndarray], length: int | None = None) -> Any:
    """A padded matrix from its columns."""
    rows = len(columns[0]) if len(columns) else 0
    out = _aligned((length or padded(rows), len(columns)), np.float64)
    for first in range(0, rows, _BLOCK_ROWS):
        block = slice(first, min(first + _BLOCK_ROWS, rows))
        for position, column in enumerate(columns):
            out[block, position] = column[block]
    out[rows:] = 0
    return out


def is_traced(tree: Any) -> bool:
    """Whether any array of a structure is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def to_host(tree: T) -> T:
    """The same structure with NumPy arrays in it, unless it is being traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


@contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[int], Any]]:
    """A function that reports finished work. A bar appears in a terminal once the work is long."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", delay=_PROGRESS_DELAY, leave=False) as bar:
        yield bar.update


def accumulate(step: Callable[[T, Any, Any], T], totals: T, count: int, chunk: int, unit: str) -> T:
    """Call `step(totals, first, stop)` on runs of whole chunks until `count` items are done.

    Runs lengthen until each takes long enough to hide the cost of a call. The totals stay on the
    device, and do not depend on how the chunks were split into runs.
    """
    first, run = 0, chunk
    with progress(count, unit) as report:
        while first < count:
            stop, began = min(first + run, count), time.perf_counter()
            totals = jax.block_until_ready(step(totals, np.int32(first), np.int32(stop)))
            report(stop - first)
            first = stop
            if time.perf_counter() - began < _SHORT_RUN:
                run *= 4
    return totals
