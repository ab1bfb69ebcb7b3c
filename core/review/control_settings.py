"""A bank control's settings in words, for work orders, the screen and the list of equipment."""

from collections.abc import Sequence

from varplan.models.bank import Bank
from varplan.models.existing_bank import BankControl, phase_letter

_UNITS = {"kvar": "kvar", "voltage": "V", "current": "A, secondary"}
_ENGINE_RECLOSE_BLOCK_S = 300.0


def planned_control(bank: Bank) -> BankControl | None:
    """The control that a plan gives a bank, in the form in which the engine's are read."""
    if not (new := bank.controller):
        return None
    low, high, pct = new.override_vmin_v, new.override_vmax_v, new.min_kvar_pct
    phase, block_s = phase_letter(new.phase) if new.phase else "", new.reclose_block_s
    return BankControl(
        name="",
        type=new.type,
        element=new.element,
        terminal=new.terminal,
        on_setting=new.on_setting,
        off_setting=new.off_setting,
        pt_ratio=new.pt_ratio,
        ct_ratio=new.ct_ratio,
        delays_s=tuple(dict.fromkeys(new.delays_s)),
        off_delays_s=tuple(dict.fromkeys(reversed(new.delays_s))),
        reclose_block_s=_ENGINE_RECLOSE_BLOCK_S if block_s is None else block_s,
        pt_phase=phase,
        ct_phase=phase,
        least_kvar=None if pct is None else pct / 100 * bank.kvar / bank.steps,
        # A voltage control has no use for an override, and OpenDSS passes over it.
        override_v=None if low is None or high is None or new.type == "voltage" else (low, high),
    )


def settings_in_words(controls: Sequence[BankControl]) -> dict[str, str]:
    """By the name of each setting. Where the controls differ, it gives the value of each."""
    each, lines = [_lines(control) for control in controls], {}
    for name in (name for one in each for name in one):
        values = [one.get(name, "none") for one in each]
        lines[name] = " / ".join(values if len(set(values)) > 1 else values[:1])
    return lines


def control_in_brief(control: BankControl) -> str:
    if control.type == "follow":
        return f"follow, by Loadshape.{control.signal}"
    on, off = (_setting(control, value) for value in (control.on_setting, control.off_setting))
    return f"{control.type}, on at {on}, off at {off}"


def _lines(control: BankControl) -> dict[str, str]:
    follows, (low, high) = control.type == "follow", control.override_v or (0, 0)
    place = f"{control.element}, terminal {control.terminal}"
    lines = {
        "Control": control.type,
        "Follows": f"Loadshape.{control.signal}" * follows,
        "Measured at": place if control.element else "the bank itself",
        "Close at": "" if follows else _setting(control, control.on_setting),
        "Open at": "" if follows else _setting(control, control.off_setting),
        "Close only above": _amount(control.least_kvar, "kvar, lagging"),
        "PT ratio": f"{control.pt_ratio:.10g} : 1",
        "CT ratio": f"{5 * control.ct_ratio:.10g} : 5" * (control.ct_ratio != 1),
        "Sensing phase": control.pt_phase,
        "Sensing phase of the CT": control.ct_phase * (control.ct_phase != control.pt_phase),
        "Override: close below": f"{low:g} V" * bool(control.override_v),
        "Override: open above": f"{high:g} V" * bool(control.override_v),
        "Override senses at bus": control.override_bus,
        "Delay": f"{', '.join(f'{s:g}' for s in control.delays_s)} s",
        "Delay to open": f"{', '.join(f'{s:g}' for s in control.off_delays_s)} s",
        "Reclose block": f"{control.reclose_block_s:g} s",
    }
    return {name: text for name, text in lines.items() if text}


def _amount(value: float | None, unit: str) -> str:
    return "" if value is None else f"{round(value, 1):g} {unit}"


def _setting(control: BankControl, value: float) -> str:
    if control.type == "time":
        minutes, seconds = divmod(round(value * 3600) % 86400, 60)
        return f"{minutes // 60:02}:{minutes % 60:02}" + f":{seconds:02}" * bool(seconds)
    if control.type == "pf":
        side = " leading" if value < 0 else " lagging"
        return f"{abs(value):g}{side * (abs(value) < 1)}"
    return f"{value:.10g} {_UNITS[control.type]}"
