"""Translate what other versions of OpenDSS write into what our engine reads.

The tables come from comparing our engine, DSS C-API 0.14.5, with EPRI's versions 10.1 and 11.0.
Protective devices have a module of their own.
"""

import re
from collections.abc import Iterable, Iterator, Sequence

from varplan.core.cases.opendss.model_files import place
from varplan.core.cases.opendss.parsed_script import Edit, Statement, settings_by_element
from varplan.core.cases.opendss.rules import title
from varplan.core.cases.opendss.syntax import Parameter, is_yes, items, number
from varplan.core.cases.opendss.words import Words

# Reports, maps, links to other programs and parallel solving: none changes the solution.
NEWER_COMMANDS = Words("""
    tear_circuit fncspublish aggregateprofiles usermanual gis helicspublish check4updates firstobj
    nextobj countobj activeobj classmembers readefieldhdf
""")
NEWER_OPTIONS = Words("""
    opendssviewer dssvinstalled coverage num_subcircuits adiakoptics linkbranches gisinstalled
    giscoords giscolor gisthickness usemylinkbranches ignoregenqlimits ncimqgain pypath iternumber
    ctrliternumber integrationflag allowforms allowprogressbar
""")
UNSUPPORTED_OPTIONS = frozenset({"statevar", "injcurrent", "iterminal", "yprim"})
NCIM_WARNING = (
    "varplan's engine is older than EPRI's OpenDSS 11, and lacks the NCIM solver. It uses the"
    " normal one, so figures can differ from yours, most where generators hold voltages. Compare"
    " them with `Set algorithm=normal` in your own OpenDSS."
)
NEWER_CLASSES = {
    "windgen": "Model it as a Generator, with the kW and kvar that it delivers.",
    "generic5": "Model it as a Generator or a PVSystem.",
    "fmonitor": "Remove it, and give the elements that it controls their settled output.",
    "pycontrol": "Remove it, and use one of OpenDSS's built-in controls.",
}

_RENAMED = {
    "pvsystem": {"kvarlimit": "kvarMax", "pctpmpp": "%Pmpp"},
    "invcontrol": {"vv_refreactivepower": "RefReactivePower"},
    "storage": {"kvarlimit": "kvarMax"},
    "transformer": {"%sr": "%R"},
    "autotrans": {"%sr": "%R"},
    "xfmrcode": {"%sr": "%R"},
}
_WITHOUT_EFFECT = {
    "transformer": ("bhpoints", "bhcurrent", "bhflux"),
    "autotrans": ("bhpoints", "bhcurrent", "bhflux"),
    "loadshape": ("mode",),
    "generator": ("rneut", "xneut"),
    "sensor": ("action",),
    "line": ("heightunit",),
    "linespacing": ("eqdistphph", "eqdistphn", "avgphaseheight", "avgneutralheight"),
}
_USE_A_LINE_CODE = "Give the line's impedances as a LineCode; Show LineConstants lists them."
_REGULATOR_REMEDY = "Remove it if power never flows backwards through this regulator."
# The value at which each changes nothing, and what to do about any other.
_NEWER_PROPERTIES: dict[str, dict[str, tuple[bool | float | None, str]]] = {
    "line": {"epsrmedium": (1.0, _USE_A_LINE_CODE), "heightoffset": (0.0, _USE_A_LINE_CODE)},
    "cndata": {"semiconlayer": (True, _USE_A_LINE_CODE)},
    "linespacing": {"detailed": (True, _USE_A_LINE_CODE)},
    "autotrans": {"xfmrcode": (None, "Write the code's ratings on the AutoTrans itself.")},
    "regcontrol": {
        "idle": (False, _REGULATOR_REMEDY),
        "idlereverse": (False, _REGULATOR_REMEDY),
        "idleforward": (False, _REGULATOR_REMEDY),
        "fwdthreshold": (None, _REGULATOR_REMEDY),
    },
}
_SHAPE_PROPERTIES = ("daily", "yearly", "duty")
TRANSLATED_PROPERTIES = frozenset(
    name
    for table in (_RENAMED, _WITHOUT_EFFECT, _NEWER_PROPERTIES)
    for names in table.values()
    for name in names
) | {"conductors"}

