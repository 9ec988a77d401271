"""Numbers inside warnings and errors."""

from __future__ import annotations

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
