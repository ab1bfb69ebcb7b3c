"""Read a column of timestamps. The whole column says whether 01/02 is in January or February."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal

from varplan.core.files.diagnostics import Problems, quoted
from varplan.core.inputs.tables.headers import words_of

DateOrder = Literal["day-first", "month-first"]
DAY_S = 86_400

_CLOCK = re.compile(
    r"(?<![\d:])(\d\d?)(?:(?:[:h]|(?<=\s\d\d)\.(?=\d\d(?:\.\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
    r"(?: [-+]\d\d:\d\d)?$))(\d\d)(?:[:.](\d\d)(?:[.,]\d+)?)?"
    r"|(?=\s?[ap]\.?m\b))\s?(?:([ap])\.?\s?m\b\.?)?\s?(z\b|utc|gmt|me[sz]z?|[a-z]{1,3}[sde]t\b)?"
    r"\s?(?:([-+])\s?(\d\d?)(?::?(\d\d))?\b)?",
    re.IGNORECASE | re.ASCII,
)
_SUMMER_ZONE = re.compile(r"(?i).*dt|bst|[cew]est|mesz")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T _]?(\d\d)(\d\d)?(\d\d)?(Z|[-+][\d:]+)?")
_PERIOD = re.compile(r"(?i)(.*\d[:.]\d\d.*?)(?:\s(?:to|bis|[-–])\s|/(?=\d{4}-))(.*\d[:.]\d\d.*)")
_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")
_UNIX = re.compile(r"(1\d{9})(?:\d{3}|\.\d+)?")
_EXCEL_DAY_0 = date(1899, 12, 30).toordinal()
_UNIX_DAY_0 = date(1970, 1, 1).toordinal()
# How the months begin in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = (
    *("jan|ene|gen", "fe[bv]", "mar|mrz|mrt|maa", "a[pbv]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ago|aou", "se[pt]", "o[ck]t|out|ott", "nov", "d[ei][cz]"),
)

Clock = tuple[int, int]
"""Seconds since midnight, and the clock's offset from UTC in seconds."""


@dataclass
class Stamps:
    """Each row's time on the local clock, in seconds from the calendar's day 0."""

    local_s: list[int]
    offsets_s: list[int] | None = None
    has_dates: bool = True


