"""Numbers, money and counts as a page shows them."""

import math
from collections.abc import Sequence

from varplan.models.existing_bank import phase_letter
from varplan.models.money import in_money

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


def before_after(before: float | None, after: float | None, decimals: int) -> str:
    return f"{number(before, decimals)} → {number(after, decimals)}"


def decimals_for(value: float, digits: int = 3) -> int:
    return min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), 4) if value else 0


def exact(value: float | None) -> str:
    """A setting or a rating, with every digit that it has."""
    return MISSING if value is None else f"{value + 0.0:,.10g}".replace("-", "−", value < 0)


def money(value: float | None, currency: str, signed: bool = False) -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    text = in_money(value, currency, signed, "\N{NO-BREAK SPACE}")
    return f"−{text[1:]}" if value < 0 and text.startswith("-") else text


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def years(span: float | None) -> str:
    if span is None:
        return MISSING
    return f"{number(span, 1)} years" if span >= 0.1 else "under 0.1 years"


def hours(span_h: float | None) -> str:
    return MISSING if span_h is None else f"{exact(round(span_h, 0 if span_h > 100 else 2))} h"


def percent_change(before: float, after: float, signed: bool = True) -> str:
    if before <= 0:
        return ""
    percent = 100 * (after / before - 1)
    decimals = min(max(decimals_for(percent, 2), 1), 3)
    return f"{number(percent if signed else abs(percent), decimals, signed)}%"


def shared_decimals(before: float, after: float) -> int:
    """Enough to show the change between two figures."""
    return min(max(decimals_for(before), decimals_for(round(after - before, 6), 2)), 3)


def shortened(text: str, most: int) -> str:
    """Cut in the middle, since long bus names tend to differ at their ends."""
    if len(text) <= most:
        return text
    return f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"


def phase_names(nodes: Sequence[int]) -> str:
    return f"phase{'s' * (len(nodes) > 1)} {listed([*map(phase_letter, nodes)])}"