# EPRI's engine reads only the start of these values. Ours refuses the rest, or ignores the unit.
_CONNECTIONS = {"w": "wye", "y": "y", "st": "wye", "g": "wye", "d": "delta"}
_UNITS = {unit: unit for unit in ("mi", "km", "ft", "in", "cm", "mm")} | {"kf": "kft", "me": "m"}
_PHASES = {"av": "avg", "ma": "max", "mi": "min"}
_UNIT_PROPERTIES = ("units", "runits", "gmrunits", "radunits")
_VALUE_STARTS = dict.fromkeys(_UNIT_PROPERTIES, _UNITS) | {
    "conn": _CONNECTIONS,
    "conns": _CONNECTIONS,
    "leadlag": {"lead": "lead", "lag": "lag"},
    "ptphase": _PHASES,
    "ctphase": _PHASES,
}
_CONTROL_TYPES = {name[0]: name for name in ("current", "voltage", "kvar", "time", "follow")}
_MOST_CHANGES = 12
_RUN_TOGETHER = re.compile(r"^(New RegControl\.[^\s=,]+)(?=transformer=)")
_CONDUCTOR_PROPERTIES = {"cndata": "cncable", "tsdata": "tscable", "wiredata": "wire"}


def mended_name(text: str) -> str:
    """Save Circuit of version 10.1 leaves out the space after a RegControl's name."""
    return _RUN_TOGETHER.sub(r"\1 ", text)


def older_engine(what: str, remedy: str) -> str:
    return f"varplan's engine is older than EPRI's OpenDSS 11, and lacks {what}. {remedy}"


class Translation:
    """Rewrites the statements in place, and notes the problems on them."""

    def __init__(self, statements: Sequence[Statement]) -> None:
        self._settings = settings_by_element(statements)
        self._is_delta: dict[str, bool] = {}
        self._changes: dict[str, Statement] = {}
        self._unknown_units: dict[str, Statement] = {}
        for statement in statements:
            if edit := statement.edit:
                self._translate(statement, edit)

    @property
    def warnings(self) -> list[str]:
        found = [
            f"{place(statement.origin)}: OpenDSS does not know the unit '{unit}', and converts"
            " nothing that is given in it. Write mi, kft, km, m, ft, in, cm or mm."
            for unit, statement in self._unknown_units.items()
        ]
        if self._changes:
            first = next(iter(self._changes.values()))
            found.append(
                "Rewritten for varplan's engine, which differs from other versions of OpenDSS:"
                f" {', '.join(list(self._changes)[:_MOST_CHANGES])}."
                f" The first is at {place(first.origin)}."
            )
        return found

    def _translate(self, statement: Statement, edit: Edit) -> None:
        if remedy := NEWER_CLASSES.get(edit.element_class):
            if statement.command == "new":
                name = title(edit.element_class)
                statement.problems += (older_engine(f"the {name} element", remedy),)
            return
        if statement.command == "batchedit" and any(
            given.value.lower() == "where" and not given.name for _, given in edit.pairs
        ):
            remedy = "Select the elements by a pattern in their names, or edit them one by one."
            statement.problems += (older_engine("BatchEdit with 'where'", remedy),)
        pairs = []
        # Save Circuit of version 10.1 writes %R as %sR, and then counts the windings from 0.
        from_zero = "%sr" in dict(edit.pairs)
        for name, parameter in edit.pairs:
            if from_zero and name == "wdg" and parameter.value.isdecimal():
                parameter = _parameter(parameter.name, [str(int(parameter.value) + 1)])
            found = list(self._property(statement, edit, name, parameter))
            if found != [parameter] and not statement.problems:
                self._changes.setdefault(_change(parameter, found), statement)
            pairs += [(name, new) for new in found]
        if self._unbalances_delta(edit):
            pairs.append(("conn", _parameter("conn", ["delta"])))
            self._changes.setdefault("phases=3 after conn=delta", statement)
        statement.rewrite(pairs)

    def _unbalances_delta(self, edit: Edit) -> bool:
        """Our engine gives a delta bank a fourth conductor if phases=3 follows the connection."""
        if edit.element_class not in ("capacitor", "reactor"):
            return False
        unbalanced = False
        for name, given in edit.pairs:
            if name in ("con", "conn"):
                unbalanced = False
                self._is_delta[edit.element] = given.value.lower().startswith(("d", "ll"))
            elif name and "phases".startswith(name):
                unbalanced = self._is_delta.get(edit.element, False) and number(given.value) == 3
        return unbalanced

    def _property(
        self, statement: Statement, edit: Edit, name: str, parameter: Parameter
    ) -> Iterator[Parameter]:
        """What stands for one property in our engine."""
        kind, value = edit.element_class, parameter.value
        if name in _WITHOUT_EFFECT.get(kind, ()):
            return
        if new_name := _RENAMED.get(kind, {}).get(name):
            yield parameter._replace(name=new_name)
        elif name in _NEWER_PROPERTIES.get(kind, {}):
            neutral, remedy = _NEWER_PROPERTIES[kind][name]
            if not self._is_neutral(edit, name, value, neutral):
                statement.problems += (older_engine(f"{parameter.name}={value}", remedy),)
        elif name == "conductors" and kind in ("line", "linegeometry"):
            yield from _conductors(statement, value)
        elif name == "wire" and kind == "linegeometry":
            yield self._wire(parameter)
        elif name in _SHAPE_PROPERTIES and value.lower() == "none":
            yield from self._no_shape(statement, edit, parameter)
        else:
            starts = _VALUE_STARTS.get(name)
            if (kind, name) == ("capcontrol", "type"):
                starts = _CONTROL_TYPES
            if name in _UNIT_PROPERTIES and value.lower()[:2] not in (*_UNITS, "m", "no"):
                self._unknown_units.setdefault(value, statement)
            yield _respelled(parameter, starts) if starts else parameter

    def _is_neutral(self, edit: Edit, name: str, value: str, neutral: bool | float | None) -> bool:
        if edit.element_class == "regcontrol":
            own = self._settings.get(edit.element, {})
            if own and not any(is_yes(own.get(mode, "")) for mode in ("reversible", "cogen")):
                return True
            if name == "fwdthreshold":
                return number(value) == number(own.get("revthreshold", "100"))
        if neutral is None:
            return False
        return neutral == (is_yes(value) if isinstance(neutral, bool) else number(value))

    def _wire(self, parameter: Parameter) -> Parameter:
        """Save Circuit writes `wire=` for some of a geometry's cables."""
        for kind in ("wiredata", "cndata", "tsdata"):
            if f"{kind}.{parameter.value.lower()}" in self._settings:
                name = _CONDUCTOR_PROPERTIES[kind]
                return parameter if name == "wire" else parameter._replace(name=name)
        return parameter

    def _no_shape(self, statement: Statement, edit: Edit, given: Parameter) -> Iterable[Parameter]:
        """EPRI's engine takes `daily=none` for no shape. Ours cannot take a shape away."""
        if "loadshape.none" in self._settings:
            return [given]
        if statement.command in ("edit", "batchedit", "=") or "like" in dict(edit.pairs):
            remedy = "Remove this, and remove the shape where the element is given it."
            statement.problems += (older_engine(f"{given.name}=none in an edit", remedy),)
        return []


