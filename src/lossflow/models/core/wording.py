"""Numbers inside warnings and errors."""

from __future__ import annotations


def about(amount: float) -> str:
    return f"{amount:,.0f}" if 1000 <= abs(amount) < 1e18 else f"{amount:.4g}"


def level(value: float) -> str:
    return f"{value * 100:.7g}%"
