"""One OpenDSS context: load a deck into it, and solve."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
from opendssdirect import DSSException
from opendssdirect import dss as prime

from varplan.models.case import MASTER
from varplan.models.circuit import Complexes
from varplan.models.errors import BaseCaseError, InputError
from varplan.models.solves import RUN_SCRIPT, Deck

SolveStatus = Literal["settled", "hunting", "diverged"]

_TOO_MANY_CONTROL_ITERATIONS = 485
_PLACE = re.compile(r'\[file: "(.*?)", line: (\d+)\]')


def each(collection: Any) -> Iterator[None]:
    """Make each enabled element of a class the active one in turn."""
    more = collection.First()
    while more:
        yield
        more = collection.Next()


def quoted(name: str) -> str:
    return f"'{name}'" if '"' in name else f'"{name}"'


class Session:
    def __init__(self, folder: Path) -> None:
        prime.Basic.AllowChangeDir(False)
        self.dss: Any = prime.NewContext()
        self.dss.Basic.AllowEditor(False)
        self.dss.Basic.AllowForms(False)
        self._folder = folder
        self._deck: Deck | None = None
        self.last_error = ""

    def load(self, deck: Deck) -> None:
        """Run the deck up to, but not including, its closing Solve."""
        dss = self.dss
        dss.Text.Command("Clear")
        dss.Text.Command("Set DefaultBaseFrequency=60")  # it survives Clear
        if deck is not self._deck:
            self._write(deck)
        dss.Basic.DataPath(str(self._folder))
        dss._api_util.codec = deck.encoding
        try:
            dss.Text.Command(f"Redirect {RUN_SCRIPT}")
        except DSSException as error:
            raise _load_error(error, deck) from None
        if dss.Circuit.NumCktElements() == 0:
            raise InputError("The model defines no circuit. Name the feeder's master file.")
        # Meters and monitors change no solution, and sampling them can double a year's time.
        for name in [*dss.Meters.AllNames()]:
            self.disable(f"EnergyMeter.{name}")
        for name in [*dss.Monitors.AllNames()]:
            self.disable(f"Monitor.{name}")

    def _write(self, deck: Deck) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        for name, content in deck.files.items():
            path = self._folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(
                content.rstrip().rpartition(b"\n")[0] if name == RUN_SCRIPT else content
            )
        self._deck = deck

    def disable(self, element: str) -> None:
        if self.dss.Circuit.SetActiveElement(element) >= 0:
            self.dss.CktElement.Enabled(False)

    def solve(self, *, advance: bool = False) -> SolveStatus:
        """Solve with controls. `advance` first moves the clock on by a step."""
        solution = self.dss.Solution
        self.last_error = ""
        try:
            solution.Solve() if advance else solution.SolveSnap()
        except DSSException as error:
            self.dss.Text.Command("Get mode")  # until a text command runs, every solve is refused
            if error.args[0] == _TOO_MANY_CONTROL_ITERATIONS and solution.Converged():
                return "hunting"
            self.last_error = str(error.args[1]).strip()
            return "diverged"
        return "settled" if self.converged() else "diverged"

    def converged(self) -> bool:
        # The engine's test passes on NaN, because no comparison with it is true.
        return bool(self.dss.Solution.Converged() and np.isfinite(self.volts().sum()))

    def volts(self) -> Complexes:
        """The engine's own voltage vector, ground first. It is valid until the next solve."""
        size = 16 * (self.dss.Circuit.NumNodes() + 1)
        return np.frombuffer(self.dss.dss_ffi.buffer(self.dss.YMatrix.VVector(), size), complex)

    def loss_kw(self) -> float:
        return float(self.dss.Circuit.Losses()[0]) / 1e3

    def source_kva(self) -> complex:
        kw, kvar = self.dss.Circuit.TotalPower()
        return complex(-kw, -kvar)

    def primitive(self) -> Complexes:
        """The active element's admittance matrix, flat and row by row."""
        flat = np.asarray(self.dss.CktElement.YPrim()).view(complex)
        size = round(len(flat) ** 0.5)
        return flat.reshape(size, size).T.ravel()


def _load_error(error: Exception, deck: Deck) -> Exception:
    """The engine's complaint, at the user's own file and line."""
    number, text = error.args
    place = "The model"
    if (found := _PLACE.search(text)) and found[1].replace("\\", "/").endswith(MASTER):
        line = int(found[2])
        if line <= len(deck.origins):
            place = "{}, line {}".format(*deck.origins[line - 1])
    cause = " ".join(_PLACE.sub("", text).split())
    if number == _TOO_MANY_CONTROL_ITERATIONS:
        return BaseCaseError(
            f"{place}: the base case does not solve, because its controls do not settle. Raise"
            " maxcontroliter before that Solve, or widen the band of the control that hunts."
        )
    return InputError(f"{place}: OpenDSS refuses it: {cause} Correct the model and run again.")
