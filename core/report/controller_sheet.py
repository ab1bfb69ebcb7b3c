"""Controller settings, as a technician enters them."""

from varplan.core.report.notation import MISSING, exact, hours, number, phase_names
from varplan.models.actions import PlannedAction, SettingChange
from varplan.models.bank import Bank, Controller

_SIGNALS = {
    "kvar": "kvar",
    "pf": "Power factor",
    "voltage": "Voltage",
    "time": "Time clock",
    "current": "Current",
}


def settings_of(action: PlannedAction) -> tuple[SettingChange, ...]:
    """A result of format 1's first release has a bank's controller, and no list of settings."""
    if action.settings or not (action.bank and action.bank.controller):
        return action.settings
    return tuple(
        SettingChange(element="", name=name, old="", new=text)
        for name, text in controller_settings(action.bank, action.bank.controller).items()
        if text != MISSING
    )


def service_rows(bank: Bank) -> dict[str, str]:
    """What the simulation saw of a switched bank."""
    operations = MISSING
    if bank.max_operations_per_day is not None:
        mean = number(bank.mean_operations_per_day, 1)
        operations = f"{bank.max_operations_per_day} at most, {mean} on average"
    return {
        "Hours in service, as simulated": hours(bank.hours_on),
        "Operations a day": operations,
        "Hours below the target": hours(bank.hours_below_target_pf),
    }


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
        "CT ratio": MISSING if control.ct_ratio == 1 else f"{exact(5 * control.ct_ratio)} : 5",
        "Sensing on": phase_names([control.phase]) if control.phase and not timed else MISSING,
        "Delay to close, by step": f"{', '.join(map(exact, control.delays_s))} s",
        "Delay to open, by step": f"{', '.join(map(exact, reversed(control.delays_s)))} s",
        "Reclose block": f"{exact(control.reclose_block_s)} s"
        if control.reclose_block_s
        else MISSING,
        "Voltage override": override,
    }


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
            return f"above {_amps(on, control)}", f"below {_amps(off, control)}", f"{band} A"
        case "time":
            return f"at {_time(on)}", f"at {_time(off)}", MISSING


def _kvar(setting: float) -> str:
    return f"{exact(setting)} kvar" + " (leading)" * (setting < 0)


def _amps(setting: float, control: Controller) -> str:
    in_line = f" ({exact(round(setting * control.ct_ratio, 1))} A in the line)"
    return f"{exact(setting)} A" + in_line * (control.ct_ratio != 1)


def _pf(setting: float) -> str:
    return f"{exact(abs(setting))} {'lead' if setting < 0 else 'lag'}"


def _time(hour: float) -> str:
    minutes, seconds = divmod(round(hour * 3600) % 86400, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{seconds:02}" * bool(seconds)
