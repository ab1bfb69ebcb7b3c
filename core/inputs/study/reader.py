"""Build a study from a case or a study file, with flags laid over it."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic_core import to_jsonable_python

from varplan.core.cases.load import is_built_in
from varplan.core.files.diagnostics import located, refusal
from varplan.core.files.paths import locate
from varplan.core.inputs.migrations import current_study, refuse_newer
from varplan.core.inputs.study.problems import check, setting_key, shown
from varplan.core.inputs.study.settings import SETTINGS, TABLES, Setting
from varplan.core.inputs.study.toml_text import UNSET, Key, TomlFile, read_toml
from varplan.core.inputs.tables.buses import read_bus_list
from varplan.models.errors import InputError
from varplan.models.study import Study, check_names, merged

_LIST_FILE = re.compile(r"(?i)\.(txt|csv|tsv|xlsx?|lst|dat)$|^[^,]*[\\/][^,]*$")
_THOUSANDS = re.compile(r"(?:^|,)\s*([1-9],\d{3})(?!\d)")


def make_study(case: str, overrides: Mapping[str, Any], *, flags: bool = True) -> Study:
    """`case` may be a .toml study. Raises InputError with all of the problems together.

    `overrides` holds raw values, nested for [genetic] and [checks]; None restores a default.
    Messages name them as flags, or with `flags` false as settings.
    """
    if not case.lower().endswith(".toml"):
        return _Builder(None, Path(), flags).build({"case": case, **overrides})
    path = locate(case)
    return _Builder(read_toml(path), path.parent, flags).build(overrides)


def restudy(study: Study, overrides: Mapping[str, Any], *, flags: bool = False) -> Study:
    """`overrides` laid over the settings that `study` was given, which excludes its defaults."""
    given = _without_preset(study.model_dump(exclude_unset=True), overrides.get("preset"))
    unset = {k: UNSET for k, v in given.items() if v is None and SETTINGS[k].can_be_unset}
    return _Builder(None, Path(), flags).build(overrides, given | unset)


def read_study(path: Path, folder: Path) -> Study:
    """A study file whose paths start at `folder`."""
    return _Builder(read_toml(path), folder, flags=True).build({})


class _Builder:
    def __init__(self, file: TomlFile | None, folder: Path, flags: bool) -> None:
        self._file, self._folder, self._flags = file, folder, flags
        self._encoding: str | None = None
        self._overridden: set[Key] = set()
        self._problems: list[tuple[int, str]] = []
        if file:
            refuse_newer(file.path, file.values)
            self._problems = [(n, located(file.path, n, text)) for n, text in file.faults]

    def build(self, overrides: Mapping[str, Any], under: Mapping[str, Any] | None = None) -> Study:
        """`under` stands in for the file's settings, where there is no file."""
        self._overridden = set(_keys(overrides))
        stored = current_study(self._file.values if self._file else under or {})
        if self._file and self._file.is_record:
            stored = _without_preset(stored, overrides.get("preset"))
        if overrides.get("profile") or overrides.get("horizon"):
            stored.pop("load_levels", None)
        if overrides.get("energy_price") is not None:
            stored.pop("prices", None)
        values = current_study(merged(stored, overrides))
        if isinstance(values.get("encoding"), str):
            self._encoding = values["encoding"]
        study, problems = check(self._prepare(values, ""))
        for key, text in problems:
            # The line that fails to parse may be the one that names the case.
            if not (self._file and self._file.faults and key == ("case",)):
                self._add(key, text)
        if self._problems or study is None:
            raise refusal([text for _, text in sorted(self._problems, key=lambda found: found[0])])
        return study

    def _prepare(self, values: Mapping[str, Any], table: str) -> dict[str, Any]:
        prepared: dict[str, Any] = {}
        for name, value in values.items():
            setting = SETTINGS.get(name)
            if not table and name in TABLES and isinstance(value, Mapping):
                value = self._prepare(value, name)
            elif setting and setting.table == table:
                if value == UNSET and setting.can_be_unset:
                    prepared[name] = None
                    continue
                value = self._value(setting, value)
            if value is not None or (setting is None and name not in TABLES):
                prepared[name] = value
        return prepared

    def _value(self, setting: Setting, value: Any) -> Any:
        """None drops the setting."""
        items = value if isinstance(value, list | tuple) else [value]
        if not setting.takes(bool) and any(isinstance(item, bool) for item in items):
            self._add(setting.key, f" is {shown(value)}, but it is not a switch. Give its value.")
            return "any" if setting.name == "case" else None
        if setting.choices and isinstance(value, str):
            return value.strip().lower()
        folder = Path() if setting.key in self._overridden else self._folder
        if setting.name == "scenario":
            return [_with_script(item, folder) for item in _scenarios(value, folder)]
        if not isinstance(value, str | Path):
            return value
        text = str(value)
        if re.search(r"[\ud800-\udfff]", text):
            self._add(
                setting.key,
                f" is {shown(text)}, with letters that this system's encoding lacks. Set the"
                " environment variable PYTHONUTF8=1, or give it a name with no accents.",
            )
            return "any" if setting.name == "case" else None
        if setting.name == "case":
            return self._case(text, folder)
        if setting.takes(Path):
            return locate(text, folder) if text.strip() else None
        if setting.name in ("candidates", "exclude"):
            return self._buses(value, folder)
        if setting.name == "sizes" and (split := _THOUSANDS.search(text)):
            self._add(
                setting.key,
                f" holds '{split[1]}', which can be one size or two. Write it as"
                f" {split[1].replace(',', '')}, or as {split[1].replace(',', '.0,')}.",
            )
        return value

    def _case(self, text: str, folder: Path) -> str:
        if is_built_in(text) or not text.strip():
            return text.lower().strip()
        if text.lower().endswith(".toml"):
            self._add(("case",), f" is {shown(text)}, another study. Name the model's own file.")
        path = str(locate(text, folder))
        return f"./{path}" if is_built_in(path) else path

    def _buses(self, value: str | Path, folder: Path) -> str | tuple[str, ...] | None:
        path = locate(str(value), folder)
        is_file = os.path.isfile(path)  # noqa: PTH113  (Path.is_file raises on a long list)
        if isinstance(value, str) and not is_file and not _LIST_FILE.search(value):
            return value
        try:
            return read_bus_list(path, self._encoding)
        except InputError as error:
            self._problems += [(0, problem) for problem in error.problems]
            return None

    def _add(self, key: Key, text: str) -> None:
        file = self._file
        if not key:
            # A conflict belongs to the setting that its message names first.
            named = [SETTINGS[word].key for word in re.findall(r"\w+", text) if word in SETTINGS]
            given = [k for k in named if k in self._overridden]
            flags = " and ".join(dict.fromkeys(map(self._name, given))) if self._flags else ""
            if flags or not file:
                self._problems.append((0, f"{flags}: {text}" if flags else text))
            else:
                self._add_in_file(file, next(filter(None, map(file.line, named)), None), text)
        elif file and setting_key(key) not in self._overridden:
            self._add_in_file(file, file.line(key), _dotted(key) + text)
        else:
            self._problems.append((0, self._name(key) + text))

    def _add_in_file(self, file: TomlFile, line: int | None, text: str) -> None:
        self._problems.append((line or 0, located(file.path, line, text)))

    def _name(self, key: Key) -> str:
        setting = SETTINGS.get(str(setting_key(key)[-1]))
        is_flag = setting and setting.key == setting_key(key) and setting.name != "case"
        return setting.flag if setting and is_flag and self._flags else _dotted(key)


