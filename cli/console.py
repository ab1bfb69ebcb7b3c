"""Results to standard output; progress, warnings and errors to standard error.

Nothing here reads markup, so a user's text stays text.
"""

import contextlib
import logging
import math
import os
import re
import sys
import time
from collections.abc import Collection, Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    ProgressColumn,
    SpinnerColumn,
    Task,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)
from rich.progress import Progress as Bar
from rich.table import Table
from rich.text import Text

from varplan.core.progress import Progress

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_UNBOUNDED_COLUMNS = 10_000
_SECONDS_BETWEEN_LINES = 30.0


def _text(text: str, style: str = "") -> Text:
    return Text(_CONTROL.sub("?", text), style=style)


def _print(console: Console, text: Text) -> None:
    # A terminal wraps between words. A log keeps each message on one line, for grep.
    console.print(text, soft_wrap=not console.is_terminal or _has_long_word(text, console.width))


def _has_long_word(text: Text, width: int) -> bool:
    return any(len(word) > width for word in text.plain.split())


def say(text: str = "", *, bold: bool = False) -> None:
    _print(Console(), _text(text, "bold" if bold else ""))


def tell(text: str, label: str = "", style: str = "") -> None:
    """To standard error. If that cannot be written, the work goes on in silence."""
    try:
        _print(Console(stderr=True), Text.assemble((label, style), _text(text)))
    except OSError:
        discard_output(2)


def discard_output(descriptor: int) -> None:
    """Python would try the failed write again as it exits, and then change the exit code."""
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        tell(warning, "Warning: ", "yellow")


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], *, left: Collection[int] = (0,)
) -> None:
    """At its full width, even past the terminal's: a cropped figure would be a wrong one.

    The columns in `left` hold words, and the others figures.
    """
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.show_header = any(headings)
    for column, heading in enumerate(headings):
        table.add_column(_text(heading), justify="left" if column in left else "right")
    for row in rows:
        table.add_row(*map(_text, row))
    Console(width=_UNBOUNDED_COLUMNS).print(table)


class _Log(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._started = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage(), f"[{time.monotonic() - self._started:6.1f} s] ", "dim")


@contextlib.contextmanager
def shown_log() -> Iterator[None]:
    """What is solved and why, with the seconds since the start."""
    log, handler = logging.getLogger("varplan"), _Log()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _time_left(seconds: float) -> str:
    if seconds < 90:
        return f"about {math.ceil(seconds):d} s left"
    minutes = round(seconds / 60)
    return f"about {minutes} min left" if minutes < 120 else f"about {seconds / 3600:.1f} h left"


class _TimeLeftColumn(ProgressColumn):
    max_refresh = 1.0

    def render(self, task: Task) -> Text:
        if not task.total or not 0 < task.completed < task.total or not task.elapsed:
            return Text()
        return Text(_time_left(task.elapsed * (task.total / task.completed - 1)))


class _Lines(Progress):
    """For a log: a line for each stage, and now and then another while a long one lasts."""

    def __init__(self) -> None:
        self._stage, self._total = "", 0
        self._started = self._told = time.monotonic()

    def stage(self, name: str, total: int | None = None) -> None:
        if name != self._stage:
            tell(f"{name}...")
        self._stage, self._total = name, total or 0
        self._started = self._told = time.monotonic()

    def update(self, done: int) -> None:
        now = time.monotonic()
        if 0 < done < self._total and now - self._told >= _SECONDS_BETWEEN_LINES:
            self._told = now
            left = _time_left((now - self._started) * (self._total / done - 1))
            tell(f"{self._stage}: {done / self._total:.0%}, {left}")

    def expect(self, total: int) -> None:
        self._total = total

    def note(self, text: str) -> None:
        tell(text)


class _Bar(Progress):
    def __init__(self, bar: Bar) -> None:
        self._bar = bar
        self._task = bar.add_task("Reading the case", total=None)

    def stage(self, name: str, total: int | None = None) -> None:
        self._bar.remove_task(self._task)
        self._task = self._bar.add_task(_CONTROL.sub("?", name), total=total)

    def update(self, done: int) -> None:
        self._bar.update(self._task, completed=done)

    def expect(self, total: int) -> None:
        self._bar.update(self._task, total=total)

    def note(self, text: str) -> None:
        self._bar.console.print(_text(text))


@contextlib.contextmanager
def shown_progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield _Lines()
        return
    columns = (
        SpinnerColumn("line"),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        _TimeLeftColumn(),
    )
    console = Console(stderr=True)
    with Bar(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        yield _Bar(bar)
