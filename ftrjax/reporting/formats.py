"""How figures are written, in the terminal and on the page alike. A missing one is a dash."""

import math
from numbers import Integral, Real
from typing import Any

from ftrjax.io.names import printable

MISSING = "-"
ROUND_OFF = 1e-9  # A smaller figure is what a solver leaves of an exact zero.


def number(value: float | None) -> str:
    """A figure to two decimals, with fewer when it is large and more when it is small."""
    if value is None or math.isnan(value):
        return MISSING
    size = abs(value)
    if size < ROUND_OFF:
        return "0"
    if size < 0.005 or size >= 1e9:
        return f"{value:.2g}"
    if size < 0.1:
        return f"{value:.3f}"
    if size < 1e4:
        return f"{value:,.2f}"
    return f"{value:,.0f}"


def whole(amount: float | None) -> str:
    """An amount to the nearest unit, such as "12,346"."""
    if amount is None or math.isnan(amount):
        return MISSING
    return f"{round(amount):,}"


def dollars(amount: float | None) -> str:
    """An amount to the nearest dollar, such as "$12,346" or "-$50"."""
    if amount is None or math.isnan(amount):
        return MISSING
    return f"-${whole(-amount)}" if round(amount) < 0 else f"${whole(amount)}"


def percent(share: float | None) -> str:
    """A share that reads 0% or 100% only when it is exactly that."""
    if share is None or math.isnan(share):
        return MISSING
    if 0 < share < 0.01:
        return "<1%"
    if 0.99 < share < 1:
        return ">99%"
    return f"{share:.0%}"


def cell(value: Any) -> str:
    """The text of a table's cell, for a value of any type."""
    if value is None:
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return number(float(value))
    return printable(value)
