"""Hold each regulator's voltage at a chosen place in its band."""

from collections.abc import Sequence

from varplan.core.feeder.export import word
from varplan.core.planning.actions.action import Plan
from varplan.core.planning.actions.regulator import RegulatorDevice, setting_of
from varplan.models.circuit import Circuit

_FINE_TAPS = 1600
_FINE_BAND_PU = 5e-4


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
