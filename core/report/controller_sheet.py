"""Controller settings, as a technician enters them."""

from collections.abc import Sequence
from typing import NamedTuple

from varplan.core.report.notation import MISSING, exact, number
from varplan.models.bank import Bank, Controller

_BANKS_ACROSS = 4
_SIGNALS = {
    "kvar": "kvar",
    "pf": "Power factor",
    "voltage": "Voltage",
    "time": "Time clock",
    "current": "Current",
}


class SettingsSheet(NamedTuple):
    banks: list[tuple[int, Bank]]
    """Each with its number in the plan."""
    rows: list[tuple[str, list[str]]]


def controller_sheets(banks: Sequence[Bank]) -> list[SettingsSheet]:
    """A column for each switched bank, in as many tables as a printed page needs."""
    switched = [
        ((place, bank), controller_settings(bank, bank.controller))
        for place, bank in enumerate(banks, start=1)
        if bank.controller
    ]
    sheets = []
    for first in range(0, len(switched), _BANKS_ACROSS):
        heads, columns = zip(*switched[first : first + _BANKS_ACROSS], strict=True)
        rows = [(label, [column[label] for column in columns]) for label in columns[0]]
        sheets.append(SettingsSheet(list(heads), [row for row in rows if set(row[1]) != {MISSING}]))
    return sheets


def controller_settings(bank: Bank, control: Controller) -> dict[str, str]:
    step_kvar, timed = bank.kvar / bank.steps, control.type == "time"
    closes, opens, band = _set_points(control)
    if control.min_kvar_pct is not None:
        closes += f", with over {exact(round(control.min_kvar_pct / 100 * step_kvar, 1))} kvar"
    measures = f"{control.element}, terminal {control.terminal}"
    override = MISSING
    if control.override_vmin_v is not None:
        override = (
            f"close below {exact(control.override_vmin_v)} V,"
            f" open above {exact(control.override_vmax_v)} V"
        )
    operations = MISSING
    if bank.max_operations_per_day is not None:
        mean = number(bank.mean_operations_per_day, 1)
        operations = f"{bank.max_operations_per_day} at most, {mean} on average"
    return {
        "Switched by": "The load’s kvar"
        if bank.mode == "semi-automatic"
        else _SIGNALS[control.type],
        "Measured at": MISSING if timed else measures if control.element else "The bank itself",
        "Steps": f"{bank.steps} × {exact(round(step_kvar, 2))} kvar",
        "Close (ON)": closes,
        "Open (OFF)": opens,
        "Dead band": band,
        "PT ratio": MISSING if timed else f"{exact(control.pt_ratio)} : 1",
        "Delay to close, by step": f"{', '.join(map(exact, control.delays_s))} s",
        "Delay to open, by step": f"{', '.join(map(exact, reversed(control.delays_s)))} s",
        "Voltage override": override,
        "Hours in service, as simulated": number(bank.hours_on, _decimals(bank.hours_on)),
        "Operations a day": operations,
        "Hours below the target": number(
            bank.hours_below_target_pf, _decimals(bank.hours_below_target_pf)
        ),
    }


def _decimals(hours: float | None) -> int:
    return 1 if hours and round(hours, 1) % 1 else 0


def _set_points(control: Controller) -> tuple[str, str, str]:
    on, off, band = control.on_setting, control.off_setting, exact(control.dead_band)
    match control.type:
        case "kvar":
            return f"above {_kvar(on)}", f"below {_kvar(off)}", f"{band} kvar"
        case "voltage":
            return f"below {exact(on)} V", f"above {exact(off)} V", f"{band} V"
        case "pf":
            return f"more lagging than {_pf(on)}", f"more leading than {_pf(off)}", band
        case "current":
            return f"above {exact(on)} A", f"below {exact(off)} A", f"{band} A"
        case "time":
            return f"at {_time(on)}", f"at {_time(off)}", MISSING


def _kvar(setting: float) -> str:
    return f"{exact(setting)} kvar" + " (leading)" * (setting < 0)


def _pf(setting: float) -> str:
    return f"{exact(abs(setting))} {'lead' if setting < 0 else 'lag'}"


def _time(hour: float) -> str:
    minutes, seconds = divmod(round(hour * 3600) % 86400, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{seconds:02}" * bool(seconds)