def _change(old: Parameter, new: list[Parameter]) -> str:
    if not new:
        return f"{old.name} left out"
    if new[0].name == old.name:
        return f"{old.written} as {new[0].written}"
    return f"{old.name} as {' and '.join(parameter.name for parameter in new)}"


def _respelled(parameter: Parameter, starts: dict[str, str]) -> Parameter:
    given = items(parameter.value)
    words = []
    for word in given:
        meant = next((full for start, full in starts.items() if word.lower().startswith(start)), "")
        words.append(meant if meant and not meant.startswith(word.lower()) else word)
    if words == given:
        return parameter
    return _parameter(parameter.name, words)


def _parameter(name: str, words: list[str]) -> Parameter:
    value = " ".join(words)
    return Parameter(name, value, f"[{value}]" if len(words) > 1 else value)


def _conductors(statement: Statement, value: str) -> list[Parameter]:
    """Our engine takes cables of one kind, then bare wires, each kind in a list of its own."""
    conductors = [item.partition(".") for item in items(value)]
    kinds = [kind.lower() for kind, _, _ in conductors]
    order = list(dict.fromkeys(kinds))
    grouped = kinds == sorted(kinds, key=order.index)
    if not (
        grouped and set(kinds) <= set(_CONDUCTOR_PROPERTIES) and order[1:] in ([], ["wiredata"])
    ):
        statement.problems += (older_engine(f"conductors=[{value}]", _USE_A_LINE_CODE),)
        return []
    return [
        _parameter(
            f"{_CONDUCTOR_PROPERTIES[kind]}s",
            [name for its, _, name in conductors if its.lower() == kind],
        )
        for kind in order
    ]
