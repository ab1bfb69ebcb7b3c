"""Give the inverters of a plant, or the small ones together, a power factor or a volt-var curve."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from varplan.core.feeder.export import ScriptWriter, word
from varplan.core.planning.actions.action import Action, Curve, Device, Lever, Words, new_settings
from varplan.core.planning.actions.offers import Scope
from varplan.models.actions import ActionSpec, SettingChange
from varplan.models.bank import Bank
from varplan.models.circuit import Inverter
from varplan.models.solves import TimeSeriesResult

_CURVES = {"a": ((-0.1, 0, 0, 0.1), 0.25), "b": ((-0.08, -0.02, 0.02, 0.08), 0.44)}
"""By IEEE 1547's category: the four voltages from the reference, and the vars at either end."""
_REFERENCES_PU = 0.98, 0.99, 1.01, 1.02, 1.03
_POWER_FACTORS = -0.99, -0.98, -0.95, -0.9
_LEAST_OUTPUT = 0.05
"""Below this share of its rating, IEEE 1547 asks no vars of an inverter."""
_LARGE_KVA, _MOST_PLANTS, _MOST_SENSED = 250.0, 8, 30
_TOLERANCE = 0.05


class SetInverters(Action):
    """`given` has a `pf`, or else a `curve`."""

    kind = "inverter"
    words = Words(
        "Set inverters",
        "Set",
        "change the inverters of",
        "changes the inverters of",
        "plant",
        work="settings",
    )

    def __init__(self, plant: "Plant", given: ActionSpec) -> None:
        self.plant, self.bus, self.pf = plant, plant.units[0].bus, given.pf
        self._stem = re.sub(r"[^a-z0-9]", "_", plant.names[0].lower())
        self.category, self.reference = given.curve or "b", given.vref or 1.0
        offsets, self.share = _CURVES[self.category]
        self._shares = self.share, 0, 0, -self.share
        self.volts = tuple(round(self.reference + offset, 6) for offset in offsets)
        super().__init__(plant.number, *((self.pf,) if self.pf else (self.share, self.reference)))
        self._charge(plant.scope.study, inverter_cost=len(plant.units))
        self.complications = float(self.reference != 1)
        self.remembers, self.curtails = not self.pf, tuple(plant.columns)
        kvar = sum(min(self.share * unit.kva, unit.most_kvar) for unit in plant.units)
        least_kw = _LEAST_OUTPUT * sum(unit.kw for unit in plant.units)
        curve = Curve(plant.lever, self.volts, (kvar, 0, 0, -kvar), least_kw=least_kw)
        if self.pf:
            per_kw = math.copysign(math.tan(math.acos(abs(self.pf))), self.pf)
            curve = Curve(plant.lever, self.volts, (0, 0, 0, 0), per_kw=per_kw)
        self.curves = (curve,)

    def elements(self, bank: Bank | None) -> tuple[str, ...]:
        return self.plant.names

    def dss_lines(self, scripts: ScriptWriter, bank: Bank | None) -> list[str]:
        lines = ["! New inverter settings"]
        if self.pf:
            setting = f"pf={self.pf:g} pfpriority=yes"
            return lines + [f"Edit {word(name)} {setting}" for name in self.plant.names]
        groups: dict[float, list[str]] = {}
        for unit in self.plant.units:
            lines.append(f"Edit {word(unit.name)} pf=1 %PminNoVars={100 * _LEAST_OUTPUT:g}")
            # The engine's curve is in shares of the inverter's limit, and the standard's of kVA.
            share = round(min(self.share * unit.kva / unit.most_kvar, 1), 4)
            groups.setdefault(share, []).append(word(unit.name))
        volts = list(dict.fromkeys([0.5, *self.volts, 1.5]))
        for number, (share, names) in enumerate(groups.items(), 1):
            name = f"{scripts.prefix}{self._stem}_{number}"
            shares = np.interp(volts, self.volts, [share, 0, 0, -share]).tolist()
            lines += [
                f"New XYcurve.{name} npts={len(volts)} xarray={volts} yarray={shares}",
                f"New InvControl.{name} DERList=[{' '.join(names)}] mode=voltvar vvc_curve1={name}"
                " voltage_curvex_ref=rated RefReactivePower=VARMAX VarChangeTolerance=0.002"
                " VoltageChangeTolerance=0.0002 EventLog=no",
            ]
        return lines

    def spec(self, bank: Bank | None, *, exact: bool = False) -> ActionSpec:
        curve = {"curve": self.category, "vref": None if self.reference == 1 else self.reference}
        named = {"kind": self.kind, "element": self.plant.names[0]}
        return ActionSpec.model_validate(named | ({"pf": self.pf} if self.pf else curve))

    def summary(self, bank: Bank | None, place: str) -> str:
        units = self.plant.units
        what = f"{units[0].name} at bus {place}"
        what = what if len(units) == 1 else f"{len(units):,} small inverters, such as {what},"
        if self.pf:
            return f"Set {what} to a power factor of {abs(self.pf):g}, {self._direction} vars."
        shifted = f", centred on {self.reference:g} pu" * (self.reference != 1)
        return (
            f"Set {what} to IEEE 1547's category {self.category.upper()} volt-var curve{shifted}."
        )

    @property
    def _direction(self) -> str:
        return "absorbing" if (self.pf or 0) < 0 else "injecting"

    def settings(self, bank: Bank | None) -> list[SettingChange]:
        rows = [("Mode", "constant power factor" if self.pf else "volt-var", "")]
        if self.pf:
            rows.append(("Power factor", f"{abs(self.pf):g}, {self._direction}", ""))
        else:
            rows.append(("VRef", f"{self.reference:g}", "pu"))
            for n, (volts, share) in enumerate(zip(self.volts, self._shares, strict=True), 1):
                way = ", injecting" if share > 0 else ", absorbing" * (share < 0)
                rows += [(f"V{n}", f"{volts:g}", "pu")]
                rows += [(f"Q{n}", f"{100 * abs(share):g}% of rated kVA{way}", "")]
        rows += [
            ("Priority", "power factor" if self.pf else "vars", ""),
            ("Settings file", next(iter(self.files())), ""),
        ]
        return new_settings(rows)

    def files(self) -> dict[str, str]:
        """In EPRI's common file format for DER settings."""
        values: dict[str, object] = {
            "CONST_PF_MODE_ENABLE": "ENABLED" if self.pf else "DISABLED",
            "QV_MODE_ENABLE": "DISABLED" if self.pf else "ENABLED",
        }
        if self.pf:
            values |= {"CONST_PF": abs(self.pf), "CONST_PF_EXCITATION": self._direction[:3].upper()}
        else:
            values |= {"QV_VREF": self.reference, "QV_VREF_AUTO_MODE": "DISABLED"}
            for n, (volts, share) in enumerate(zip(self.volts, self._shares, strict=True), 1):
                values |= {f"QV_CURVE_V{n}": volts, f"QV_CURVE_Q{n}": share}
        rows = "".join(f"{key}-AS,{value}\n" for key, value in values.items())
        return {f"settings_{self._stem}.csv": f"PARAMETER,VALUE\n{rows}"}

    def failures(self, series: TimeSeriesResult) -> Iterator[str]:
        """At the step of least draw, which is when the plant gives most."""
        flows, monitored = series.lightest, self.plant.scope.feeder.monitored
        for unit, column in zip(self.plant.units, self.plant.columns, strict=True):
            kva = series.generation_kva[flows.step, column]
            wanted = self.curves[0].per_kw * kva.real
            if not self.pf:
                sensed = _sensed(self.plant.scope, unit)
                one, other = monitored.node[sensed], monitored.other_node[sensed]
                across = flows.volts[one] - flows.volts[other]
                pu = float(np.mean(np.abs(across) / monitored.base_v[sensed]))
                wanted = unit.kva * float(np.interp(pu, self.volts, self._shares))
            wanted = min(max(wanted, -unit.most_kvar), unit.most_kvar)
            is_producing = kva.real > 4 * _LEAST_OUTPUT * unit.kw
            if is_producing and abs(kva.imag - wanted) > _TOLERANCE * unit.kva:
                yield f"{unit.name} gives {kva.imag:z,.0f} kvar, and not {wanted:z,.0f}"


