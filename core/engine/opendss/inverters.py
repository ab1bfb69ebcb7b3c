"""PV systems that cut in at one level of sun and out at another.

Between the two levels an inverter stays as it was, and the engine has no way to set that.
"""

from collections.abc import Collection

from varplan.core.engine.opendss.session import Session, each, quoted


class LatchingInverters:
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
