"""Make the properties of an element safe to load, and note the buses and files they name."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from varplan.core.cases.opendss.data import DataFile, Kind
from varplan.core.cases.opendss.parsed_script import Edit, Statement
from varplan.core.cases.opendss.sizes import check_count
from varplan.core.cases.opendss.syntax import (
    TOKEN,
    Parameter,
    named,
    parameters,
    spelled_out,
    unquoted,
)
from varplan.core.cases.opendss.versions import NEWER_CLASSES, TRANSLATED_PROPERTIES
from varplan.core.cases.opendss.words import (
    BUS_PROPERTIES,
    DEFINITION_PROPERTIES,
    GUARDED_PROPERTIES,
    PROTECTIVE_PROPERTIES,
    Words,
)
from varplan.models.errors import InputError

_FILE_KINDS: dict[str, Kind] = {
    "csvfile": "text",
    "pqcsvfile": "text",
    "sngfile": "binary",
    "dblfile": "binary",
}
_LIBRARIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
_BUSES = frozenset({"bus", "bus1", "bus2", "bush", "busx", "busnh", "busnx"})
_NO_WORDS = Words("")
_ALWAYS_PARSED = GUARDED_PROPERTIES | PROTECTIVE_PROPERTIES | DEFINITION_PROPERTIES
_NEVER_PLAIN = frozenset({*_ALWAYS_PARSED, *NEWER_CLASSES, "circuit", "capacitor", "reactor"})

# Nearly every line of a large model is `New Class.name` or `~`, then only name=value, with no
# variable and no file. One match settles such a line, several times faster than parsing it.
_PLAIN_VALUE = r"""(?:[^\s,=!/@(\[{"']++|\([^)=@]*+\)|\[[^\]=@]*+\]|"[^"=@]*+"|'[^'=@]*+')"""
_PLAIN_EDIT = re.compile(
    r"""(?:(new|edit)[ \t]++(?:object=)?+(?:(\w++)\.[^\s,=!/]++|"(\w++)\.[^"]++")|~)"""
    rf"((?:[ \t,]++[\w%-]++[ \t]*+=[ \t]*+{_PLAIN_VALUE})*+)[ \t,]*+(?:$|!|//)",
    re.IGNORECASE | re.ASCII,
)
# In lower case: what may need translating, and counts that are more than a digit or two.
_UNUSUAL = re.compile(
    rf"""[ \t,](?:(?:{"|".join(sorted(TRANSLATED_PROPERTIES))}|leadlag)[ \t]*+=
    |(?:daily|yearly|duty)[ \t]*+=[ \t"']*+none
    |conns?[ \t]*+=(?![ \t]*+(?:(?:wye|delta|[ydw]|l[ln])(?:[ \t,]|$)
        |[(\["'](?:[ ,]*+(?:wye|delta|[ydw]|l[ln])\b)++[ ,]*+[)\]"']))
    |units[ \t]*+=(?![ \t]*+(?:mi|kft|km|m|ft|in|cm|mm|none)(?:[ \t,]|$))
    |(?:ph|np|nc|nv|wi|nums|sea)[a-z]*+[ \t]*+=(?![ \t]*+\d\d?+(?:[ \t,]|$)))""",
    re.VERBOSE,
)
_NAMED_BUS = re.compile(rf"[ \t,][bB]((?i:u|us|us[12e]|uses|usn?[hx])?)[ \t]*=[ \t]*({TOKEN})")


def plain_edit(text: str, active_class: str) -> tuple[str, str, tuple[str, ...]] | None:
    """The command, class and buses of a statement that can be passed on as it is."""
    match = _PLAIN_EDIT.match(text)
    if not match:
        return None
    element_class = (match[2] or match[3] or active_class).lower()
    if element_class in _NEVER_PLAIN or _UNUSUAL.search(match[4].lower()):
        return None
    buses: list[str] = []
    for name, value in _NAMED_BUS.findall(match[4]):
        if name.lower().startswith("use"):
            buses += _bus_list(unquoted(value), {})
        else:
            buses.append(unquoted(value))
    return (match[1] or "~").lower(), element_class, tuple(buses)


def _bus_list(value: str, variables: Mapping[str, str]) -> list[str]:
    return [bus.value for bus in parameters(value, variables)]


def _writes_file(element_class: str, meaning: str, value: str) -> bool:
    # The engine reads only the first letter of these values.
    letter = value[0].lower()
    if meaning == "action":
        return letter in ("sz" if element_class == "energymeter" else "sd")
    return meaning == "debugtrace" and letter in "yt"


@dataclass(frozen=True)
class PropertyFilter:
    """Rewrites one statement."""

    statement: Statement
    variables: Mapping[str, str]
    fetch: Callable[[str, Kind], DataFile]
    skip: Callable[[str], None]

    def edit(self, head: str, element_class: str, name: str, found: list[Parameter]) -> None:
        """`head` is the command and the element; `found` is the rest of the statement."""
        words = _ALWAYS_PARSED.get(element_class) or BUS_PROPERTIES.get(element_class, _NO_WORDS)
        pairs = [(meaning or given.name.lower(), given) for meaning, given in named(found, words)]
        self.statement.edit = Edit(head, element_class, name, pairs)
        kept = []
        for meaning, parameter in pairs:
            value = parameter.value
            check_count(self.statement, element_class, meaning, value)
            if meaning == "memorymapping":  # the engine cannot report a mapped shape's values
                continue
            if element_class in GUARDED_PROPERTIES and _writes_file(element_class, meaning, value):
                self.skip(f"{meaning}={value.lower()}")
                continue
            if (
                element_class in GUARDED_PROPERTIES
                and meaning in _LIBRARIES
                and value.strip().lower() not in ("", "none")
            ):
                self.statement.problems += (
                    f"{parameter.name or meaning}={value} is a user-written model in a Windows"
                    " DLL, which varplan does not load. Use one of OpenDSS's built-in models for"
                    " this element.",
                )
            elif meaning in _FILE_KINDS:
                parameter = parameter._replace(written=self._copy_file(value, _FILE_KINDS[meaning]))
            else:
                if meaning == "buses":
                    self.statement.buses += tuple(_bus_list(value, self.variables))
                elif meaning in _BUSES:
                    self.statement.buses += (value,)
                parameter = self.array(parameter)
            kept.append((meaning, parameter))
        self.statement.rewrite(kept)

    def array(self, parameter: Parameter) -> Parameter:
        """The parameter, pointing at our copy if it is an array such as `(file=a.csv col=2)`."""
        inner = parameters(parameter.value, self.variables) if "=" in parameter.value else []
        key = inner[0].name.lower() if inner else ""
        # In an array, `file` must be whole, while the other two may be cut short or run on.
        binary = [name for name in ("sngfile", "dblfile") if key and name.startswith(key[:7])]
        if key != "file" and not binary:
            return parameter
        name = self._copy_file(inner[0].value, "binary" if binary else "text")
        rest = [("", option._replace(written=option.value)) for option in inner[1:]]
        array = spelled_out(f"{binary[0] if binary else key}={name}", rest)
        return parameter._replace(written=f"({array})")

    def _copy_file(self, reference: str, kind: Kind) -> str:
        try:
            data = self.fetch(reference, kind)
        except InputError as error:
            self.statement.problems += error.problems
            return reference
        self.statement.data += (data,)
        return data.name
