"""An existing regulator: the settings that are open to it, and how a user's are read back."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Self

import numpy as np

from varplan.core.feeder.regulators import (
    PLAUSIBLE_PU,
    RegulatorSite,
    RegulatorUnit,
    regulator_sites,
)
from varplan.core.planning.actions.action import Action, Plan, RegulatorSetting
from varplan.core.planning.actions.offers import Hints, Scope
from varplan.core.planning.actions.regulator import (
    RegulatorDevice,
    SetRegulator,
    Settings,
    is_lower,
    setting_of,
)
from varplan.core.planning.actions.regulator_lines import resting_lines
from varplan.models.actions import ActionSpec

_SET_POINT_PU = 0.95, 1.06


class RegulatorOffers(RegulatorDevice):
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

    def actions(self) -> Iterator[SetRegulator]:
        """Whole volts up and down, with the units moving together."""
        for shift in range(-12, 13):
            new = [old._replace(vreg=old.vreg + shift * self.volt) for old in self.existing]
            if shift and self._allows(new):
                yield SetRegulator(self._study, self, new)

    def neighbours(self, now: Action | None, hints: Hints) -> list[list[SetRegulator]]:
        share = max(map(hints.load_share, self.site.units))
        return self._around(now.new if isinstance(now, SetRegulator) else self.existing, share)

    def _actions_around(self, now: Settings, load_share: float) -> list[list[SetRegulator]]:
        groups = self._settings_around(now, load_share)
        actions = ([SetRegulator(self._study, self, new) for new in group] for group in groups)
        return [
            [a for a in own if a.new != self.existing and self._allows(a.new)] for own in actions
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
        actions = (SetRegulator(self._study, self, new) for new in found if self._allows(new))
        return [action for action in dict.fromkeys(actions) if action.new != old]

    def reversals(self) -> list[SetRegulator]:
        now = {unit.control.reverse or "none" for unit in self.site.units}
        remote = any(unit.control.remote_bus for unit in self.site.units)
        modes = [mode for mode in ("cogen", "reversible") if now != {mode} and not remote]
        return [SetRegulator(self._study, self, self.existing, reverse=mode) for mode in modes]

    def resting_lines(self, plan: Plan, place: float, taps_under: int) -> Iterator[str]:
        """Those that hold each unit at that place in its band, with the plan's settings."""
        new = {unit: setting for a in plan for unit, setting in a.regulator_settings.items()}
        own = (a for a in plan if isinstance(a, SetRegulator) and a.device is self)
        mode = next((action.reverse for action in own), None)
        for unit in (unit for unit in self.site.units if unit.control.moves):
            control, setting = unit.control, new.get(unit.number) or setting_of(unit)
            held = setting.vreg + place * setting.band / 2
            if is_lower(np.subtract(setting, setting_of(unit))):
                held -= taps_under * control.tap_step * unit.base_v
            back = held if mode else control.reverse_vreg + place * control.reverse_band / 2
            yield from resting_lines(
                control.transformer,
                control.tap_winding,
                control.name,
                held,
                back if (mode or control.reverse) == "cogen" else None,
                unit.base_v,
                self._depth,
            )

    def _allows(self, new: Settings) -> bool:
        """Whether the settings are ones that a utility would enter."""
        low, high = _SET_POINT_PU
        for unit, old, setting in zip(self.site.units, self.existing, new, strict=True):
            least, most = min(low * unit.base_v, old.vreg), max(high * unit.base_v, old.vreg)
            # A band under two taps wide keeps the tap changer moving.
            narrowest = min(1.99 * unit.control.tap_step * unit.base_v, old.band)
            if not least <= setting.vreg <= most or setting.band < narrowest:
                return False
            for volts, today in ((setting.r, old.r), (setting.x, old.x)):
                if volts != today and not (
                    unit.control.takes_r_and_x and 0 <= volts <= 24 * self.volt
                ):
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
