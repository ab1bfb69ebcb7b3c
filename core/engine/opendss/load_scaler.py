"""Scale the whole of a circuit's load."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from varplan.core.engine.opendss.session import Session, each, quoted
from varplan.core.engine.opendss.shapes import STATUS_EXEMPT, STATUS_FIXED, multipliers
from varplan.core.engine.requests import Variation
from varplan.models.circuit import Circuit, Floats
from varplan.models.solves import Deck

_MODE_DAILY, _MODE_YEARLY = 1, 2


class LoadScaler:
    """Scales every load of a loaded circuit, in the solution mode that it is in.

    LoadMult passes over fixed loads, over exempt ones outside yearly mode, and over those whose
    shapes hold actual kW. The first two are edited, and the last follow scaled copies of their
    shapes, since a generator may share the original.
    """

    def __init__(self, session: Session) -> None:
        self._dss = dss = session.dss
        self._load_mult, self._generation_mult = dss.Solution.LoadMult(), dss.Solution.GenMult()
        self._mode = int(dss.Solution.Mode())
        self._scales = 1.0, 1.0
        self.edited = False
        """Whether loads themselves were changed, which only a reload undoes to the last digit."""

    def scale(self, load: float, generation: float, fixed: float | None = None) -> None:
        """Against the circuit as it was loaded. `fixed` is for the loads that LoadMult skips."""
        dss, fixed = self._dss, load if fixed is None else fixed
        dss.Solution.LoadMult(self._load_mult * load)
        dss.Solution.GenMult(self._generation_mult * generation)
        if (load, fixed) == self._scales:
            return
        self._scales = load, fixed
        for name, (kw_points, kvar_points) in self._copied_shapes.items():
            dss.LoadShape.Name(name)
            dss.LoadShape.PMult(kw_points * load)
            if kvar_points is not None:
                dss.LoadShape.QMult(kvar_points * load)
        for index, kw, kvar in self._passed_over:
            self.edited = True
            dss.Loads.Idx(index)
            dss.Loads.kW(kw * fixed)
            dss.Loads.kvar(kvar * fixed)

    def varier(self, circuit: Circuit, variation: Variation) -> Callable[[int], None]:
        """Move the sources, and return a function that sets the loads for a step."""
        dss, load, phases = self._dss, self._dss.Loads, _load_phases(circuit)
        for _ in each(dss.Vsources):
            dss.Vsources.PU(dss.Vsources.PU() + variation.source_pu)
        # A shape of actual kW overrides its load's own, and only the whole of it is scaled.
        loads = [
            (load.Idx(), load.kW(), load.kvar(), phases.get(dss.CktElement.Name().lower(), 3))
            for copies in [self._copied_shapes]
            for _ in each(load)
            if self._shape() not in copies
        ]
        scales = [np.nan] * 4

        def vary(step: int) -> None:
            wanted = [*variation.by_phase[step], 1.0]
            for index, kw, kvar, phase in loads:
                if wanted[phase] != scales[phase]:
                    load.Idx(index)
                    load.kW(kw * wanted[phase])
                    load.kvar(kvar * wanted[phase] * variation.kvar_scale)
            scales[:] = wanted

        return vary

    @cached_property
    def _passed_over(self) -> list[tuple[int, float, float]]:
        load = self._dss.Loads
        statuses = {STATUS_FIXED} if self._mode == _MODE_YEARLY else {STATUS_FIXED, STATUS_EXEMPT}
        return [
            (load.Idx(), load.kW(), load.kvar())
            for _ in each(load)
            if load.Status() == STATUS_FIXED
            or (load.Status() in statuses and self._shape() not in self._copied_shapes)
        ]

    def _shape(self) -> str:
        """The one that the active load follows."""
        load = self._dss.Loads
        if self._mode == _MODE_YEARLY:
            return str(load.Yearly() or load.Daily())
        return str(load.Daily()) if self._mode == _MODE_DAILY else ""

    @cached_property
    def _copied_shapes(self) -> dict[str, tuple[Floats, Floats | None]]:
        dss, shape = self._dss, self._dss.LoadShape
        actual = {shape.Name() for _ in each(shape) if shape.UseActual() and shape.Npts()}
        followers: dict[str, list[str]] = {}
        for _ in each(dss.Loads) if actual else ():
            if (name := self._shape()) in actual and dss.Loads.Status() != STATUS_FIXED:
                followers.setdefault(name, []).append(dss.CktElement.Name())
        copies, key = {}, "yearly" if self._mode == _MODE_YEARLY else "daily"
        for name, loads in followers.items():
            shape.Name(name)
            copy = f"varplan_scaled_copy_{shape.Count()}"
            copies[copy] = multipliers(shape)
            dss.Text.Command(f"New Loadshape.{copy} {_copied_properties(shape)}")
            for load in loads:  # by text, since Loads.Daily(name) crashes the engine
                dss.Text.Command(f"Edit {quoted(load)} {key}={copy}")
        return copies


def grow(session: Session, deck: Deck) -> None:
    """Call it once a deck is loaded."""
    if deck.load_scale != 1:
        LoadScaler(session).scale(deck.load_scale, 1.0)


def _load_phases(circuit: Circuit) -> dict[str, int]:
    """Of each load on fewer than three phases: 0, 1 or 2, in no set order.

    Behind a transformer a node's number says nothing of its phase, so this goes by its voltage's
    angle. That is doubled, since the two legs of a service are of opposite sign.
    """
    loads = [load for load in circuit.loads if 0 < len(load.nodes) < 3]
    doubled = 2 * np.angle(circuit.volts[[load.nodes[0] for load in loads]])
    thirds = (3 * doubled - np.angle(np.exp(3j * doubled).sum())) / (2 * np.pi)
    return {load.name.lower(): round(n) % 3 for load, n in zip(loads, thirds.tolist(), strict=True)}


def _copied_properties(shape: Any) -> str:
    """Those of the active shape. On one with its own hours, `like` crashes the engine."""
    if shape.HrInterval():
        return f"like={quoted(shape.Name())} useactual=yes"
    kw, kvar = multipliers(shape)
    arrays = {"hour": shape.TimeArray(), "mult": kw} | ({} if kvar is None else {"qmult": kvar})
    listed = (f"{key}=[{' '.join(map(str, values))}]" for key, values in arrays.items())
    return f"npts={len(kw)} interval=0 useactual=yes {' '.join(listed)}"
