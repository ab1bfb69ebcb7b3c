"""A bank control's settings in words, for work orders, the screen and the list of equipment."""

from collections.abc import Sequence

from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.topology import terminal_bus
from varplan.core.planning.actions.new_bank import first_of
from varplan.models.bank import Bank
from varplan.models.existing_bank import BankControl, phase_letter

_UNITS = {"kvar": "kvar", "voltage": "V", "current": "A, secondary"}
_ENGINE_RECLOSE_BLOCK_S = 300.0


def planned_control(bank: Bank) -> BankControl | None:
    """The control that a plan gives a bank, in the form in which the engine's are read."""
    if not (new := bank.controller) or new.type == "season":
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
    return _joined([_lines(control) for control in controls])


def _joined(each: Sequence[dict[str, str]]) -> dict[str, str]:
    lines = {}
    for name in (name for one in each for name in one):
        values = [one.get(name, "none") for one in each]
        lines[name] = " / ".join(values if len(set(values)) > 1 else values[:1])
    return lines


def settings_to_key_in(controls: Sequence[BankControl], feeder: Feeder, bus: int) -> dict[str, str]:
    """With what a crew could mistake: what each figure stands for, and where the CT goes."""
    return _joined([_lines(control) | _readings(control, feeder, bus) for control in controls])


def planned_settings(bank: Bank, feeder: Feeder, bus: int) -> dict[str, str]:
    """Empty for a bank with no control."""
    if bank.controller and bank.controller.type == "season":
        on, off = map(first_of, (bank.controller.on_setting, bank.controller.off_setting))
        return {"Control": "by hand", "Close on": on, "Open on": off}
    if not (bank.controller and (control := planned_control(bank))):
        return {}
    lines, nominal_v = settings_to_key_in([control], feeder, bus), bank.controller.nominal_v
    return lines | ({"PT gives at nominal voltage": f"{nominal_v:g} V"} if nominal_v else {})


def _readings(control: BankControl, feeder: Feeder, bus: int) -> dict[str, str]:
    circuit, name, lines = feeder.circuit, control.element.lower(), {}
    branch = next((branch for branch in circuit.branches if branch.name.lower() == name), None)
    load = next((load for load in circuit.loads if load.name.lower() == name), None)
    phases = branch.phases if branch else len(load.units) if load else 1
    phases = round(phases * circuit.phases_implied)
    for line, value in (
        ("Close at", control.on_setting),
        ("Open at", control.off_setting),
        ("Close only above", control.least_kvar),
    ):
        if value is None:
            continue
        is_kvar = control.type == "kvar" or line == "Close only above"
        if is_kvar and phases > 1:
            total = f"{'three' if phases == 3 else phases}-phase total"
            lines[line] = f"{_lines(control)[line]}, {total} ({value / phases:z.1f} per phase)"
        elif control.type == "current":
            amperes = round(value * control.ct_ratio, 1)
            lines[line] = f"{_lines(control)[line]} ({amperes:,g} A in the line)"
    if branch and control.type in ("kvar", "pf", "current") and not feeder.topology.meshed:
        ends = {terminal_bus(circuit, branch, end + 1) for end in range(branch.terminals)}
        if bus in ends and len(ends) > 1:
            beyond = min(ends, key=lambda end: feeder.topology.depth[end]) == bus
            lines["Side of the CT"] = f"{'load' if beyond else 'source'} side of the bank's tap"
    return lines


def control_in_brief(control: BankControl) -> str:
    if control.type == "follow":
        return f"follow, by Loadshape.{control.signal}"
    on, off = (_setting(control, value) for value in (control.on_setting, control.off_setting))
    return f"{control.type}, on at {on}, off at {off}"


def _lines(control: BankControl) -> dict[str, str]:
    follows, (low, high) = control.type == "follow", control.override_v or (0, 0)
    place, least = f"{control.element}, terminal {control.terminal}", control.least_kvar
    lines = {
        "Control": control.type,
        "Follows": f"Loadshape.{control.signal}" * follows,
        "Measured at": place if control.element else "the bank itself",
        "Close at": "" if follows else _setting(control, control.on_setting),
        "Open at": "" if follows else _setting(control, control.off_setting),
        "Close only above": "" if least is None else f"{round(least, 1):g} kvar, lagging",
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


def _setting(control: BankControl, value: float) -> str:
    if control.type == "time":
        minutes, seconds = divmod(round(value * 3600) % 86400, 60)
        return f"{minutes // 60:02}:{minutes % 60:02}" + f":{seconds:02}" * bool(seconds)
    if control.type == "pf":
        side = " leading" if value < 0 else " lagging"
        return f"{abs(value):g}{side * (abs(value) < 1)}"
    return f"{round(value, 3):.10g} {_UNITS[control.type]}"