def split_stamp(text: str) -> tuple[str, str]:
    """The date and the time of day in a cell. Either may be empty. Of a period, its start."""
    if len(text) > 20 and (period := _PERIOD.fullmatch(text)):
        text = period[1]
    if clock := _CLOCK.search(text):
        time_of_day = clock[0].replace(".", ":", 2) if clock[0][2:3] == "." else clock[0]
        return text[: clock.start()] + text[clock.end() :], time_of_day
    if compact := _COMPACT.fullmatch(text):
        day, hour, minute, second, zone = compact.groups()
        return day, f"{hour}:{minute or '00'}:{second or '00'}{zone or ''}"
    if _SERIAL.fullmatch(text):
        # A serial is often saved with too few decimals to give the second.
        seconds = round(float(text.replace(",", ".")) * 1440) * 60 + _EXCEL_DAY_0 * DAY_S
    elif unix := _UNIX.fullmatch(text):
        seconds = int(unix[1]) + _UNIX_DAY_0 * DAY_S
    else:
        return text, ""
    return date.fromordinal(seconds // DAY_S).isoformat(), clock_text(seconds % DAY_S)


def clock_text(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def read_clock(text: str) -> Clock | None:
    match = _CLOCK.fullmatch(text)
    if match is None:
        return None
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    if match[4] and hour <= 12:
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    seconds = hour * 3600 + minute * 60 + second
    if minute > 59 or second > 60 or seconds > DAY_S:
        return None
    if match[6]:
        return seconds, int(f"{match[6]}1") * (int(match[7]) * 3600 + int(match[8] or 0) * 60)
    # Only the change of offset matters, so a zone's name need only say whether it is summer.
    return seconds, 3600 * bool(_SUMMER_ZONE.fullmatch(match[5] or ""))


def read_day(text: str, order: str) -> int | None:
    """The day's ordinal. `order` is used only where the text leaves it open."""
    parts = re.findall(r"[0-9]+|[a-z]+", " ".join(words_of(text)))
    numbers = [part for part in parts if part.isdigit()]
    named = [m for p in parts for m, start in enumerate(_MONTHS, start=1) if re.match(start, p)]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(numbers) == 2 and named:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        month = str(named[-1])
    elif len(numbers) != 3:
        return None
    elif len(numbers[0]) == 4 or order == "year-first":
        year, month, day = numbers
    elif order == "day-first":
        day, month, year = numbers
    else:
        month, day, year = numbers
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    try:
        found = date(century + int(year), int(month), int(day))
    except ValueError:
        return None
    return found.toordinal() if 1800 < found.year < 2400 else None


def is_date(text: str) -> bool:
    return any(read_day(text, order) for order in ("day-first", "month-first"))


def read_stamps(
    cells: Sequence[str],
    lines: Sequence[int],
    order: DateOrder | None,
    problems: Problems,
    warnings: list[str],
) -> Stamps:
    """Raises if a cell cannot be read. Times of day with no dates run on from day to day."""
    days, clocks = zip(*map(split_stamp, cells), strict=True)
    clock_of = {text: read_clock(text) if text else (0, 0) for text in set(clocks)}
    has_dates = 2 * days.count("") < len(days)
    day_of: dict[str, int | None] = {"": 0}
    if has_dates:
        first_lines = dict(zip(reversed(days), reversed(lines), strict=True))
        day_of = _settle_days(first_lines, order, problems, warnings)
    local_s = []
    for line, cell, day_text, time_text in zip(lines, cells, days, clocks, strict=True):
        day, clock = day_of.get(day_text), clock_of[time_text]
        if day is None or clock is None or not cell:
            problems.add(line, _unreadable(cell, day is None and is_date(day_text), order))
        else:
            local_s.append(day * DAY_S + clock[0])
    if len(local_s) < len(cells):
        problems.raise_if_any()
    offset_of = {text: clock[1] for text, clock in clock_of.items() if text and clock}
    # More offsets than a zone has are the ends of intervals, as in 01:00-02:00.
    if not 1 < len(set(offset_of.values())) <= 3:
        return Stamps(local_s, None, has_dates)
    return Stamps(local_s, [offset_of.get(text, 0) for text in clocks], has_dates)


def _unreadable(cell: str, fits_other_order: bool, order: DateOrder | None) -> str:
    if fits_other_order and order:
        return f"{quoted(cell)} is not a {order} date. Correct it, or change --date-order."
    if fits_other_order:
        return f"{quoted(cell)} has day and month in another order than the other rows. Swap them."
    found = f"{quoted(cell)} is not a date and time" if cell else "the time is missing"
    return f"{found}. Write it like 2024-01-31 13:00."


def _settle_days(
    lines: dict[str, int], order: DateOrder | None, problems: Problems, warnings: list[str]
) -> dict[str, int | None]:
    def read_all(order: str) -> dict[str, int | None]:
        return {text: read_day(text, order) for text in lines}

    if order:
        return read_all(order)
    day_first, month_first = read_all("day-first"), read_all("month-first")
    if day_first == month_first:
        return day_first
    readings = [day_first, month_first]
    if not any(re.search(r"\d{4}", text) for text in lines):
        year_first = read_all("year-first")
        if _fit(year_first) > max(map(_fit, readings)):
            return year_first
    best, other = sorted(readings, key=_fit, reverse=True)
    (read, coverage), (other_read, other_coverage) = _fit(best), _fit(other)
    if read > other_read or coverage > max(other_coverage, 0.5):
        return best
    text = min((t for t in lines if day_first[t] != month_first[t]), key=lines.__getitem__)
    doubt = f"The date {quoted(text.strip())} could be day-first or month-first"
    if coverage < 1:
        raise problems.fatal(
            lines[text], f"{doubt}. Give --date-order day-first or --date-order month-first."
        )
    # Both readings give the same steps, so only the label of the first day is at stake.
    chosen = "month-first" if "/" in text else "day-first"
    warnings.append(f"{doubt}. It was read {chosen}; --date-order changes that.")
    return month_first if chosen == "month-first" else day_first


def _fit(days: dict[str, int | None]) -> tuple[int, float]:
    """How many dates were read, and the share of their span that they cover."""
    found = [day for day in days.values() if day is not None]
    return len(found), len(set(found)) / (max(found) - min(found) + 1) if found else 0.0
