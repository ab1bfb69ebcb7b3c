"""Have the engine read each long load shape from its text once, however often it is loaded.

A year of hours takes as long to parse as IEEE 123 does, and some models have one for every load.
The engine itself does the parsing, so the binary copy holds the very same numbers.
"""

import posixpath
import re
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import DSSException

_LEAST_BYTES = 4000
_TEXT_ARRAY = re.compile(rb"\(file=([\w.]+)((?: \w+=\w+)*)\)")
_MULTIPLIERS = re.compile(rb"\s[pq]?mult\s*=\s*$", re.IGNORECASE)


def reads_shapes(name: str, content: bytes) -> bool:
    """A file of data may be named as a script is."""
    return name.endswith(".dss") and b"(file=" in content


class BinaryShapes:
    """The copies lie beside their texts, in the folder that the engine has as its DataPath."""

    def __init__(self, dss: Any, folder: Path) -> None:
        self._dss, self._folder = dss, folder
        self._copies: dict[tuple[str, bytes], tuple[bytes, Path | None]] = {}
        """By file and options: the text, and its copy if it has one."""
        self._numbers = count(1)

    def script(self, name: str, files: Mapping[str, bytes]) -> bytes:
        """That script, reading copies. It needs the data on disk and an engine with no circuit,
        and may leave a circuit of its own there.
        """
        script = files[name]

        def reference(found: re.Match[bytes]) -> bytes:
            data = posixpath.join(posixpath.dirname(name), found[1].decode())
            before = script[max(found.start() - 20, 0) : found.start()]
            if len(files.get(data, b"")) < _LEAST_BYTES or not _MULTIPLIERS.search(before):
                return found[0]
            copy = self._copy(data, found[2], files[data])
            return f"(dblfile={copy.name})".encode() if copy else found[0]

        return _TEXT_ARRAY.sub(reference, script)

    def _copy(self, name: str, options: bytes, text: bytes) -> Path | None:
        known, copy = self._copies.get((name, options), (None, None))
        if known != text:
            copy = copy or (self._folder / name).with_name(f"shape{next(self._numbers)}.dbl")
            if values := self._parsed(name, options.decode(), text.count(b"\n") + 1):
                copy.write_bytes(values)
            self._copies[name, options] = text, copy if values else None
        return self._copies[name, options][1]

    def _parsed(self, name: str, options: str, lines: int) -> bytes:
        """Nothing if the engine refuses the text, perhaps at a line that the model never reads."""
        command = self._dss.Text.Command
        try:
            if not self._dss.Basic.NumCircuits():
                command("New Circuit.shapes")
                command("New Loadshape.parsed")
            command(f"Edit Loadshape.parsed npts={lines} mult=(file={name}{options})")
            self._dss.LoadShape.Name("parsed")
            return np.asarray(self._dss.LoadShape.PMult(), float).tobytes()
        except DSSException:
            return b""
