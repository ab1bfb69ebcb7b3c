"""Give a regulator site or a tap changer new settings."""

from collections.abc import Iterator, Sequence

import numpy as np

from varplan.core.feeder.export import ScriptWriter, word
from varplan.core.feeder.regulators import RegulatorSite, RegulatorUnit
from varplan.core.planning.actions.action import Action, Device, RegulatorSetting, Words
from varplan.core.planning.actions.regulator_lines import reverse_settings
from varplan.models.actions import ActionSpec, SettingChange
from varplan.models.bank import Bank
from varplan.models.circuit import Flags, Floats
from varplan.models.regulator import REVERSE_WORDS, Setting
from varplan.models.solves import TimeSeriesResult
from varplan.models.study import Study

Settings = Sequence[RegulatorSetting]
_NAMES = "Set point", "Band", "Line-drop compensation R", "Line-drop compensation X"
_PROPERTIES = {
    **dict(zip(_NAMES, (["vreg"], ["band"], ["r"], ["x"]), strict=True)),
    "Time delay": ["delay"],
    "In reverse flow": ["reversible", "cogen"],
}


def is_lower(change: Floats) -> Flags:
    """Whether the band's bottom or the compensation falls. The last axis is `RegulatorSetting`."""
    vreg, band, r, x = np.moveaxis(change, -1, 0)
    return np.asarray(np.maximum(band / 2 - vreg, -np.minimum(r, x)) > 1e-5)


def setting_of(unit: RegulatorUnit) -> RegulatorSetting:
    control = unit.control
    return RegulatorSetting(control.vreg, control.band, control.r, control.x)


class RegulatorDevice(Device):
    """A bank of regulators or a tap changer, as its actions see it."""

    noun = "regulator"
    site: RegulatorSite
    existing: tuple[RegulatorSetting, ...]
    """Today's settings, by unit."""

    @property
    def buses(self) -> list[int]:
        return [unit.bus for unit in self.site.units]

    @property
    def volt(self) -> float:
        """One volt in 120, rounded to what a technician can enter."""
        ratio = self.site.units[0].base_v / 120
        return 1.0 if 0.7 < ratio < 1.5 else float(f"{ratio:.1g}")


