"""Numbers as text, with no more digits than their precision justifies."""

import math

ABSENT = "–"
_MOST_DECIMALS = 7
_FLOAT_DIGITS = 15


def number(value: float, error: float) -> str:
    """The value, rounded at the second significant digit of its error."""
    if not math.isfinite(value):
        return ABSENT if math.isnan(value) else str(value)
    if not 0 < error < math.inf:
        return f"{value:,.6g}"
    size = _exponent(max(abs(value), error))
    last = max(_exponent(error) - 1, size - _FLOAT_DIGITS + 1)
    rounded = round(value, -last) + 0.0  # adding 0 drops the sign of -0.0
    if size < _FLOAT_DIGITS and (-last <= _MOST_DECIMALS or size >= -3):
        return f"{rounded:,.{max(-last, 0)}f}"
    return f"{rounded:.{max(_exponent(abs(rounded)) - last, 0)}e}" if rounded else "0"


def rough(value: float) -> str:
    """To two significant digits."""
    return number(value, abs(value))


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else number(value, min(value, 0.5))


def p_clause(value: float) -> str:
    return f"p = {p_value(value)}".replace("= <", "< ")


def percent(share: float) -> str:
    """Only an exact 0 shows as 0%, and only an exact 1 as 100%."""
    if 0 < share < 1e-4:
        return "<0.01%"
    if 0.995 <= share < 1 - 1e-9:
        return ">99%"
    return f"{rough(100 * share)}%" if share < 0.1 else f"{share:,.0%}"


def _exponent(value: float) -> int:
    """The power of ten of the value after rounding to two digits, so that 0.0999 counts as 0.10."""
    return int(f"{value:.1e}".partition("e")[2])
