"""The settings of switched banks, as a table that a technician can enter."""

from collections.abc import Sequence

from varplan.cli.console import print_table, say
from varplan.models.bank import Bank, Controller
from varplan.models.study import Study

_COLUMNS = 80


def print_controllers(study: Study, banks: Sequence[Bank]) -> None:
    """A column per bank, in as many tables as it takes to fit the screen."""
    columns = [_settings(study, bank, bank.controller) for bank in banks if bank.controller]
    if not columns:
        return
    names = [name for name in columns[0] if any(column[name] for column in columns)]
    groups: list[list[dict[str, str]]] = []
    room = 0
    for column in columns:
        width = max(map(len, column.values())) + 2
        if width > room:
            groups.append([])
            room = _COLUMNS - max(map(len, names)) - 1
        groups[-1].append(column)
        room -= width
    for group in groups:
        heading, *rows = [[name, *(column[name] or "-" for column in group)] for name in names]
        say()
        print_table(heading, rows, left=range(len(heading)))


def _settings(study: Study, bank: Bank, control: Controller) -> dict[str, str]:
    on, off, band = _set_points(control)
    override = control.override_vmin_v is not None
    most, mean = bank.max_operations_per_day, bank.mean_operations_per_day
    return {
        "Controller at bus": (
            bank.bus if bank.phases == 3 else ".".join(map(str, (bank.bus, *bank.nodes)))
        ),
        "Steps": f"{bank.steps} x {bank.kvar / bank.steps:.6g} kvar",
        "Control type": control.type,
        "Monitored element": control.element or "the bank itself",
        "Terminal": str(control.terminal),
        "On": on,
        "Off": off,
        "Dead band": band,
        "Least kvar to close": f"{control.min_kvar_pct:g}% of step" if control.min_kvar_pct else "",
        "PT ratio": f"{control.pt_ratio:g}",
        "Voltage override": (
            f"{control.override_vmin_v:g} V, {control.override_vmax_v:g} V" if override else "none"
        ),
        "On delays": f"{', '.join(f'{delay:g}' for delay in control.delays_s)} s",
        "Off delays": f"{', '.join(f'{delay:g}' for delay in reversed(control.delays_s))} s",
        "Operations a day": "" if most is None else f"mean {mean or 0:.1f}, most {most}",
        f"Hours below pf {study.pf_target:g}": (
            "" if bank.hours_below_target_pf is None else f"{bank.hours_below_target_pf:,g}"
        ),
    }


def _set_points(control: Controller) -> tuple[str, str, str]:
    on, off, band = control.on_setting, control.off_setting, control.dead_band
    match control.type:
        case "kvar":
            return f"above {on:.10g} kvar", f"below {off:.10g} kvar", f"{band:.10g} kvar"
        case "voltage":
            return f"below {on:g} V", f"above {off:g} V", f"{band:g} V"
        case "pf":
            return _power_factor(on), _power_factor(off), f"{band:g}"
        case "time":
            return _clock(on), _clock(off), ""


def _power_factor(setting: float) -> str:
    return f"at {abs(setting):g} {'leading' if setting < 0 else 'lagging'}"


def _clock(hour: float) -> str:
    hours, minutes = divmod(round(hour * 60), 60)
    return f"at {hours % 24:02}:{minutes:02}"
