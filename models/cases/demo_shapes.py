"""The demo feeder's shapes: invented, and in whole numbers, so every platform gives the same."""

from typing import NamedTuple

_DAYS_IN_YEAR = 365


class Shape(NamedTuple):
    """Every figure is in percent."""

    hours: tuple[int, ...]
    """A working day at the height of the season, from the hour that ends at 01:00."""
    weekend_hours: tuple[int, ...]
    months: tuple[int, ...]
    """On the first of each month."""
    weather: tuple[int, ...]
    """A cycle of days. Its length is prime, so that it drifts through the week."""

    def daily(self) -> list[str]:
        return [f"{percent / 100:g}" for percent in self.hours]

    def yearly(self) -> list[str]:
        """8760 multipliers, from a Monday, the first of January."""
        words = [f"{per_mille / 1000:g}" for per_mille in range(1001)]
        multipliers = []
        for day in range(_DAYS_IN_YEAR):
            month, part = divmod(12 * day, _DAYS_IN_YEAR)
            rise = self.months[(month + 1) % 12] - self.months[month]
            season = self.months[month] + rise * part // _DAYS_IN_YEAR
            scale = season * self.weather[day % len(self.weather)]
            hours = self.hours if day % 7 < 5 else self.weekend_hours
            multipliers += [words[scale * percent // 1000] for percent in hours]
        return multipliers


def _percents(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.split()))


_WARMTH = _percents("100 97 93 95 99 96 91 94 98 100 95")
_SUN = _percents("0 0 0 0 0 3 14 34 56 76 91 100 100 92 78 58 36 15 3 0 0 0 0 0")

SHAPES = {
    "homes": Shape(
        _percents("42 38 36 35 36 42 54 62 60 58 60 64 68 72 78 86 94 100 100 96 88 76 62 50"),
        _percents("44 40 37 36 36 38 44 54 64 70 73 76 78 80 83 88 94 98 98 94 87 77 64 52"),
        _percents("82 80 73 67 70 85 100 100 90 74 72 79"),
        _WARMTH,
    ),
    "shops": Shape(
        _percents("30 29 28 28 29 33 44 64 84 93 97 100 100 100 99 97 93 84 70 58 47 39 34 31"),
        _percents("30 29 28 28 28 30 33 40 52 63 69 72 72 71 69 65 58 49 42 38 35 33 31 30"),
        _percents("80 80 78 78 83 93 100 100 95 84 80 82"),
        _WARMTH,
    ),
    "one_shift": Shape(
        _percents("4 4 4 4 4 4 4 82 98 100 100 96 84 97 100 98 86 4 4 4 4 4 4 4"),
        (4,) * 24,
        _percents("94 96 98 100 100 100 100 100 100 100 98 95"),
        _percents("100 98 95 100 97"),
    ),
    "sun": Shape(
        _SUN,
        _SUN,
        _percents("48 58 73 87 96 100 100 96 86 71 56 47"),
        _percents("100 94 62 35 78 100 97 88 45 70 100 92 83"),
    ),
}
