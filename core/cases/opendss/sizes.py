"""Refuse a model that is too large, before the time and memory go into reading or loading it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from varplan.core.cases.opendss.model_files import ModelFiles, ModelTooLargeError, place
from varplan.core.cases.opendss.parsed_script import Statement
from varplan.core.cases.opendss.rules import CONTINUATIONS
from varplan.core.cases.opendss.shapes import SHAPE_CLASSES
from varplan.core.cases.opendss.syntax import TOKEN, number, unquoted
from varplan.core.files.text import decode, read_bytes
from varplan.models import bounds
from varplan.models.errors import InputError

# The engine sets memory aside by these numbers, before it has seen any data.
_LARGEST_COUNTS = dict.fromkeys(("phases", "nphases", "nconds", "windings"), 100) | {
    "npts": 1_000_000,
    "numharm": 100_000,
    "numsteps": 10_000,
    "seasons": 10_000,
    "shots": 10_000,
    "nvariables": 10_000,
}
_USUAL_PHASES = 3
_PHASES = re.compile(r"[ \t,]n?ph(?:a|as|ase|ases)?[ \t]*=[ \t]*(\d{1,3})")
_TEMPLATE = re.compile(
    r"""[ \t,](linecode|geometry|spacing|xfmrcode|like)[ \t]*=[ \t"]*([^\s,"]+)"""
)
_ELEMENT = re.compile(r"""\w+[ \t]+(?:object=)?"?((\w+)\.[^\s,"]+)""")
_DISABLED = re.compile(r"[ \t,]en\w*[ \t]*=[ \t]*[^yt]")
_TEMPLATE_CLASSES = {"geometry": "linegeometry", "spacing": "linespacing"}
_INCLUDE = re.compile(
    r"\n[ \t]*+(?:/\*(?s:.*?)(?:\*/|\Z)|(?:red(?:irect)?|comp(?:ile)?)[ \t]++([^\r\n]++))",
    re.I | re.ASCII,
)
_DATA_FILE = re.compile(rf"file[ \t]*+=[ \t]*+({TOKEN})")


def check_count(statement: Statement, element_class: str, name: str, value: str) -> None:
    """`name` may be cut short."""
    for count, largest in _LARGEST_COUNTS.items():
        if len(name) < 2 or not count.startswith(name):
            continue
        if count == "npts" and element_class in SHAPE_CLASSES:
            largest = bounds.MAX_SHAPE_POINTS
        if not 0 <= (number(value) or 0) <= largest:
            raise ModelTooLargeError(
                f"{place(statement.origin)}: {count}={value} is outside the limit of 0 to"
                f" {largest:,}. Correct it."
            )
        return


class NodeCount:
    """The least number of nodes that a circuit can have, going by its New statements."""

    def __init__(self) -> None:
        self._nodes: dict[str, tuple[str, ...]] = {}
        self._total = 0
        self._phases: dict[str, int] = {}
        self._counted = 0

    def check(self, statements: Sequence[Statement]) -> None:
        """Count on from where the last call stopped, but for an element that may be continued."""
        start = self._counted
        for index in range(start + 1, len(statements)):
            if statements[index].command not in CONTINUATIONS:
                if statements[start].command == "new":
                    self._add(statements[start:index])
                self._counted = start = index
                if self._total > bounds.MAX_NODES:
                    raise ModelTooLargeError(
                        f"{place(statements[index].origin)}: by here the model has more nodes than"
                        f" the limit of {bounds.MAX_NODES:,}. Plan one feeder at a time, with"
                        " `varplan fleet`."
                    )

    def _add(self, element: Sequence[Statement]) -> None:
        buses = [bus.lower().split(".") for statement in element for bus in statement.buses]
        if buses and all(len(self._nodes.get(bus[0], ())) >= _USUAL_PHASES for bus in buses):
            return
        text = " ".join([statement.text.partition("!")[0] for statement in element]).lower()
        name = _ELEMENT.match(text)
        if not name or _DISABLED.search(text):
            return
        if stated := _PHASES.findall(text):
            phases = min(map(int, stated))
        elif template := _TEMPLATE.search(text):
            kind = name[2] if template[1] == "like" else template[1]
            phases = self._phases.get(f"{_TEMPLATE_CLASSES.get(kind, kind)}.{template[2]}", 1)
        else:  # a value without a name can be the number of phases, but not on a line
            all_named = not any(statement.edit for statement in element)
            phases = _USUAL_PHASES if all_named or name[2] == "line" else 1
        if not buses:
            self._phases[name[1]] = phases
        for label, *nodes in buses:
            known = self._nodes.get(label, ())
            self._nodes[label] = tuple({*known, *(nodes or "123456789")[:phases]} - {"0"})
            self._total += len(self._nodes[label]) - len(known)


class IncludeSizes:
    """Adds up a model's files by looking only for includes, which is many times faster.

    It misses a file that is named by a variable, for one. Reading then meets the same limits later.
    """

    def __init__(self, files: ModelFiles) -> None:
        self._files = files
        self._sizes: dict[Path, tuple[int, int]] = {}
        self._counted: set[Path] = set()
        self._distinct_bytes = self._distinct_lines = 0

    def check(self) -> None:
        self._expanded(self._files.entry, 0)

    def _expanded(self, path: Path, depth: int) -> tuple[int, int]:
        """The bytes and lines of a script, with its includes in line."""
        if path in self._sizes or depth > bounds.MAX_INCLUDE_DEPTH:
            return self._sizes.get(path, (0, 0))
        self._sizes[path] = (0, 0)
        size, lines, includes = self._scan(path)
        self._distinct_lines += lines
        self._files.check_size(path, self._distinct_bytes)
        for include in includes:
            more = self._expanded(include, depth + 1)
            size, lines = size + more[0], lines + more[1]
            check_repeats(self._files.label(path), lines - self._distinct_lines)
            self._files.check_size(include, size)
        self._sizes[path] = (size, lines)
        return size, lines

    def _scan(self, path: Path) -> tuple[int, int, list[Path]]:
        try:
            data = read_bytes(path)
        except InputError:
            return 0, 0, []
        text = "\n" + decode(data)
        names = [re.match(TOKEN, match) for match in _INCLUDE.findall(text) if match]
        includes = [found for name in names if name and (found := self._count(name[0], path))]
        self._files.check_size(path, self._distinct_bytes)
        for line in text.split("\n"):
            if "ile" in line and not line.lstrip().startswith(("!", "//")):
                for name in _DATA_FILE.findall(line.lower().partition("!")[0]):
                    self._count(name.rstrip(")]}"), path)
        return len(data), text.count("\n"), includes

    def _count(self, reference: str, script: Path) -> Path | None:
        with suppress(InputError, OSError, ValueError):
            path = self._files.as_written(unquoted(reference), script.parent)
            if path and path.is_file():
                if path not in self._counted:
                    self._counted.add(path)
                    # A file past its own limit is refused by name, when its turn comes.
                    size = path.stat().st_size
                    self._distinct_bytes += size if size <= bounds.MAX_FILE_BYTES else 0
                return path
        return None


def check_repeats(where: str, lines: int) -> None:
    if lines > bounds.MAX_REPEATED_LINES:
        raise ModelTooLargeError(
            f"{where}: files are included again and again, past the limit of"
            f" {bounds.MAX_REPEATED_LINES:,} repeated lines. Remove the repeated includes, or name"
            " the feeder's master file instead."
        )
