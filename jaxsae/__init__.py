"""Small area estimation: pandas functions over jit-compiled, differentiable JAX kernels.

The public names are listed in `_api`, which is imported on first use, so that importing the
package does not import JAX.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from jaxsae._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> _typing.Any:
        if name in ("core", "datasets", "designs", "plots"):
            return _importlib.import_module(f"jaxsae.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("jaxsae._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'jaxsae' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
