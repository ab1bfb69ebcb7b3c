"""Say what is wrong with a study's settings, in the user's terms."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.study.settings import SETTINGS, TABLES
from varplan.core.inputs.study.toml_text import Key
from varplan.models.actions import ActionSpec
from varplan.models.bank import BankSpec, Record
from varplan.models.errors import suggestion
from varplan.models.scenarios import ScenarioSpec
from varplan.models.study import LoadLevel, Study

_ENTRIES: dict[str, type[Record]] = {
    "load_levels": LoadLevel,
    "pin": BankSpec,
    "banks": BankSpec,
    "actions": ActionSpec,
    "scenario": ScenarioSpec,
}
_REMEDIES = {
    "greater_than": "Give a number above {gt:g}.",
    "greater_than_equal": "Give {ge:g} or more.",
    "less_than": "Give a number below {lt:g}.",
    "less_than_equal": "Give {le:g} or less.",
    "finite_number": "Give a finite number.",
    "too_short": "Give at least one, or leave the setting out.",
    "too_long": "Give at most {max_length}.",
    "string_too_short": "Give a name.",
    "string_too_long": "Use at most {max_length} characters.",
}
_REMEDIES_BY_KIND = {
    "float": "Give a plain number, like 1200 or 0.075.",
    "int": "Give a whole number.",
    "bool": "Give true or false.",
    "string": "Give text, in quotes.",
    "path": "Give a file's path, in quotes.",
    "tuple": "Give a list, in square brackets.",
    "model": "Give a table of settings.",
}


def shown(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return quoted(value) if isinstance(value, str) else quoted(str(value))[1:-1]


def setting_key(key: Key) -> Key:
    """The setting that holds `key`, which may lead on into a list."""
    return key[:2] if key and key[0] in TABLES else key[:1]


def check(values: Mapping[str, Any]) -> tuple[Study | None, list[tuple[Key, str]]]:
    """The study, or each problem: its key, and words that follow the setting's name."""
    try:
        return Study.model_validate(values), []
    except ValidationError as error:
        errors = error.errors()
    problems = [problem for details in errors for problem in _explain(details)]
    # Pydantic compares settings only when each is valid, and the user should hear all at once.
    if faulty := {setting_key(key) for key, _ in problems if key}:
        rest = _without(values, faulty)
        if rest != values:
            names = re.compile(r"\b(" + "|".join(re.escape(str(k[-1])) for k in faulty) + r")\b")
            _, others = check({"case": "any", **rest})
            problems += [(key, text) for key, text in others if not key and not names.search(text)]
    # A list whose every item is refused also counts as too short.
    inner = {key[:-1] for key, _ in problems if key and isinstance(key[-1], int)}
    return None, list(dict.fromkeys(p for p in problems if p[0] not in inner))


def _without(values: Mapping[str, Any], keys: set[Key], at: Key = ()) -> dict[str, Any]:
    return {
        name: _without(value, keys, (name,)) if not at and isinstance(value, Mapping) else value
        for name, value in values.items()
        if (*at, name) not in keys
    }


def _explain(error: ErrorDetails) -> Iterator[tuple[Key, str]]:
    kind, value, context = error["type"], error["input"], error.get("ctx", {})
    # Pydantic adds the member of a union that it tried, such as literal['mixed'].
    key = error["loc"]
    if kind != "extra_forbidden":
        key = tuple(part for part in key if "[" not in str(part))
    if not key:
        yield from ((key, line) for line in str(context.get("error", error["msg"])).split("\n"))
    elif kind == "value_error":
        yield key, f": {context['error']}"
    elif kind == "extra_forbidden":
        yield key, f" is not a setting.{_nearest_key(key)}"
    elif kind == "missing":
        example = ', like case = "Master.dss"' if key == ("case",) else ""
        yield key, f" is missing. Give it{example}."
    elif kind == "literal_error":
        setting = SETTINGS.get(str(setting_key(key)[-1]))
        choices = setting.choices if setting and setting.choices else ()
        choices = choices or tuple(re.findall(r"[\w-]+(?=')|\d+", context["expected"]))
        hint = suggestion(str(value), choices)
        yield key, f" is {shown(value)}.{hint} The choices are {', '.join(choices)}."
    else:
        remedy = _REMEDIES.get(kind) or _REMEDIES_BY_KIND.get(kind.split("_")[0])
        verb = "holds" if isinstance(key[-1], int) else "is"
        said = remedy.format(**context) if remedy else f"{error['msg']}."
        yield key, f" {verb} {shown(value)}. {said}"


def _nearest_key(key: Key) -> str:
    table, name = str(key[0]) if len(key) > 1 else "", re.sub(r"[- ]", "_", str(key[-1]).lower())
    entry = _ENTRIES.get(table)
    if entry and name not in SETTINGS:
        known = list(entry.model_fields)
        return suggestion(name, known) or f" An entry of {table} takes {', '.join(known)}."
    own = [s.name for s in SETTINGS.values() if s.table == table] + ([] if table else [*TABLES])
    hint = suggestion(name, [*SETTINGS, *TABLES])
    meant = hint.split("'")[1] if hint else ""
    if not hint or meant in own:
        return hint or " Remove it: `varplan optimize --help` lists the settings."
    home = SETTINGS[meant].table if meant in SETTINGS else ""
    place = f"in the [{home}] table" if home else "at the top, above the first [table]"
    return f"{'' if meant == key[-1] else hint} It belongs {place}."
