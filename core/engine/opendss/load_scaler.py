"""Scale the whole of a circuit's load."""

from functools import cached_property
from typing import Any

from varplan.core.engine.opendss.session import Session, each, quoted
from varplan.core.engine.opendss.shapes import STATUS_EXEMPT, STATUS_FIXED, multipliers
from varplan.models.circuit import Floats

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
        self._scale = 1.0
        self.edited = False
        """Whether loads themselves were changed, which only a reload undoes to the last digit."""

    def scale(self, load: float, generation: float) -> None:
        """Against the circuit as it was loaded."""
        dss = self._dss
        dss.Solution.LoadMult(self._load_mult * load)
        dss.Solution.GenMult(self._generation_mult * generation)
        if load == self._scale:
            return
        self._scale = load
        for name, (kw_points, kvar_points) in self._copied_shapes.items():
            dss.LoadShape.Name(name)
            dss.LoadShape.PMult(kw_points * load)
            if kvar_points is not None:
                dss.LoadShape.QMult(kvar_points * load)
        for index, kw, kvar in self._passed_over:
            self.edited = True
            dss.Loads.Idx(index)
            dss.Loads.kW(kw * load)
            dss.Loads.kvar(kvar * load)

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
        for number, (name, loads) in enumerate(followers.items()):
            shape.Name(name)
            copy = f"varplan_scaled_copy_{number}"
            copies[copy] = multipliers(shape)
            dss.Text.Command(f"New Loadshape.{copy} {_copied_properties(shape)}")
            for load in loads:  # by text, since Loads.Daily(name) crashes the engine
                dss.Text.Command(f"Edit {quoted(load)} {key}={copy}")
        return copies


def _copied_properties(shape: Any) -> str:
    """Those of the active shape. On one with its own hours, `like` crashes the engine."""
    if shape.HrInterval():
        return f"like={quoted(shape.Name())} useactual=yes"
    kw, kvar = multipliers(shape)
    arrays = {"hour": shape.TimeArray(), "mult": kw} | ({} if kvar is None else {"qmult": kvar})
    listed = (f"{key}=[{' '.join(map(str, values))}]" for key, values in arrays.items())
    return f"npts={len(kw)} interval=0 useactual=yes {' '.join(listed)}"
