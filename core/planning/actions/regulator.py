"""Give a regulator site or a tap changer new settings."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Self

import numpy as np

from varplan.core.feeder.export import ScriptWriter, word
from varplan.core.feeder.regulators import (
    PLAUSIBLE_PU,
    RegulatorSite,
    RegulatorUnit,
    regulator_sites,
)
from varplan.core.planning.actions.action import Action, Device, Plan, RegulatorSetting, Words
from varplan.core.planning.actions.offers import Hints, Scope
from varplan.core.planning.actions.regulator_lines import resting_lines, reverse_settings
from varplan.core.planning.costs import capital_recovery
from varplan.models.actions import ActionSpec, SettingChange
from varplan.models.bank import Bank, BankSpec
from varplan.models.circuit import Flags, Floats
from varplan.models.regulator import REVERSE_WORDS, Setting
from varplan.models.solves import TimeSeriesResult
from varplan.models.study import Study

Settings = Sequence[RegulatorSetting]
_SET_POINT_PU = 0.95, 1.06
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


class SetRegulator(Action):
    """`new` holds the settings of each unit of the site."""

    kind = "regulator"
    words = Words(
        "Set a regulator",
        "Set",
        "change the settings at",
        "changes the settings at",
        "regulator site",
    )
    price_names = ("regulator_cost",)

    def __init__(
        self,
        study: Study,
        device: "RegulatorDevice",
        new: Settings,
        delay: float | None = None,
        reverse: str | None = None,
    ):
        """A `delay`, and a mode for `reverse` flow, go to every unit."""
        self.device, self.delay, self.reverse = device, delay, reverse
        self.remembers = reverse is not None
        self.new = tuple(RegulatorSetting(*(round(v, 6) + 0.0 for v in one)) for one in new)
        work = [value for setting in self.new for value in setting] + [delay or 0] * (
            delay is not None
        )
        super().__init__(device.number, *work, control=reverse or "")
        numbers = (unit.number for unit in device.site.units)
        self.regulator_settings = dict(zip(numbers, self.new, strict=True))
        self.installed_cost = study.regulator_cost
        self.annual_cost = study.regulator_cost * capital_recovery(study)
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

    @property
    def bus(self) -> int:
        return self.device.site.bus

    def lowers(self) -> bool:
        """Whether the bottom of any unit's band can be lower than today.

        With any other compensation it can, since power and vars may flow either way.
        """
        change = np.subtract(self.new, self.device.existing)
        return bool(is_lower(change).any() or change[:, 2:].round(5).any())

    def _changes(self) -> list[tuple[RegulatorUnit, int, float, float]]:
        """Each unit's changed settings: the place in RegulatorSetting, the old and the new."""
        return [
            (unit, field, old, value)
            for unit, new in zip(self.device.site.units, self.new, strict=True)
            for field, (old, value) in enumerate(zip(setting_of(unit), new, strict=True))
            if round(old, 6) != value
        ]

    def _fields(self) -> dict[str, tuple[float, ...]]:
        """Those that change, with one value where all units share it."""
        changed = sorted({field for _, field, _, _ in self._changes()})
        changed = changed or [0] * (self.delay is None and not self.reverse)
        values = {RegulatorSetting._fields[n]: tuple(new[n] for new in self.new) for n in changed}
        return {name: v[:1] if len(set(v)) == 1 else v for name, v in values.items()}

    def elements(self, bank: Bank | None) -> tuple[str, ...]:
        return tuple(unit.control.name for unit in self.device.site.units)

    def dss_lines(self, scripts: ScriptWriter, bank: Bank | None) -> list[str]:
        edits: dict[str, str] = {}
        for unit, field, _, new in self._changes():
            name = word(unit.control.name)
            edits[name] = f"{edits.get(name, '')} {RegulatorSetting._fields[field]}={new:.10g}"
        for unit, setting in zip(self.device.site.units, self.new, strict=True):
            more = "" if self.delay is None else f" delay={self.delay:g}"
            if more := more + (
                reverse_settings(self.reverse, *setting[:2]) if self.reverse else ""
            ):
                edits[name] = edits.get(name := word(unit.control.name), "") + more
        return ["! New regulator settings", *(f"Edit {name}{text}" for name, text in edits.items())]

    def spec(self, bank: Bank | None, *, exact: bool = False) -> BankSpec | ActionSpec:
        named = {"kind": "regulator", "element": self.device.site.name}
        more = {"delay": self.delay, "reverse": self.reverse}
        return ActionSpec.model_validate(named | self._fields() | more)

    def summary(self, bank: Bank | None, place: str) -> str:
        words = {"vreg": "set point", "band": "band", "r": "R", "x": "X"}
        parts = []
        for name, values in self._fields().items():
            old = [getattr(setting, name) for setting in self.device.existing]
            old = old[:1] if len(set(old)) == 1 else old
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
        rows = []
        for unit, new in zip(self.device.site.units, self.new, strict=True):
            control, usual = unit.control, abs(unit.base_v - 120) < 3
            volts = "V" if usual else f"V on a {unit.base_v:.4g} V base"
            lines = [(*line, volts) for line in zip(_NAMES, setting_of(unit), new, strict=True)]
            lines = lines if control.takes_r_and_x else lines[:2]
            delay = control.delay_s if self.delay is None else self.delay
            lines.append(("Time delay", control.delay_s, delay, "s"))
            modes = (REVERSE_WORDS[m or control.reverse or "none"] for m in (None, self.reverse))
            kept = [
                Setting("Phase", unit.phases),
                Setting("PT ratio", f"{control.pt_ratio:.10g}", ": 1"),
            ]
            if new.r or new.x or control.z:
                kept.append(Setting("CT rating", f"{control.ct_primary_a:.10g}", "A"))
            sheet = [
                *((name, f"{a:.10g}", f"{b:.10g}", u) for name, a, b, u in lines),
                ("In reverse flow", next(modes), next(modes), ""),
            ]
            kept += [other for other in control.others if other.name not in _PROPERTIES]
            sheet += [(name, value, value, u) for name, value, u in kept]
            rows += [
                SettingChange(
                    element=control.name,
                    name=name,
                    old=old,
                    new=text,
                    unit=measure,
                    is_default=name in _PROPERTIES and control.stated.isdisjoint(_PROPERTIES[name]),
                )
                for name, old, text, measure in sheet
            ]
        return rows

    def failures(self, series: TimeSeriesResult) -> Iterator[str]:
        controls = (series.regulators.get(unit.control.name) for unit in self.device.site.units)
        for found in filter(None, controls):
            if self.delay not in (None, found.delay_s):
                yield f"the delay of {found.name} is {found.delay_s:g} s"
            if self.reverse not in (None, found.reverse or "none"):
                yield f"in reverse flow, {found.name} {REVERSE_WORDS[found.reverse or 'none']}"


