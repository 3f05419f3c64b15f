"""The lengths that arrays are padded to."""

from __future__ import annotations

_UNIT = 9  # Lengths are 9/8 of powers of two, which keeps the steps away from round sample sizes.
_FEWEST_UNITS = 8
_FINE_FROM = 128


def padded(count: int) -> int:
    """The array length that stands for `count`, so that similar sizes share compiled code.

    >>> [padded(count) for count in (950, 1050, 1900, 2100, 2900, 3100)]
    [1152, 1152, 2304, 2304, 3456, 3456]
    """
    units = max(-(-count // _UNIT), _FEWEST_UNITS)
    power = 1 << (units - 1).bit_length()
    step = power if power <= _FINE_FROM else power // 4
    return -(-units // step) * step * _UNIT