class Plant(Device):
    """A large inverter, or all the small ones."""

    noun = "inverter"
    action_types = (SetInverters,)

    def __init__(self, scope: Scope, columns: Sequence[int]) -> None:
        """`columns` are its places in `Circuit.inverters`."""
        self.scope, self.columns = scope, tuple(columns)
        self.units = [scope.feeder.circuit.inverters[column] for column in columns]
        self.names = tuple(unit.name for unit in self.units)
        self.is_offered = scope.study.inverters == "optimize"
        self.locks = tuple({f"It is under {u.control}." for u in self.units if u.control})[:1]
        total = sum(unit.kva for unit in self.units)
        pairs = ((*p, u.kva / total / len(u.pairs)) for u in self.units for p in u.pairs)
        sensed = [quantity for unit in self.units for quantity in _sensed(scope, unit)]
        sensed = sensed[:: len(sensed) // _MOST_SENSED + 1]
        self.lever = Lever(tuple(sensed), units=tuple(pairs), inverters=self.columns)
        self.levers = (self.lever,)

    @property
    def buses(self) -> list[int]:
        return [unit.bus for unit in self.units]

    @classmethod
    def find(cls, scope: Scope) -> list[Self]:
        """One that is locked, or under a control, is no part of the group."""
        units = scope.feeder.circuit.inverters
        order = sorted(range(len(units)), key=lambda n: -units[n].kva)
        groups: dict[object, list[int]] = {}
        for rank, n in enumerate(n for n in order if _sensed(scope, units[n])):
            unit = units[n]
            is_large = unit.kva >= _LARGE_KVA and rank < _MOST_PLANTS
            is_locked, is_shared = (
                scope.is_locked((unit.name,)),
                unit.bus in scope.feeder.neighbours,
            )
            group = is_locked, is_shared, bool(unit.control), unit.senses_rated
            groups.setdefault(n if is_large else group, []).append(n)
        return [cls(scope, columns) for columns in groups.values()]

    @property
    def takes_curves(self) -> bool:
        return self.scope.controls_act and all(u.senses_rated and u.most_kvar for u in self.units)

    def set_to(self, **fields: object) -> SetInverters:
        spec = ActionSpec.model_validate({"kind": "inverter", "element": self.names[0], **fields})
        return SetInverters(self, spec)

    def actions(self) -> list[SetInverters]:
        return self._actions

    @cached_property
    def _actions(self) -> list[SetInverters]:
        curves = [self.set_to(curve=category) for category in _CURVES]
        curves += [self.set_to(curve="b", vref=reference) for reference in _REFERENCES_PU]
        factors = [self.set_to(pf=pf) for pf in _POWER_FACTORS]
        return curves + factors if self.takes_curves else factors

    def stated(self, spec: ActionSpec) -> SetInverters | str:
        if spec.pf and (spec.curve or spec.vref):
            return "give pf, or else curve and vref."
        if not (spec.pf or self.takes_curves):
            return (
                "OpenDSS would not follow a curve there: controls are frozen or timed, or the"
                " inverter's kV is not that from its phases to ground. Give pf."
            )
        return SetInverters(self, spec)


def _sensed(scope: Scope, unit: Inverter) -> list[int]:
    """The monitored voltages at its terminals."""
    known = scope.feeder.node_quantities
    return [known[node] for node, _ in unit.pairs if node in known]
