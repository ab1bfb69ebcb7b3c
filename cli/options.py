"""The study's flags, made once from `Study` for any command to take."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from varplan.core.files.paths import user_path
from varplan.core.inputs.study.settings import SETTINGS, Setting

Settings = dict[str, Any]
"""The flags that were given, as `make_study` takes them."""
Command = Callable[..., None]

CaseArgument = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        help="ieee14, demo, an OpenDSS master file, a CDF or MATPOWER case, or a .toml study.",
        show_default=False,
    ),
]


def _expanded(path: Path | None) -> Path | None:
    return None if path is None else user_path(path)


def folder_option(text: str) -> Any:
    """--out. Like every path, it is expanded once, here, before anything tests it."""
    return typer.Option(
        "--out", metavar="DIR", help=text, show_default=False, readable=False, callback=_expanded
    )


OutOption = Annotated[
    Path | None, folder_option("The folder for the results. Default: a new one under ./runs.")
]
OverwriteOption = Annotated[
    bool, typer.Option("--overwrite", help="Replace a finished run in the --out folder.")
]

# Each panel runs from the setting named here to the start of the next.
_PANEL_STARTS = {
    "preset": "Study",
    "energy_price": "Prices",
    "sizes": "Banks",
    "horizon": "Load over time",
    "limits": "Limits",
    "search": "Search",
    "population": "Genetic algorithm",
    "max_voltage_step_pct": "Checks",
}
_REPEATABLE = {
    "pin": "BUS:KVAR",
    "actions": "ACTION",
    "exclude": "BUSES",
    "lock": "NAMES",
    "leave_out": "WHAT",
    "fixed_loads": "NAMES",
    "enforce": "CHECKS",
}
_METAVARS = {"sizes": "KVARS", "candidates": "BUSES", "currency": "LABEL", **_REPEATABLE}


def study_options(*, shown: tuple[str, ...] | None = None) -> Callable[[Command], Command]:
    """Give a command the study's flags in place of its keyword parameter `settings`.

    A setting has a flag if it has a description. Values stay text until `make_study` checks them
    all together. With `shown`, the help lists those flags alone, and the others still work.
    """

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.name != "settings"]
        flags = {
            name: parameter
            for name, parameter in _parameters(shown).items()
            if name not in signature.parameters
        }

        @functools.wraps(command)
        def with_settings(**given: Any) -> None:
            settings: Settings = {}
            for name in flags:
                value = given.pop(name, None)
                if value is not None and value != []:
                    table = SETTINGS[name].table
                    holder = settings.setdefault(table, {}) if table else settings
                    holder[name] = ",".join(value) if isinstance(value, list) else value
            command(**given, settings=settings)

        parameters = [*own, *flags.values()]
        with_settings.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        with_settings.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_settings

    return decorate


@functools.cache
def _parameters(shown: tuple[str, ...] | None) -> dict[str, inspect.Parameter]:
    parameters, panel = {}, ""
    for name, setting in SETTINGS.items():
        panel = _PANEL_STARTS.get(name, panel)
        if setting.field.description:
            hidden = shown is not None and name not in shown
            parameters[name] = _parameter(setting, "Study" if shown else panel, hidden)
    return parameters


def _parameter(setting: Setting, panel: str, hidden: bool) -> inspect.Parameter:
    is_switch, choices = setting.takes(bool), setting.choices
    kind: Any = bool if is_switch else list[str] if setting.name in _REPEATABLE else str
    option = typer.Option(
        None,
        f"{setting.flag}/--no-{setting.flag[2:]}" if is_switch else setting.flag,
        help=_help(setting),
        metavar=None if is_switch else _metavar(setting),
        show_default=False,
        hidden=hidden,
        rich_help_panel=panel,
        autocompletion=(lambda: list(choices)) if choices else None,
    )
    return inspect.Parameter(
        setting.name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=kind | None
    )


def _metavar(setting: Setting) -> str:
    if setting.name in _METAVARS:
        return _METAVARS[setting.name]
    kinds = {Path: "FILE", int: "N", float: "X"}
    return next((word for kind, word in kinds.items() if setting.takes(kind)), "NAME")


def _help(setting: Setting) -> str:
    text, default = setting.field.description or "", setting.field.default
    if setting.choices:
        text += f" {'Any' if setting.is_list else 'One'} of: {', '.join(setting.choices)}."
    if isinstance(default, tuple):
        default = ", ".join(default) or None
    if default is not None and not isinstance(default, bool):
        text += f" Default: {default:g}." if isinstance(default, float) else f" Default: {default}."
    return text
