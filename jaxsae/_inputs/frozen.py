"""A base for inputs that cannot be changed, and that pickle as the arguments that made them."""

from __future__ import annotations

from typing import Any


class Frozen:
    """Subclasses fill `vars(self)` in `__init__`, and keep its arguments in `_arguments`."""

    _arguments: dict[str, Any]

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Make a new one.")

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, **state)