class SetRegulator(Action):
    """`new` holds the settings of each unit of the site."""

    kind = "regulator"
    words = Words(
        "Set a regulator",
        "Set",
        "change the settings at",
        "changes the settings at",
        "regulator site",
        work="settings",
        gives_vars=False,
    )

    def __init__(
        self,
        study: Study,
        device: RegulatorDevice,
        new: Settings,
        delay: float | None = None,
        reverse: str | None = None,
    ):
        """A `delay`, and a mode for `reverse` flow, go to every unit."""
        self.device, self.delay, self.reverse = device, delay, reverse
        self.bus, self.remembers = device.site.bus, reverse is not None
        self.new = tuple(RegulatorSetting(*(round(v, 6) + 0.0 for v in one)) for one in new)
        work = [value for setting in self.new for value in setting]
        work += [] if delay is None else [delay]
        super().__init__(device.number, *work, control=reverse or "")
        numbers = (unit.number for unit in device.site.units)
        self.regulator_settings = dict(zip(numbers, self.new, strict=True))
        self._charge(study, regulator_cost=1)
        self.complications = self._complications()

    def _complications(self) -> float:
        """A higher set point, a new band, and, by their size, parted units and compensation."""
        pairs, volt = list(zip(self.device.existing, self.new, strict=True)), self.device.volt
        shifts = [round(new.vreg - old.vreg, 6) for old, new in pairs]
        points = [new.vreg for new in self.new]
        parted = min(max(shifts) - min(shifts), max(points) - min(points)) / volt
        compensation = max(abs(new.r - old.r) + abs(new.x - old.x) for old, new in pairs) / volt
        by_size = sum(1 + volts / 3 for volts in (parted, compensation) if volts > 1e-6)
        raised = min(shifts) >= 0 and max(shifts) > 0
        return by_size + raised + any(old.band != new.band for old, new in pairs)

    def lowered_buses(self) -> list[int]:
        """Any other compensation lowers it too, since power and vars may flow either way."""
        change = np.subtract(self.new, self.device.existing)
        lowers = is_lower(change).any() or change[:, 2:].round(5).any()
        return [unit.bus for unit in self.device.site.units if lowers]

    def _changes(self) -> list[dict[str, float]]:
        """By unit, the settings that differ from today's."""
        return [
            {
                name: value
                for name, value in new._asdict().items()
                if round(getattr(old, name), 6) != value
            }
            for old, new in zip(self.device.existing, self.new, strict=True)
        ]

    def _fields(self) -> dict[str, tuple[float, ...]]:
        """The settings that change at any unit. If nothing at all does, the set point."""
        changed = {name for own in self._changes() for name in own}
        if not changed and self.delay is None and not self.reverse:
            changed = {"vreg"}
        return {
            name: _by_unit(self.new, name) for name in RegulatorSetting._fields if name in changed
        }

    def elements(self, bank: Bank | None) -> tuple[str, ...]:
        return tuple(unit.control.name for unit in self.device.site.units)

    def dss_lines(self, scripts: ScriptWriter, bank: Bank | None) -> list[str]:
        lines = ["! New regulator settings"]
        for unit, new, changes in zip(
            self.device.site.units, self.new, self._changes(), strict=True
        ):
            text = "".join(f" {name}={value:.10g}" for name, value in changes.items())
            if self.delay is not None:
                text += f" delay={self.delay:g}"
            if self.reverse:
                text += reverse_settings(self.reverse, new.vreg, new.band)
            if text:
                lines.append(f"Edit {word(unit.control.name)}{text}")
        return lines

    def spec(self, bank: Bank | None, *, exact: bool = False) -> ActionSpec:
        named = {"kind": "regulator", "element": self.device.site.name}
        more = {"delay": self.delay, "reverse": self.reverse}
        return ActionSpec.model_validate(named | self._fields() | more)

    def summary(self, bank: Bank | None, place: str) -> str:
        words = {"vreg": "set point", "band": "band", "r": "R", "x": "X"}
        parts = []
        for name, values in self._fields().items():
            old = _by_unit(self.device.existing, name)
            before, after = (" / ".join(f"{v:g}" for v in each) for each in (old, values))
            parts.append(f"{words[name]} from {before} to {after} V")
        if self.delay is not None:
            parts.append(f"delay to {self.delay:g} s")
        if self.reverse:
            parts.append(f"in reverse flow it {REVERSE_WORDS[self.reverse]}")
        site = self.device.site
        more = f", {len(site.units)} units" * (len(site.units) > 1)
        text = f"Change the regulator at bus {place} ({site.name}{more}): {'; '.join(parts)}."
        return text + f" It senses at bus {self._remote_buses}." * bool(self._remote_buses)

    @property
    def _remote_buses(self) -> str:
        remote = (u.control.remote_bus for u in self.device.site.units if u.sensed_bus != u.bus)
        return ", ".join(dict.fromkeys(bus.partition(".")[0] for bus in remote))

    @property
    def doubt(self) -> str:
        return (
            f"In the model, {self.device.site.name} senses at bus {self._remote_buses}, and its new"
            " settings hold only there. Confirm that the real control does: on one that senses at"
            " the regulator, they give other voltages."
        ) * bool(self._remote_buses)

    def settings(self, bank: Bank | None) -> list[SettingChange]:
        return [
            line
            for unit, new in zip(self.device.site.units, self.new, strict=True)
            for line in self._settings_sheet(unit, new)
        ]

    def _settings_sheet(
        self, unit: RegulatorUnit, new: RegulatorSetting
    ) -> Iterator[SettingChange]:
        """Those that a plan can change, and then those that stay."""
        control, mode = unit.control, unit.control.reverse or "none"
        volts = "V" if abs(unit.base_v - 120) < 3 else f"V on a {unit.base_v:.4g} V base"
        numbers = [(*line, volts) for line in zip(_NAMES, setting_of(unit), new, strict=True)]
        numbers = numbers if control.takes_r_and_x else numbers[:2]
        delay = control.delay_s if self.delay is None else self.delay
        numbers.append(("Time delay", control.delay_s, delay, "s"))
        rows = [(name, f"{a:.10g}", f"{b:.10g}", measure) for name, a, b, measure in numbers]
        rows.append(
            ("In reverse flow", REVERSE_WORDS[mode], REVERSE_WORDS[self.reverse or mode], "")
        )
        kept = [
            Setting("Phase", unit.phases),
            Setting("PT ratio", f"{control.pt_ratio:.10g}", ": 1"),
        ]
        if new.r or new.x or control.z:
            kept.append(Setting("CT rating", f"{control.ct_primary_a:.10g}", "A"))
        kept += [other for other in control.others if other.name not in _PROPERTIES]
        rows += [(name, value, value, measure) for name, value, measure in kept]
        for name, old, text, measure in rows:
            is_default = name in _PROPERTIES and control.stated.isdisjoint(_PROPERTIES[name])
            yield SettingChange(
                element=control.name,
                name=name,
                old=old,
                new=text,
                unit=measure,
                is_default=is_default,
            )

    def failures(self, series: TimeSeriesResult) -> Iterator[str]:
        controls = (series.regulators.get(unit.control.name) for unit in self.device.site.units)
        for found in filter(None, controls):
            if self.delay not in (None, found.delay_s):
                yield f"the delay of {found.name} is {found.delay_s:g} s"
            if self.reverse not in (None, found.reverse or "none"):
                yield f"in reverse flow, {found.name} {REVERSE_WORDS[found.reverse or 'none']}"


def _by_unit(settings: Settings, name: str) -> tuple[float, ...]:
    """Each unit's value of a setting, or the one that they all share."""
    values = tuple(getattr(setting, name) for setting in settings)
    return values[:1] if len(set(values)) == 1 else values
