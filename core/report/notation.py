"""Numbers, money and counts as a page shows them."""

import math

MISSING = "–"


def number(value: float | None, decimals: int | None = None, signed: bool = False) -> str:
    """By default with three significant digits, or all the whole ones."""
    if value is None or not math.isfinite(value):
        return MISSING
    if decimals is None:
        decimals = decimals_for(value)
    digits = f"{abs(value):,.{decimals}f}"
    if not digits.strip("0.,"):
        return digits
    return ("−" if value < 0 else "+" if signed else "") + digits


def decimals_for(value: float, digits: int = 3) -> int:
    return min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), 4) if value else 0


def exact(value: float | None) -> str:
    """A setting or a rating, with every digit that it has."""
    return MISSING if value is None else f"{value + 0.0:,.10g}".replace("-", "−", value < 0)


def money(value: float | None, currency: str, signed: bool = False) -> str:
    """A symbol goes before the amount, and a word after it."""
    if value is None or not math.isfinite(value):
        return MISSING
    amount = number(value, 2 if 0.005 <= abs(value) < 10 else 0, signed)
    if len(currency) > 3 or currency[-1:].isalnum():
        return f"{amount}\N{NO-BREAK SPACE}{currency}"
    digits = amount.lstrip("+−")
    return amount.removesuffix(digits) + currency + digits


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def shortened(text: str, most: int) -> str:
    """Cut in the middle, since long bus names tend to differ at their ends."""
    if len(text) <= most:
        return text
    return f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"
