"""Read a column of timestamps. The whole column says whether 01/02 is in January or February.

Days and times of day are parsed apart, since a year of rows has only a few hundred of each.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cache
from itertools import product
from typing import Literal

from dateutil import parser

from varplan.core.files.diagnostics import Problems, quoted
from varplan.core.inputs.tables.headers import words_of

DateOrder = Literal["day-first", "month-first", "year-first"]
DAY_S = 86_400

_FORMATS = {"day-first": "%d %m %y", "month-first": "%m %d %y", "year-first": "%y %m %d"}
_LANGUAGES = "de de_AT fr es pt it nl sv da nb fi pl cs sk hu ro el tr ru uk bg hr sl et lv lt ca"
_CLOCK = re.compile(
    r"(?ai)(?<![\d:])\d\d?(?:[:h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?|(?= ?[ap]\.?m\b))"
    r"(?: ?[ap]\.? ?m\b\.?)?(?: ?(?:z\b|utc|gmt|me[sz]z?|[a-z]{1,3}[sde]t\b))?"
    r"(?: ?[-+] ?\d\d?(?::?\d\d)?\b)?"
)
_DOTTED_CLOCK = re.compile(r"(?i)(?<= \d\d)\.(?=\d\d(\.\d\d([.,]\d+)?)?( ?[ap]m)?( [-+][\d:]+)?$)")
_PLAIN_CLOCK = re.compile(r"([01]\d|2[0-3]):([0-5]\d):([0-5]\d)(?:\.\d+)?")
_SUMMER_ZONE = re.compile(r".*DT|BST|[CEW]EST|MESZ")
_STATED_OFFSET = re.compile(r"(?i)(?:(?<![a-z])z|utc|gmt|[-+] ?[\d:]+)$")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T _]?(\d\d)(\d\d)?(\d\d)?(Z|[-+][\d:]+)?")
_PERIOD = re.compile(r"(?i)(.*\d[:.]\d\d.*?)(?:\s(?:to|bis|[-–])\s|/(?=\d{4}-))(.*\d[:.]\d\d.*)")
_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")
UNIX_TIME = re.compile(r"(1\d{9}|[6-9]\d{8})(?:\d{3}){0,3}(?:[.,]\d+)?")
"""In seconds, or in milli-, micro- or nanoseconds."""


@dataclass
class Stamps:
    """Each row's time on the local clock, in seconds from the calendar's day 0."""

    local_s: list[int]
    offsets_s: list[int] | None = None
    has_dates: bool = True
    utc_offsets_s: list[int] | None = None
    """Where every row states one. A zone's name does not."""


def split_stamp(text: str) -> tuple[str, str]:
    """The date and the time of day in a cell. Either may be empty. Of a period, its start."""
    if len(text) > 20 and (period := _PERIOD.fullmatch(text)):
        text = period[1]
    text = " ".join(text.split())
    text = text if ":" in text[:-6] else _DOTTED_CLOCK.sub(":", text)
    if clock := _CLOCK.search(text):
        return text[: clock.start()] + text[clock.end() :], clock[0]
    if compact := _COMPACT.fullmatch(text):
        day, hour, minute, second, zone = compact.groups()
        return day, f"{hour}:{minute or '00'}:{second or '00'}{zone or ''}"
    if _SERIAL.fullmatch(text):
        # A spreadsheet's serial is often saved with too few decimals to give the second.
        minutes = round(float(text.replace(",", ".")) * 1440)
        found = datetime(1899, 12, 30) + timedelta(minutes=minutes)
    elif unix := UNIX_TIME.fullmatch(text):
        found = datetime(1970, 1, 1) + timedelta(seconds=int(unix[1]))
    else:
        return text, ""
    return str(found.date()), str(found.time())


def read_clock(text: str) -> tuple[int, int] | None:
    """Seconds since midnight, up to 24:00, and the clock's offset from UTC in seconds."""
    if plain := _PLAIN_CLOCK.fullmatch(text):  # a compressed archive has thousands of these
        return int(plain[1]) * 3600 + int(plain[2]) * 60 + int(plain[3]), 0
    text = re.sub(r"^(\d+:\d\d)\.", r"\1:", text.upper())
    # dateutil reverses the sign of GMT+2, as POSIX does, and takes 'p. m.' for no word.
    text = re.sub(r"UTC|GMT|(?<=[AP])\.? ?(?=M)|(?<=[-+]) ", "", text)
    text, days = re.subn(r"^24(?=[:H]00)", "00", text)
    try:
        # Only the change of offset matters, so a zone's name need only say whether it is summer.
        found = parser.parse(
            text, tzinfos=lambda name, s: s or 3600 * bool(_SUMMER_ZONE.fullmatch(name or ""))
        )
    except (ValueError, OverflowError):
        return None
    offset = found.tzinfo and found.tzinfo.utcoffset(None)
    seconds = days * DAY_S + found.hour * 3600 + found.minute * 60 + found.second
    return seconds, int(offset.total_seconds()) if offset else 0


