"""Numbers and names inside warnings and errors."""

from __future__ import annotations

from collections.abc import Callable, Iterable

# From here whole units give at least four significant digits.
SMALLEST_IN_FULL = 1000
# From here the digits are too many to read, and more than a float holds.
LARGEST_IN_FULL = 1e18


def about(amount: float) -> str:
    """An amount in whole units, as 1,234,568, or to four digits if it is small or vast."""
    if SMALLEST_IN_FULL <= abs(amount) < LARGEST_IN_FULL:
        return f"{amount:,.0f}"
    return f"{amount:.4g}"


def level(value: float) -> str:
    """A confidence level in percent. Seven digits show the highest one allowed, 99.99999%."""
    return f"{value * 100:.7g}%"


def first_few(names: Iterable[str], most: int, show: Callable[[str], str] = "'{}'".format) -> str:
    """The first names, each in quotes unless `show` says otherwise, and how many more there are."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(show, names[:most])) + more