def _scenarios(value: Any, folder: Path) -> list[Any]:
    """Text may name several scripts, with commas or semicolons between them."""
    if isinstance(value, str) and not os.path.isfile(locate(value, folder)):  # noqa: PTH113
        return [name for name in map(str.strip, re.split("[,;]", value)) if name]
    return list(value) if isinstance(value, list | tuple) else [value]


def _with_script(item: Any, folder: Path) -> Any:
    item = {"script": item} if isinstance(item, str | Path) else item
    if isinstance(item, Mapping) and isinstance(item.get("script"), str | Path):
        return {**item, "script": locate(str(item["script"]), folder)}
    return item


def _without_preset(values: Mapping[str, Any], preset: object) -> dict[str, Any]:
    """`values` hold what their preset filled in. That gives way if `preset` is another one."""
    own = values.get("preset", "utility")
    usual, _ = check({"case": "any", "preset": own})
    if not usual or preset is None or str(preset).strip().lower() == own:
        return dict(values)

    def differing(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
        kept = {k: v for k, v in given.items() if to_jsonable_python(v) != defaults.get(k)}
        for name in kept.keys() & defaults.keys():
            if name in TABLES and isinstance(kept[name], Mapping):
                kept[name] = differing(kept[name], defaults[name])
            elif name == "enforce":
                kept[name] = [one for one in check_names(kept[name]) if one not in defaults[name]]
        return kept

    return differing(values, usual.model_dump(mode="json", exclude={"case"}))


def _dotted(key: Key) -> str:
    return ".".join(part[:60] for part in key if isinstance(part, str))


def _keys(values: Mapping[str, Any]) -> Iterator[Key]:
    for name, value in values.items():
        if name in TABLES and isinstance(value, Mapping):
            yield from ((name, inner) for inner in value)
        else:
            yield (name,)
