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
            if value("%cutin") != value("%cutout")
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
        for name, (cut_in, cut_out) in self._levels.items():
            level = cut_in if name in off else cut_out
            if self._held_at.get(name) != level:
                self._held_at[name], element = level, quoted(f"PVSystem.{name}")
                self._dss.Text.Command(f"Edit {element} %cutin={level} %cutout={level}")
