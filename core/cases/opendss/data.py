"""Take along the data files that a model reads: load shapes, curves and coordinates."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from varplan.core.cases.opendss.model_files import ModelFiles
from varplan.core.cases.opendss.syntax import TOKEN

Kind = Literal["text", "binary", "coordinates"]

_NUMBER = r"""["']?[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?["']?"""
_GAP = r"(?:[ \t]*+,[ \t]*+|[ \t]++)"
_COORDINATE_ROW = re.compile(rf"{TOKEN}{_GAP}{_NUMBER}{_GAP}{_NUMBER}(?:$|[ \t,!]|//)")
_DECIMAL_COMMAS = re.compile(r"\s*+(?:[01](?:,\d++)?+(?:\s++|$))++")


@dataclass(frozen=True, eq=False)
class DataFile:
    name: str
    label: str
    """The user's own file, for messages."""
    content: str | bytes
    """Text is encoded last, when the encoding of the whole case is known."""
    warning: str = ""


class DataFiles:
    """Reads each file once, and gives it a name that is safe on any system and in any script."""

    def __init__(self, files: ModelFiles) -> None:
        self._files = files
        self._known: dict[tuple[Path, Kind], DataFile] = {}

    def take(self, path: Path, kind: Kind) -> DataFile:
        if (path, kind) not in self._known:
            plain = unicodedata.normalize("NFKD", path.name).encode("ascii", "ignore").decode()
            plain = re.sub(r"[^a-z0-9.]+", "_", plain.lower())[-60:].strip("._")
            name = f"{self._files.prefix}data{len(self._known) + 1}_{plain}"
            content: str | bytes
            label, warning = self._files.label(path), ""
            if kind == "binary":
                content = self._files.read(path)
            else:
                prepare = _coordinates if kind == "coordinates" else _numbers
                content, warning = prepare(self._files.read_text(path)[0], label)
            self._known[path, kind] = DataFile(name, label, content, warning)
        return self._known[path, kind]


def _numbers(text: str, label: str) -> tuple[str, str]:
    """The text as it is, and any warning."""
    if "," not in text or not _DECIMAL_COMMAS.fullmatch(text):
        return text, ""
    return text, (
        f"{label} seems to have decimal commas, and OpenDSS reads 0,85 as two columns, 0 and 85."
        " If they are decimals, save the file with decimal points."
    )


def _coordinates(text: str, label: str) -> tuple[str, str]:
    """The rows that the engine can read, and any warning. One bad number would abort the load."""
    rows: list[str] = []
    unreadable: list[int] = []
    for number, row in enumerate(text.split("\n"), 1):
        row = row.strip()
        if not _COORDINATE_ROW.match(row) and ";" in row:
            row = row.replace(",", ".").replace(";", ",")
        if _COORDINATE_ROW.match(row):
            rows.append(row + "\n")
        elif row.strip(", \t") and not row.startswith(("!", "//")):
            is_heading = not rows and not unreadable and number <= 3
            if not is_heading:
                unreadable.append(number)
    if not unreadable:
        return "".join(rows), ""
    return "".join(rows), (
        f"{label}, line {unreadable[0]}: not a bus and two coordinates. Rows like it are left"
        f" off the map ({len(unreadable)} in all)."
    )
