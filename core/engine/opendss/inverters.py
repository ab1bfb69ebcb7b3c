"""The inverters of PV systems and stores."""

import math
import re
from collections.abc import Collection

import numpy as np

from varplan.core.engine.opendss.session import Session, each, quoted
from varplan.models.circuit import Ints, Inverter


def find_inverters(session: Session, node_bus: Ints) -> tuple[Inverter, ...]:
    dss, volts, found = session.dss, session.volts(), []
    value, controls = dss.Properties.Value, dict[str, str]()
    for control in session.enabled(("InvControl", "ExpControl", "StorageController")):
        dss.Circuit.SetActiveElement(control)
        listed = value("elementlist" if control.startswith("Storage") else "derlist")
        names = re.findall(r"[^\s,\[\]()\"']+", listed.lower())
        controls |= {name.rpartition(".")[2]: control for name in names or ["*"]}
    for name in session.enabled(("PVSystem", "Storage")):
        dss.Circuit.SetActiveElement(name)
        refs, phases = dss.CktElement.NodeRef().tolist(), dss.CktElement.NumPhases()
        is_delta = value("conn").lower() in ("delta", "ll")
        others = [*refs[1:], refs[0]] if is_delta else [refs[-1]] * phases
        rated_v = 1e3 * float(value("kv")) / (math.sqrt(3) if phases > 1 else 1)
        kva = float(value("kva"))
        found.append(
            Inverter(
                name=name,
                bus=int(node_bus[refs].max()),
                pairs=tuple(zip(refs[:phases], others, strict=False)),
                kw=float(value("pmpp" if name.startswith("PV") else "kwrated")),
                kva=kva,
                most_kvar=min(kva, float(value("kvarmax")), float(value("kvarmaxabs"))),
                senses_rated=bool(0.8 < np.abs(volts[refs[:phases]]).mean() / rated_v < 1.2),
                control=controls.get(name.lower().rpartition(".")[2], controls.get("*", "")),
            )
        )
    return tuple(unit for unit in found if unit.kva > 0)


class LatchingInverters:
    """PV systems that cut in at one level of sun and out at another.

    Between the two levels an inverter stays as it was, and the engine has no way to set that.
    """

    def __init__(self, session: Session) -> None:
        dss = self._dss = session.dss
        value = dss.Properties.Value
        self._levels: dict[str, tuple[str, str]] = {
            dss.PVsystems.Name(): (value("%cutin"), value("%cutout"))
            for _ in each(dss.PVsystems)
            # One that cuts out at no sun at all never does, and may give vars all night.
            if value("%cutin") != value("%cutout") and float(value("%cutout")) > 0
        }
        self._held_at: dict[str, str] = {}

    def __bool__(self) -> bool:
        return bool(self._levels)

    def off(self) -> tuple[str, ...]:
        """Those that gave no power at the last solve."""
        systems, found = self._dss.PVsystems, []
        for name in self._levels:
            systems.Name(name)
            if not systems.kW():
                found.append(name)
        return tuple(found)

    def hold(self, off: Collection[str]) -> None:
        """Between their two levels these are now off and the others on, whatever came before."""
        for name, levels in self._levels.items():
            lower, higher = sorted(levels, key=float)
            level = higher if name in off else lower
            if self._held_at.get(name) != level:
                self._held_at[name], element = level, quoted(f"PVSystem.{name}")
                self._dss.Text.Command(f"Edit {element} %cutin={level} %cutout={level}")
