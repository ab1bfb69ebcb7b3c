"""The settings that the search may give a regulator site, and how its tap is held in its band."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache

from varplan.core.feeder.export import word
from varplan.core.planning.actions.action import Action, Plan, RegulatorSetting
from varplan.core.planning.actions.offers import Hints
from varplan.core.planning.actions.regulator import RegulatorDevice, SetRegulator, setting_of
from varplan.models.circuit import Circuit
from varplan.models.study import Study

Settings = Sequence[RegulatorSetting]
_FINE_TAPS = 1600
_FINE_BAND_PU = 5e-4


class RegulatorOffers:
    def __init__(self, study: Study, device: RegulatorDevice) -> None:
        self._study, self._device, self._around = study, device, cache(self._groups)

    def actions(self) -> Iterable[Action]:
        return self._device.offers(self._study)

    def mends(self) -> list[Action]:
        return [*self._device.mends(self._study)]

    def neighbours(self, now: Action | None, hints: Hints) -> Iterable[Iterable[Action]]:
        share = max(map(hints.load_share, self._device.site.units))
        return self._around(
            now.new if isinstance(now, SetRegulator) else self._device.existing, share
        )

    def _groups(self, now: Settings, load_share: float) -> list[list[SetRegulator]]:
        device = self._device
        groups = self._settings_around(now, load_share)
        actions = ([SetRegulator(self._study, device, new) for new in group] for group in groups)
        return [
            [a for a in own if a.new != device.existing and device.allows(a.new)] for own in actions
        ]

    def _settings_around(self, now: Settings, load_share: float) -> Iterator[list[Settings]]:
        volt, units = self._device.volt, range(len(now))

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
            [s._replace(band=band * volt) for s in shifted(volts)]
            for volts in (0, -0.5, 0.5)
            for band in (1.5, 2, 3)
        ]
        # Back towards plain settings: the units alike, or only the set point changed from today.
        existing = self._device.existing
        plain: list[Settings] = [[s._replace(vreg=other.vreg) for s in now] for other in now]
        for volts in (0, -1, 1, 2, 4):
            pairs = zip(shifted(volts), existing, strict=True)
            plain.append([old._replace(vreg=new.vreg) for new, old in pairs])
        yield plain


def resting_lines(
    circuit: Circuit, devices: Sequence[RegulatorDevice], plan: Plan, place: float
) -> list[str]:
    """Lines that make every tap move smoothly, and hold the voltage at that place in its band.

    A tap may rest anywhere in its band, and one simulation shows only where it happened to.
    """
    new = {unit: setting for a in plan for unit, setting in a.regulator_settings.items()}
    # A timed control moves one tap at a time, and would not get there in such fine steps.
    lines = ["Set controlmode=static"] * (circuit.control_mode == "timed")
    for unit in (unit for device in devices for unit in device.site.units if unit.control.moves):
        control, setting = unit.control, new.get(unit.number) or setting_of(unit)
        lines += [
            f"Edit {word(control.transformer)} wdg={control.tap_winding} numtaps={_FINE_TAPS}",
            f"Edit {word(control.name)} vreg={setting.vreg + place * setting.band / 2:.10g} delay=1"
            f" maxtapchange={_FINE_TAPS} band={_FINE_BAND_PU * unit.base_v:.6g}",
        ]
    return lines
