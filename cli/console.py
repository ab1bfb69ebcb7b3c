"""Results to standard output; progress, warnings and errors to standard error.

Nothing here reads markup, so a user's text stays text.
"""

import contextlib
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    SpinnerColumn,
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
    """To standard error."""
    _print(Console(stderr=True), Text.assemble((label, style), _text(text)))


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


class _Lines(Progress):
    """For a log: a line for each stage."""

    def __init__(self) -> None:
        self._stage = ""

    def stage(self, name: str, total: int | None = None) -> None:
        if name != self._stage:
            tell(f"{name}...")
        self._stage = name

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
    )
    console = Console(stderr=True)
    with Bar(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        yield _Bar(bar)
