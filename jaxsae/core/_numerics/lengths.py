"""The lengths that arrays are padded to."""

from __future__ import annotations

_SMALLEST = 64
_FINE_FROM = 1 << 10


def padded(count: int) -> int:
    """The array length that stands for `count`, so that similar sizes share compiled code."""
    if count <= _SMALLEST:
        return _SMALLEST
    power = 1 << (count - 1).bit_length()
    step = power if power <= _FINE_FROM else power // 4
    return -(-count // step) * step
