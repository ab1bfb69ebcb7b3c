"""One OpenDSS context: load a deck into it, and solve."""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np
from opendssdirect import DSSException
from opendssdirect import dss as prime

from varplan.core.engine.opendss.deck_folder import DeckFolder
from varplan.core.engine.requests import Precision
from varplan.models.case import MASTER, RefusedLineError
from varplan.models.circuit import Complexes
from varplan.models.errors import BaseCaseError, InputError
from varplan.models.solves import RUN_SCRIPT, Deck

SolveStatus = Literal["settled", "hunting", "diverged"]

_TOO_MANY_CONTROL_ITERATIONS = 485
MODEL_PV_BUS = 3
WHOLE_MATRIX = 2
_REUSE_FACTORS = 3
_CONTROL_CLASSES = (
    *("CapControl", "RegControl", "Relay", "Recloser", "Fuse", "SwtControl", "InvControl"),
    *("ExpControl", "StorageController", "GenDispatcher", "UPFCControl", "ESPVLControl"),
)
_PLACE = re.compile(r'\[file: "(.*?)", line: (\d+)\]')


def each(collection: Any) -> Iterator[None]:
    """Make each enabled element of a class the active one in turn."""
    more = collection.First()
    while more:
        yield
        more = collection.Next()


def quoted(name: str) -> str:
    return f"'{name}'" if '"' in name else f'"{name}"'


def given_properties(dss: Any) -> list[str]:
    """Those that the model sets on the active element, in lower case and in the order set."""
    return [key.lower() for key in json.loads(dss.Element.ToJSON())]


