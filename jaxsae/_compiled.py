"""`jax.jit` for the pandas layer, which can also keep its compiled programs on disk.

JAX's own persistent cache is keyed by a traced program, and tracing is most of a short run. This
one is keyed by the function and the structure of its arguments, so a hit traces nothing.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import platform
import secrets
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import jax

from jaxsae._errors import warn

_MOST_BYTES = 500_000_000
_FOLDER: ContextVar[Path | None] = ContextVar("folder", default=None)


def default_folder() -> Path | None:
    """The user's own cache folder, or None if there is none that only they can write to."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("JAXSAE_CACHE_DIR") or Path(base) / "jaxsae")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        warn(
            f"Others can write to {folder}, so compiled code is not kept there. Run chmod 700 on it."
        )
        return None
    return folder


@contextlib.contextmanager
def keeping_code(folder: Path | None) -> Iterator[None]:
    """Read and write compiled programs in a folder. Whoever can write to it can run code."""
    token = _FOLDER.set(folder)
    try:
        yield
    finally:
        _FOLDER.reset(token)


@cache
def _fingerprint() -> str:
    """All that compiled code depends on, besides its function and arguments."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    stamps = [(str(path), path.stat().st_mtime_ns, path.stat().st_size) for path in sources]
    processor = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        processor += next((line for line in info if line.startswith(("flags", "Features"))), "")
    versions = (sys.version, jax.__version__, jax.lib.__version__, os.environ.get("XLA_FLAGS"))
    return repr(
        (stamps, processor, versions, [device.device_kind for device in jax.local_devices()])
    )


class Compiled:
    """A jitted function of positional arguments, of which those at `static` are no arrays."""

    def __init__(self, function: Callable[..., Any], *static: int) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._static, self._jitted = static, jax.jit(function, static_argnums=static)
        self._loaded: dict[str, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        folder = _FOLDER.get()
        if folder is None:
            return self._jitted(*arguments)
        arrays = [value for k, value in enumerate(arguments) if k not in self._static]
        leaves, structure = jax.tree.flatten(arrays)
        fixed = [_identify(arguments[k]) for k in self._static]
        key = repr((self._name, fixed, structure, [jax.typeof(leaf) for leaf in leaves]))
        # What is known only by its address, such as an optimizer, is another thing in the next run.
        if (
            " at 0x" in key
            or len(jax.devices()) > 1
            or any(isinstance(a, jax.core.Tracer) for a in leaves)
        ):
            return self._jitted(*arguments)
        if key not in self._loaded:
            name = hashlib.sha256((_fingerprint() + key).encode()).hexdigest()
            self._loaded[key] = self._load(folder / f"{name}.program", arguments, arrays)
        return self._loaded[key](*arrays)

    def _load(self, path: Path, arguments: tuple[Any, ...], arrays: list[Any]) -> Any:
        from jax.experimental import serialize_executable

        with contextlib.suppress(Exception):  # A missing or damaged file is only a slower run.
            content = path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                code, outputs = pickle.loads(content[32:])
                inputs = jax.tree.structure((tuple(arrays), {}))
                return serialize_executable.deserialize_and_load(code, inputs, outputs)
        program = self._jitted.lower(*arguments).compile()
        with contextlib.suppress(Exception):  # So is a full disk.
            code, _, outputs = serialize_executable.serialize(program)
            _store(path, pickle.dumps((code, outputs)))
        return program


def _identify(value: Any) -> str:
    return (
        f"{value.__module__}.{value.__qualname__}"
        if callable(value) and hasattr(value, "__qualname__")
        else repr(value)
    )


def _store(path: Path, content: bytes) -> None:
    """Write a program atomically, and drop the oldest ones once there are too many."""
    draft = path.with_name(f"{secrets.token_hex(8)}.program")
    draft.write_bytes(hashlib.sha256(content).digest() + content)
    draft.replace(path)
    files, total = [(file.stat(), file) for file in path.parent.glob("*.program")], 0
    for facts, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        total += facts.st_size
        if total > _MOST_BYTES:
            file.unlink()
