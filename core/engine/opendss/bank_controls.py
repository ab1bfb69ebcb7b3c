"""Read the CapControls of a loaded circuit."""

from collections import defaultdict
from typing import Any

from varplan.core.engine.opendss.properties import Lock, PropertyAccount
from varplan.core.engine.opendss.session import each, given_properties
from varplan.models.existing_bank import BankControl, phase_letter

CAP_CONTROL = PropertyAccount(
    modelled="element terminal capacitor type ptratio ctratio onsetting offsetting delay delayoff"
    " deadtime voltoverride vmin vmax vbus ptphase ctphase pctminkvar controlsignal enabled like",
    harmless="eventlog userdata reset basefreq",
    locking={"usermodel": Lock("Its control is the user-written model {}.")},
)
_PF_DEFAULTS = {"onsetting": 0.95, "offsetting": -0.95}
_OF_ALL_PHASES = {"max": "highest", "min": "lowest", "avg": "average"}


def find_bank_controls(dss: Any) -> dict[str, tuple[BankControl, ...]]:
    """By the name of their Capacitor, without its class."""
    found: dict[str, tuple[BankControl, ...]] = defaultdict(tuple)
    for _ in each(dss.CapControls):
        found[dss.CapControls.Capacitor()] += (_bank_control(dss),)
    return dict(found)


def _bank_control(dss: Any) -> BankControl:
    """The active one. It is read from its properties, for the interface calls `follow` voltage."""
    name, given = dss.CktElement.Name(), given_properties(dss)
    text = {key: dss.Properties.Value(key) for key in CAP_CONTROL.modelled.split()}
    kind = text["type"].lower().replace("powerfactor", "pf")
    settings = {key: float(text[key]) for key in _PF_DEFAULTS}
    # Setting the type to pf puts both settings back, though the engine goes on showing them.
    counted = given[given.index("type") :] if kind == "pf" else given
    if kind == "pf":
        settings |= {key: value for key, value in _PF_DEFAULTS.items() if key not in counted}
    own = f"Capacitor.{text['capacitor']}"
    dss.Capacitors.Name(text["capacitor"])
    least_kvar = float(text["pctminkvar"]) / 100 * dss.Capacitors.kvar()
    terminal = int(text["terminal"])
    dss.Circuit.SetActiveElement(text["element"] or own)
    phases = dss.CktElement.NodeOrder()[(terminal - 1) * dss.CktElement.NumConductors() :]

    def phase(conductor: str) -> str:
        if conductor.isdigit() and int(conductor) <= len(phases):
            return phase_letter(int(phases[int(conductor) - 1]))
        return _OF_ALL_PHASES.get(conductor.lower(), conductor)

    overrides = text["voltoverride"] == "Yes" and kind != "voltage"
    return BankControl(
        name=name,
        type=kind,
        element="" if text["element"].lower() == own.lower() else text["element"],
        terminal=terminal,
        on_setting=settings["onsetting"],
        off_setting=settings["offsetting"],
        pt_ratio=float(text["ptratio"]),
        ct_ratio=float(text["ctratio"]),
        delays_s=(float(text["delay"]),),
        off_delays_s=(float(text["delayoff"]),),
        reclose_block_s=float(text["deadtime"]),
        pt_phase=phase(text["ptphase"]),
        ct_phase=phase(text["ctphase"]),
        least_kvar=least_kvar if kind == "pf" else None,
        override_v=(float(text["vmin"]), float(text["vmax"])) if overrides else None,
        override_bus=text["vbus"] * overrides,
        signal=text["controlsignal"],
        on_defaults=kind != "follow" and not settings.keys() & counted,
        ignores_settings=any(key in given and key not in counted for key in settings),
    )


def overrunning_clocks(dss: Any) -> dict[str, str]:
    """The controls that make the engine write past the end of a buffer, each with its Capacitor.

    A clock's buffer is sized for its bank, and its override fills it from the monitored element.
    """
    element, found = dss.CktElement, {}
    for _ in each(dss.CapControls):
        name, value = element.Name(), dss.Properties.Value
        clocked = value("type") in ("Time", "Follow") and value("voltoverride") == "Yes"
        bank, watched = f"Capacitor.{value('capacitor')}", value("element")
        if clocked and not value("vbus"):
            dss.Circuit.SetActiveElement(bank)
            room = element.NumConductors() * element.NumTerminals()
            if not watched or (
                dss.Circuit.SetActiveElement(watched) >= 0 and element.NumConductors() > room
            ):
                found[name] = bank
    return found