class Session:
    """An OpenDSS context with a scratch folder, in which it keeps the files of its deck."""

    def __init__(self, folder: Path) -> None:
        prime.Basic.AllowChangeDir(False)
        self.dss: Any = prime.NewContext()
        self.dss.Basic.AllowEditor(False)
        self.dss.Basic.AllowForms(False)
        self._folder = DeckFolder(self.dss, folder)
        self._current_sources = False
        self.last_error = ""
        self.energy_meters: tuple[tuple[str, int], ...] = ()
        """See `Circuit.energy_meters`. Once a deck is loaded, none of them is enabled."""

    def load(self, deck: Deck, first: Callable[[], None] = lambda: None) -> None:
        """Run the deck up to, but not including, its closing Solve. `first` is run before it."""
        dss = self.dss
        self._folder.stage(deck)
        dss.Text.Command("Set DefaultBaseFrequency=60")  # it survives Clear
        try:
            first()
            dss.Text.Command(f"Redirect {RUN_SCRIPT}")
        except DSSException as error:
            raise _load_error(error, deck) from None
        if dss.Circuit.NumCktElements() == 0:
            raise InputError("The model defines no circuit. Name the feeder's master file.")
        # Harmonic mode writes a file that is named after the circuit, and that name may be a path.
        dss.Text.Command("Set casename=circuit")
        self._current_sources = bool(dss.Isource.Count())
        meter = dss.Meters
        self.energy_meters = tuple(
            (meter.MeteredElement(), meter.MeteredTerminal()) for _ in each(meter)
        )
        # Meters and monitors change no solution, and sampling them can double a year's time.
        self.enable([f"EnergyMeter.{name}" for name in dss.Meters.AllNames()], False)
        self.enable([f"Monitor.{name}" for name in dss.Monitors.AllNames()], False)
        dss.Text.Command("Set sampleenergymeters=no")  # the system's own meter cannot be disabled

    def enable(self, elements: Sequence[str], enabled: bool) -> None:
        """Unlike an Edit, this does not make a control move its switch."""
        for element in elements:
            if self.dss.Circuit.SetActiveElement(element) >= 0:
                self.dss.CktElement.Enabled(enabled)

    @contextmanager
    def paused(self, controls: Sequence[str]) -> Iterator[None]:
        self.enable(controls, False)
        try:
            yield
        finally:
            self.enable(controls, True)

    def enabled(self, classes: Sequence[str]) -> list[str]:
        """The enabled elements of the classes, by their full names."""
        dss, found = self.dss, []
        for name in classes:
            dss.Circuit.SetActiveClass(name)
            for element in [*dss.ActiveClass.AllNames()] if dss.ActiveClass.Count() else ():
                dss.Circuit.SetActiveElement(f"{name}.{element}")
                if dss.CktElement.Enabled():
                    found.append(dss.CktElement.Name())
        return found

    def controls(self) -> list[str]:
        return self.enabled(_CONTROL_CLASSES)

    def set_mode(self, mode: str) -> None:
        """Change the solution mode, and leave every switch and bank as it stands."""
        with self.paused(self.controls()):
            self.dss.Text.Command(f"Set mode={mode}")

    def set_clock(self, hour: float) -> None:
        """In round seconds, as the engine counts. At 599.9999 s a time switch acts late."""
        hours, seconds = divmod(round(hour * 3600, 3), 3600)
        self.dss.Solution.Hour(int(hours))
        self.dss.Solution.Seconds(seconds)

    def update_in_place(self, wanted: bool) -> None:
        """Whether a tap or a bank that moves updates the factorised admittance matrix.

        That saves about 40% on a regulated feeder. The last digits then depend on earlier moves.
        """
        self.dss.YMatrix.SolverOptions(_REUSE_FACTORS if wanted else 0)

    def give_up_sooner(self) -> None:
        """For a search: a solve that needs many times the usual iterations is going in circles."""
        self.dss.Solution.MaxIterations(self.dss.Solution.MaxIterations() // 25 * 3)

    def set_precision(self, precision: Precision) -> None:
        """Trade digits for speed. Generators that hold voltages need the deck's own tolerance."""
        dss, tolerance = self.dss, precision.value
        self.update_in_place(precision is not Precision.EXACT)
        if tolerance and all(dss.Generators.Model() != MODEL_PV_BUS for _ in each(dss.Generators)):
            dss.Solution.Convergence(max(dss.Solution.Convergence(), tolerance))
            self.give_up_sooner()

    def option(self, name: str) -> str:
        self.dss.Text.Command(f"Get {name}")
        return str(self.dss.Text.Result())

    def iterate(self, iterations: int) -> None:
        """At most that many iterations of the power flow, with no control acting."""
        solution = self.dss.Solution
        allowed = solution.MaxIterations()
        solution.MaxIterations(iterations)
        self.dss.YMatrix.LoadsNeedUpdating(True)
        with suppress(DSSException):
            solution.SolveNoControl()
        self.option("mode")  # after an error, every solve is refused until a text command runs
        solution.MaxIterations(allowed)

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
        if not self.dss.Solution.Converged():
            return False
        volts = self.volts()
        return math.isfinite(np.vdot(volts, volts).real)

    def volts(self) -> Complexes:
        """The engine's own voltage vector, ground first. It is valid until the next solve."""
        size = 16 * (self.dss.Circuit.NumNodes() + 1)
        return np.frombuffer(self.dss.dss_ffi.buffer(self.dss.YMatrix.VVector(), size), complex)

    def loss_kw(self) -> float:
        return float(self.dss.Circuit.Losses()[0]) / 1e3

    def source_kva(self) -> complex:
        """From the voltage sources. The engine's own total counts current sources too."""
        dss = self.dss
        if not self._current_sources:
            return -complex(*dss.Circuit.TotalPower())
        return -sum((complex(*dss.CktElement.TotalPowers()[:2]) for _ in each(dss.Vsources)), 0j)

    def primitive(self) -> Complexes:
        """The active element's admittance matrix, flat and row by row."""
        flat = np.asarray(self.dss.CktElement.YPrim()).view(complex)
        size = round(len(flat) ** 0.5)
        return flat.reshape(size, size).T.ravel()


def _load_error(error: Exception, deck: Deck) -> Exception:
    """The engine's complaint, at the user's own file and line."""
    number, text = error.args
    place, line = "The model", 0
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
    message = f"{place}: OpenDSS refuses it: {cause} Correct the model and run again."
    return RefusedLineError(message, line, cause)
