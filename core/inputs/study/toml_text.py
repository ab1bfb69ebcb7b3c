"""Parse TOML as people type it, and remember the line of each key."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from varplan.core.files.diagnostics import MAX_LISTED, Problems, quoted
from varplan.core.files.text import read_text

Key = tuple[str | int, ...]

RECORD_HEADER = "# Every setting of a varplan run. Paths start at this file's folder.\n"
UNSET = "unset"
"""TOML has no null. This word takes away a value that is there by default."""
_MAX_CHARACTERS = 20 * 2**20
_HEADER = re.compile(r"\s*(\[\[?)\s*([\w\-.\"' ]+?)\s*\]\]?\s*(#.*)?$")
_ASSIGNMENT = re.compile(r"\s*([\w\-.\"'][\w\-.\"' ]*?)\s*=\s*(.*)")
_PATH = re.compile(r'(\s*(?:case|catalog|profile|candidates|exclude)\s*=\s*")(.*?)("\s*(?:#.*)?)')
_MEANT_ESCAPE = r'\\[\\"]|\\u[0-9A-Fa-f]{4}|\\U[0-9A-Fa-f]{8}'
_PLAIN_STRING = re.compile(rf'[^"]*"(?:[^"\\]|{_MEANT_ESCAPE})*"\s*(?:#.*)?')
_WORD_PROCESSOR = str.maketrans("\xa0\u201c\u201d\u201e\u2018\u2019\u2212", ' """\'\'-')


@dataclass(frozen=True)
class TomlFile:
    path: Path
    values: dict[str, Any]
    lines: dict[Key, int]
    faults: list[tuple[int, str]]
    """The lines that are not TOML. `values` holds what the others say."""
    is_record: bool
    """varplan wrote it, so it states every setting, whether or not the user chose it."""

    def line(self, key: Key) -> int | None:
        """Of the key, or else of the nearest thing that holds it."""
        holders = (key[:length] for length in range(len(key), 0, -1))
        return next((self.lines[holder] for holder in holders if holder in self.lines), None)


def read_toml(path: Path) -> TomlFile:
    text, problems = read_text(path), Problems(path)
    if len(text) > _MAX_CHARACTERS:
        raise problems.fatal(None, "this is far too large for a study. Check the file's name.")
    lines = [_keep_backslashes(line) for line in text.split("\n")]
    faults: list[tuple[int, str]] = []
    while True:
        try:
            values = tomllib.loads("\n".join(lines))
            return TomlFile(path, values, _key_lines(lines), faults, text.startswith(RECORD_HEADER))
        except RecursionError:
            raise problems.fatal(None, "its brackets nest too deeply. Remove some.") from None
        except ValueError as error:
            reason, _, where = str(error).partition(" (at ")
        found = re.match(r"line (\d+)", where)
        number = int(found[1]) if found else _last_filled(lines)
        line = lines[number - 1]
        if line != line.translate(_WORD_PROCESSOR):
            lines[number - 1] = line.translate(_WORD_PROCESSOR)
            continue
        fault = f"{quoted(line.strip())} is not valid TOML. {_remedy(line, reason)}"
        # Past a broken table or list, every further message would be a consequence of this one.
        if not _is_whole_setting(line, reason) or len(faults) >= MAX_LISTED:
            raise problems.fatal(number, fault)
        problems.add(number, fault)
        faults.append((number, fault))
        lines[number - 1] = ""


def _keep_backslashes(line: str) -> str:
    r"""To TOML, "feeders\new.dss" holds a line break. No path means that."""
    path = _PATH.fullmatch(line)
    # A path with a quote in it is not one that was pasted from Windows.
    if not path or '"' in path[2] or _PLAIN_STRING.fullmatch(line):
        return line
    return path[1] + path[2].replace("\\", "\\\\") + path[3]


def _last_filled(lines: list[str]) -> int:
    return max((number for number, line in enumerate(lines, 1) if line.strip()), default=1)


def _is_whole_setting(line: str, reason: str) -> bool:
    closed = line.count("[") == line.count("]") and "nclosed" not in reason
    return closed and _ASSIGNMENT.match(line) is not None


def _remedy(line: str, reason: str) -> str:
    assignment = _ASSIGNMENT.match(line)
    value = assignment[2].split("#")[0].strip() if assignment else ""
    if "overwrite" in reason or "twice" in reason:
        return "It is given twice. Keep one."
    if "nclosed" in reason:
        return "A list or table is left open here or above. Add its comma or closing bracket."
    if value.lower() in ("true", "false", "yes", "no") and value not in ("true", "false"):
        return "Write true or false, in small letters."
    if re.fullmatch(r"[-+$€£]?[\d.,' ]+%?", value):
        return "Write a number like 1200 or 0.075, and a list like [150, 300]."
    if value and value[0] not in "\"'[{":
        return 'Put text in quotes, like mode = "fixed", and leave units off numbers.'
    return f'{reason}. Write a setting like max_banks = 3, mode = "fixed" or sizes = [150, 300].'


def _key_lines(lines: list[str]) -> dict[Key, int]:
    found: dict[Key, int] = {}
    table: Key = ()
    entries: dict[Key, int] = {}
    for number, line in enumerate(lines, start=1):
        if header := _HEADER.match(line):
            table = _key(header[2])
            found.setdefault(table, number)
            if header[1] == "[[":
                entries[table] = entries.get(table, -1) + 1
                table = (*table, entries[table])
                found[table] = number
        elif assignment := _ASSIGNMENT.match(line):
            found.setdefault((*table, *_key(assignment[1])), number)
    return found


def _key(text: str) -> Key:
    return tuple(part.strip(" \"'") for part in text.split("."))