@cache
def _month_names() -> dict[str, set[int]]:
    """Some names mean two months: listopad is November in Prague, and October in Zagreb."""
    from babel.dates import get_month_names as names

    months = {"mrz": {3}}  # as Windows has it
    for language, width in product(["en", *_LANGUAGES.split()], ("wide", "abbreviated")):
        for form in (names(width, "format", language), names(width, "stand-alone", language)):  # type: ignore[arg-type]
            for month, name in form.items():
                months.setdefault(words_of(name)[-1], set()).add(month)
    return months


def _month(words: list[str]) -> int | None:
    """From the last word that names a month: an earlier 'mar.' is Tuesday in French."""
    if len(words) == 1 and (english := parser.parserinfo().month(words[0])):
        return english
    named = [_month_names()[word] for word in words if word in _month_names()]
    return min(named[-1]) if named and len(named[-1]) == 1 else None


def read_day(text: str, order: str) -> int | None:
    """The day's ordinal. `order` is used only where the text leaves it open."""
    numbers = re.findall(r"[0-9]+", text)
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    elif len(numbers) == 2:
        numbers.insert(1, str(_month(re.findall(r"[^\d ]+", " ".join(words_of(text))))))
        order = order.replace("month", "day")
    if len(numbers) != 3:
        return None
    form = _FORMATS["year-first" if len(numbers[0]) == 4 else order]
    for year in ("%y", "%Y"):
        with suppress(ValueError):
            found = datetime.strptime(" ".join(numbers), form.replace("%y", year))
            return found.toordinal() if 1800 < found.year < 2400 else None
    return None


def is_date(text: str) -> bool:
    return any(read_day(text, order) for order in _FORMATS)


def read_stamps(
    cells: Sequence[str],
    lines: Sequence[int],
    order: DateOrder | None,
    problems: Problems,
    warnings: list[str],
) -> Stamps:
    """Raises if a cell cannot be read."""
    days, clocks = zip(*map(split_stamp, cells), strict=True)
    clock_of = {text: read_clock(text) if text else (0, 0) for text in set(clocks)}
    has_dates = 2 * days.count("") < len(days)
    day_of: dict[str, int | None] = {"": 0}
    if has_dates:
        first_lines = dict(zip(reversed(days), reversed(lines), strict=True))
        day_of = _read_days(first_lines, order, problems, warnings)
    local_s = []
    for line, cell, day_text, time_text in zip(lines, cells, days, clocks, strict=True):
        day, clock = day_of.get(day_text), clock_of[time_text]
        if day is not None and clock and cell:
            local_s.append(day * DAY_S + clock[0])
        elif day is None and is_date(day_text):
            wanted = f"a {order} date" if order else "in the order of the other dates"
            problems.add(line, f"{quoted(cell)} is not {wanted}. Correct it, or set --date-order.")
        else:
            found = f"{quoted(cell)} is not a date and time" if cell else "the time is missing"
            problems.add(line, f"{found}. Write it like 2024-01-31 13:00.")
    if len(local_s) < len(cells):
        problems.raise_if_any()
    offset_of = {text: clock[1] for text, clock in clock_of.items() if text and clock}
    # More offsets than a zone has are the ends of intervals, as in 01:00-02:00.
    count, offsets_s = len(set(offset_of.values())), [offset_of.get(t, 0) for t in clocks]
    stated = offsets_s if count <= 3 and all(map(_STATED_OFFSET.search, clock_of)) else None
    return Stamps(local_s, offsets_s if 1 < count <= 3 else None, has_dates, stated)


def _read_days(
    lines: dict[str, int], order: DateOrder | None, problems: Problems, warnings: list[str]
) -> dict[str, int | None]:
    """The order that gives the most valid dates, and then leaves the fewest days out."""
    usual = "month-first" if "/" in next(iter(lines)) else "day-first"
    readings: dict[str, dict[str, int | None]] = {}
    for one in [order] if order else dict.fromkeys((usual, *_FORMATS)):
        if (days := {text: read_day(text, one) for text in lines}) not in readings.values():
            readings[one] = days
    fits = {one: _count_and_coverage(days) for one, days in readings.items()}
    best, *others = sorted(fits, key=fits.__getitem__, reverse=True)
    read, coverage = fits[best]
    rivals = [o for o in others if fits[o][0] == read and coverage <= max(fits[o][1], 0.5)]
    if rivals:
        differing = (text for text in lines if readings[best][text] != readings[rivals[0]][text])
        text = min(differing, key=lines.__getitem__)
        meanings = " or ".join(
            f"{date.fromordinal(day)} ({one})"
            for one in (best, *rivals)
            if (day := readings[one][text])
        )
        doubt = f"The date {quoted(text.strip())} is ambiguous: it could be {meanings}"
        if coverage < 1:
            raise problems.fatal(lines[text], f"{doubt}. Say which with --date-order.")
        # Both readings give the same steps, so only the label of the first day is at stake.
        warnings.append(f"{doubt}. It was read {best}; --date-order changes that.")
    return readings[best]


def _count_and_coverage(days: dict[str, int | None]) -> tuple[int, float]:
    """How many dates were read, and the share of their span that they cover."""
    found = [day for day in days.values() if day is not None]
    return len(found), len(set(found)) / (max(found) - min(found) + 1) if found else 0.0
