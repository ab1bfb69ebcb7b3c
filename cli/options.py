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

_STUDY, _PRICES, _LOAD, SEARCH = "Study", "Prices", "Load", "Search"
_WORK, _LIMITS = "Limits on the work", "Limits on the feeder"
_PANELS = _STUDY, _PRICES, _LOAD, _WORK, _LIMITS, SEARCH
# A panel holds the settings from the one named here to the next start, in the order of `Study`.
_PANEL_STARTS = {
    "preset": _STUDY,
    "energy_price": _PRICES,
    "budget": _WORK,
    "horizon": _LOAD,
    "limits": _LIMITS,
    "search": SEARCH,
    "max_voltage_step_pct": _LIMITS,
}
_REPEATABLE = {
    "pin": "BUS:KVAR",
    "actions": "ACTION",
    "exclude": "BUSES",
    "lock": "NAMES",
    "scenario": "FILE",
    "leave_out": "WHAT",
    "fixed_loads": "NAMES",
    "enforce": "CHECKS",
    "waive": "CHECKS",
}
_METAVARS = {"sizes": "KVARS", "candidates": "BUSES", "currency": "LABEL", **_REPEATABLE}


def study_options(
    *, shown: tuple[str, ...] | None = None, hidden: str = ""
) -> Callable[[Command], Command]:
    """Give a command the study's flags in place of its keyword parameter `settings`.

    A setting has a flag if it has a description. Values stay text until `make_study` checks them
    all together. With `shown`, the help lists those flags alone, and `hidden` names a panel
    that it leaves out. Every flag works all the same.
    """

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.name != "settings"]
        flags = {
            name: parameter
            for name, parameter in _parameters(shown, hidden).items()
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
                    is_text = isinstance(value, list) and name != "scenario"
                    holder[name] = ",".join(value) if is_text else value
            command(**given, settings=settings)

        parameters = [*own, *flags.values()]
        with_settings.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        with_settings.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_settings

    return decorate


@functools.cache
def _parameters(shown: tuple[str, ...] | None, hidden: str) -> dict[str, inspect.Parameter]:
    panels, panel = {}, ""
    for name, setting in SETTINGS.items():
        panel = _PANEL_STARTS.get(name, panel)
        if setting.field.description:
            panels[name] = panel
    return {
        name: _parameter(SETTINGS[name], panel, name not in shown if shown else panel == hidden)
        for name, panel in sorted(panels.items(), key=lambda pair: _PANELS.index(pair[1]))
    }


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
