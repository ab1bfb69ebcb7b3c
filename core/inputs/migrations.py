"""Bring what earlier releases stored to today's format. No other file knows an older one.

Format 1 is that of varplan 0.1 and 0.2. Each function takes the values as they were parsed, which
may be wrong in any way, and leaves the judging of them to its caller.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from varplan.models.actions import PlannedAction
from varplan.models.bank import Bank
from varplan.models.errors import InputError
from varplan.models.study import FORMAT_VERSION, CheckSettings, check_names, merged

# What format 1 did where a study was silent, and today's preset of that name does otherwise.
_SILENT_IN_FORMAT_1: dict[str, Any] = {
    "allocate": False,
    "seasons": "ignore",
    "margin": "none",
    "meter": "source",
    "max_regulators": 0,
    "generator_limits": "ignore",
}
_ENFORCED_IN_FORMAT_1 = (
    *("voltage-step", "bank-voltage", "leading-pf", "back-to-back", "load-sensitivity"),
    *("regulator-band", "tap-changes"),
)


def current_study(values: Mapping[str, Any]) -> dict[str, Any]:
    """A study's settings, meaning what they meant. With no format_version, they are today's."""
    if values.get("format_version") != 1:
        return dict(values)
    study = merged(_SILENT_IN_FORMAT_1, {k: v for k, v in values.items() if v is not None})
    study = {"preset": "peak", **study, "format_version": 2}
    if study.get("existing") == "remove":
        study["remove_cost"] = 0.0  # those removals were not priced
    if study.get("profile"):
        study["leave_out"] = _keeping_bad_readings(study.get("leave_out", ()))
    if study["preset"] == "utility" and isinstance(checks := study.get("checks", {}), Mapping):
        # Its list was the whole set, where today's adds to the preset's.
        named = checks.get("enforce")
        whole = check_names(_ENFORCED_IN_FORMAT_1 if named is None else named)
        waived = [name for name in CheckSettings().enforce if name not in whole]
        study["checks"] = {**checks, "waive": waived + check_names(checks.get("waive"))}
    if study["preset"] != "utility" and not study.get("voltage_standard"):
        # These were the defaults. Stated, they would override a standard that a flag adds.
        usual = ("vmin", 0.95), ("vmax", 1.05)
        study = {name: value for name, value in study.items() if (name, value) not in usual}
    return study


def _keeping_bad_readings(leave_out: Any) -> Any:
    """Format 1 left out only the kinds that a study named, and spikes."""
    given = leave_out.split(",") if isinstance(leave_out, str) else leave_out
    if not isinstance(given, list | tuple):
        return leave_out
    items = [str(item).strip() for item in given if str(item).strip()]
    named = {item.lower().removeprefix("keep-") for item in items}
    return items + [f"keep-{k}" for k in ("transfers", "outages", "gaps") if k not in named]


def current_json(path: Path, values: Mapping[str, Any]) -> dict[str, Any]:
    """The content of a folder's JSON file, which is told by its name."""
    refuse_newer(path, values)
    values = dict(values)
    if values["format_version"] == 1 and path.name == "fleet.json":
        # The feeders' studies are built anew from the command, so it carries its format with it.
        values = merged({"request": {"settings": {"format_version": 1}}}, values)
    if values["format_version"] == 1 and path.name == "result.json" and "verdict" not in values:
        with suppress(LookupError, TypeError, ValueError):  # its reader says how it is damaged
            values |= _lacking_in_0_1(values)
    return values | {"format_version": FORMAT_VERSION}


def _lacking_in_0_1(result: Mapping[str, Any]) -> dict[str, Any]:
    """Its plans held new banks alone, and it gave no verdict."""
    banks = [Bank.model_validate(bank) for bank in result["banks"]]
    actions = [
        PlannedAction(
            kind="add",
            element=f"Capacitor.{''.join(bank.elements[:1])}",
            cost=bank.installed_cost,
            annual_cost=bank.annual_cost,
            summary=f"Install a {bank.kvar:,g} kvar {bank.mode} bank at bus {bank.label}.",
            bus=bank.bus,
            bank=bank,
            contribution_annual_saving=bank.contribution_annual_saving,
            spec=bank.spec(),
        )
        for bank in banks
    ]
    verdict = "review" if result["within_limits"] else "hold"
    return {
        "actions": actions,
        "verdict": verdict if banks or result.get("removed_banks") else "none",
        "verdict_reasons": ["varplan 0.1 made this run, and gave no verdict. Rerun it for one."],
    }


def refuse_newer(path: Path, values: Mapping[str, Any]) -> None:
    version = values.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, from a newer varplan. This one reads format"
            f" {FORMAT_VERSION}. Upgrade varplan."
        )