class RegulatorDevice(Device):
    """A bank of regulators, or a tap changer."""

    noun = "regulator"
    action_types = (SetRegulator,)

    @classmethod
    def find(cls, scope: Scope) -> list[Self]:
        return [
            cls(scope, site, on_autotrans)
            for on_autotrans in (False, True)
            for site in regulator_sites(scope.feeder, auto=on_autotrans)
        ]

    def __init__(self, scope: Scope, site: RegulatorSite, on_autotrans: bool) -> None:
        self.site, self.names, self.locks = site, site.names, site.locks
        self.on_autotrans = on_autotrans
        """If so it is locked, and its taps are not followed."""
        self._study, self.is_offered = scope.study, scope.study.regulators == "optimize"
        self._depth = int(scope.feeder.topology.depth[site.bus])
        self.existing = tuple(map(setting_of, site.units))
        self._around = cache(self._actions_around)

    @property
    def buses(self) -> list[int]:
        return [unit.bus for unit in self.site.units]

    @property
    def volt(self) -> float:
        """One volt in 120, rounded to what a technician can enter."""
        ratio = self.site.units[0].base_v / 120
        return 1.0 if 0.7 < ratio < 1.5 else float(f"{ratio:.1g}")

    def actions(self) -> Iterator[SetRegulator]:
        """Whole volts up and down, with the units moving together."""
        for shift in range(-12, 13):
            new = [old._replace(vreg=old.vreg + shift * self.volt) for old in self.existing]
            if shift and self.allows(new):
                yield SetRegulator(self._study, self, new)

    def neighbours(self, now: Action | None, hints: Hints) -> list[list[SetRegulator]]:
        share = max(map(hints.load_share, self.site.units))
        return self._around(now.new if isinstance(now, SetRegulator) else self.existing, share)

    def _actions_around(self, now: Settings, load_share: float) -> list[list[SetRegulator]]:
        groups = self._settings_around(now, load_share)
        actions = ([SetRegulator(self._study, self, new) for new in group] for group in groups)
        return [
            [a for a in own if a.new != self.existing and self.allows(a.new)] for own in actions
        ]

    def _settings_around(self, now: Settings, load_share: float) -> Iterator[list[Settings]]:
        volt, units = self.volt, range(len(now))

        def shifted(volts: float, only: int | None = None) -> Settings:
            return [
                setting._replace(vreg=setting.vreg + volts * volt * (only in (None, unit)))
                for unit, setting in enumerate(now)
            ]

        # More compensation with a lower set point holds the far end as well with less voltage.
        step = volt * min(max(round(2 / max(load_share, 1e-3)) / 2, 0.5), 4)
        for sign in (-1, 1):
            for sizes in ((0.5,), (1, 1.5), (2, 3, 4, 6)):
                yield [shifted(sign * volts) for volts in sizes]
            if len(now) > 1:
                yield [shifted(sign * volts, unit) for unit in units for volts in (0.5, 1, 2)]
            yield [
                [s._replace(r=s.r + sign * times * step) for s in shifted(-sign * volts)]
                for times in (1, 2, 4)
                for volts in {0, times / 2, times}
            ]
        yield [
            [s._replace(x=s.x + times * step) for s in shifted(volts)]
            for times, volts in ((1, 0), (-1, 0), (2, -0.5), (-2, 0.5))
        ]
        yield [
            [s._replace(band=band * volt) for s in shifted(volts)]
            for volts in (0, -0.5, 0.5)
            for band in (1.5, 2, 3)
        ]
        # Back towards plain settings: the units alike, or only the set point changed from today.
        existing = self.existing
        plain: list[Settings] = [[s._replace(vreg=other.vreg) for s in now] for other in now]
        for volts in (0, -1, 1, 2, 4):
            pairs = zip(shifted(volts), existing, strict=True)
            plain.append([old._replace(vreg=new.vreg) for new, old in pairs])
        yield plain

    def mends(self) -> list[SetRegulator]:
        """Settings that may stop it hunting, the least change first.

        A tap hunts if one step carries it across its band, or if the band asks for more than the
        voltage limit lets it give.
        """
        old, volt = self.existing, self.volt
        tap_v = max(unit.control.tap_step * unit.base_v for unit in self.site.units)
        bands = sorted({math.ceil(2 * taps * tap_v / volt) / 2 * volt for taps in (1.99, 3, 5)})
        found = [[s._replace(band=max(s.band, band)) for s in old] for band in bands]
        limits = [unit.control.limit_v or math.inf for unit in self.site.units]
        for volts in (0, 1, 2, 4, 6) if min(limits) < math.inf else ():
            found.append(
                [
                    s._replace(vreg=min(s.vreg, limit - s.band / 2) - volts * volt)
                    for s, limit in zip(old, limits, strict=True)
                ]
            )
        actions = (SetRegulator(self._study, self, new) for new in found if self.allows(new))
        return [action for action in dict.fromkeys(actions) if action.new != old]

    def reversals(self) -> list[SetRegulator]:
        now = {unit.control.reverse or "none" for unit in self.site.units}
        remote = any(unit.control.remote_bus for unit in self.site.units)
        modes = [mode for mode in ("cogen", "reversible") if now != {mode} and not remote]
        return [SetRegulator(self._study, self, self.existing, reverse=mode) for mode in modes]

    def resting_lines(self, plan: Plan, place: float, taps_under: int) -> Iterator[str]:
        """Those that hold each unit at that place in its band, with the plan's settings."""
        new = {unit: setting for a in plan for unit, setting in a.regulator_settings.items()}
        for unit in (unit for unit in self.site.units if unit.control.moves):
            control, setting = unit.control, new.get(unit.number) or setting_of(unit)
            held = setting.vreg + place * setting.band / 2
            if is_lower(np.subtract(setting, setting_of(unit))):
                held -= taps_under * control.tap_step * unit.base_v
            yield from resting_lines(
                control.transformer,
                control.tap_winding,
                control.name,
                held,
                unit.base_v,
                self._depth,
            )

    def allows(self, new: Settings) -> bool:
        """Whether the settings are ones that a utility would enter."""
        low, high = _SET_POINT_PU
        for unit, old, setting in zip(self.site.units, self.existing, new, strict=True):
            least, most = min(low * unit.base_v, old.vreg), max(high * unit.base_v, old.vreg)
            # A band under two taps wide keeps the tap changer moving.
            narrowest = min(1.99 * unit.control.tap_step * unit.base_v, old.band)
            if not least <= setting.vreg <= most or setting.band < narrowest:
                return False
            if (setting.r, setting.x) != (old.r, old.x) and not unit.control.takes_r_and_x:
                return False
            if setting.r != old.r and not 0 <= setting.r <= 24 * self.volt:
                return False
            if setting.x != old.x and not 0 <= setting.x <= 24 * self.volt:
                return False
            # A band that reaches above the voltage limit works against it.
            top, limit = setting.vreg + setting.band / 2, unit.control.limit_v
            if limit and top > max(limit, old.vreg + old.band / 2):
                return False
        return True

    def stated(self, spec: ActionSpec) -> SetRegulator | str:
        new = list(self.existing)
        for name in RegulatorSetting._fields:
            if (values := getattr(spec, name)) is None:
                continue
            if len(values) not in (1, len(new)):
                units = ", ".join(unit.control.name for unit in self.site.units)
                return f"give one {name}, or one for each of {units}."
            values *= len(new) // len(values)
            new = [old._replace(**{name: value}) for old, value in zip(new, values, strict=True)]
        for unit, setting in zip(self.site.units, new, strict=True):
            if problem := _unusable(unit, setting):
                return problem
        return SetRegulator(self._study, self, new, spec.delay, spec.reverse)


def _unusable(unit: RegulatorUnit, new: RegulatorSetting) -> str:
    """Why the engine would not hold these settings. Empty if it would."""
    control = unit.control
    if not PLAUSIBLE_PU[0] < new.vreg / unit.base_v < PLAUSIBLE_PU[1]:
        usual = f"{control.name} gives {unit.base_v:.4g} V at nominal voltage"
        return f"the PT of {usual}. Give vreg on that base."
    if (new.r or new.x) and not control.takes_r_and_x:
        cause = (
            f"senses at bus {control.remote_bus}"
            if control.remote_bus
            else f"has LDC_Z={control.z:g}, which replaces them"
        )
        return f"R and X would do nothing: {control.name} {cause}. Leave them out."
    if 0 < control.limit_v <= new.vreg - new.band / 2 and new.vreg >= control.vreg:
        return (
            f"{control.name} has a voltage limit of {control.limit_v:g} V, and would hunt against"
            " it. Give a lower vreg."
        )
    return ""


def setting_of(unit: RegulatorUnit) -> RegulatorSetting:
    control = unit.control
    return RegulatorSetting(control.vreg, control.band, control.r, control.x)
