"""The scratch folder from which an engine reads its decks."""

import re
from pathlib import Path
from typing import Any

from varplan.core.engine.opendss.binary_shapes import BinaryShapes, reads_shapes
from varplan.models.case import MASTER
from varplan.models.solves import MODEL_FOLDER, RUN_SCRIPT, Deck

MASTER_SCRIPT = f"{MODEL_FOLDER}/{MASTER}"
HEAD_SCRIPT = f"{MODEL_FOLDER}/before_solve.dss"
"""If a deck has it, this is the first part of the master, and is run before RUN_SCRIPT."""
_OPENING_CLEAR = re.compile(rb"\AClear(?=\r?\n)")


class DeckFolder:
    """A file is written only if the last deck had another in its place."""

    def __init__(self, dss: Any, folder: Path) -> None:
        self._dss, self._folder = dss, folder
        self._written: dict[str, bytes] = {}
        self._shapes = BinaryShapes(dss, folder)

    def stage(self, deck: Deck) -> None:
        """Write its files, less the closing Solve, and leave the engine cleared to read them."""
        dss = self._dss
        dss.Text.Command("Clear")
        scripts = [name for name, content in deck.files.items() if reads_shapes(name, content)]
        scripts = [*dict.fromkeys([*scripts, RUN_SCRIPT])]
        for name in deck.files.keys() - scripts:
            self._write(name, deck.files[name])
        self._folder.mkdir(parents=True, exist_ok=True)
        dss._api_util.codec = "utf-8"  # for the folder's path, whatever the last deck was in
        dss.Basic.DataPath(str(self._folder))
        dss._api_util.codec = deck.encoding
        for name in scripts:
            script = self._shapes.script(name, deck.files)
            self._write(
                name, script.rstrip().rpartition(b"\n")[0] if name == RUN_SCRIPT else script
            )
        if dss.Basic.NumCircuits():
            dss.Text.Command("Clear")

    def _write(self, name: str, content: bytes) -> None:
        if self._written.pop(name, None) != content:
            path = self._folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            # The engine is clear already, and a second Clear takes as long as a small circuit.
            opens = name in (MASTER_SCRIPT, HEAD_SCRIPT)
            path.write_bytes(_OPENING_CLEAR.sub(b"!", content) if opens else content)
        self._written[name] = content
