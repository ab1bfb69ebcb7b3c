"""Leave out a broken part of a model, if it cannot affect the power flow."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from varplan.core.cases.opendss import rules
from varplan.core.cases.opendss.model_files import place
from varplan.core.cases.opendss.syntax import parameters
from varplan.core.cases.opendss.words import COMMANDS
from varplan.models.case import MASTER, Case, RefusedLineError

LEFT_OUT = "! left out: "
# Each refusal costs a load of the model. After a few, all the parts of the same kind go at once.
_MOST_SINGLY = 3
_DEFINITIONS = frozenset(
    """linecode wiredata cndata tsdata linespacing linegeometry xfmrcode loadshape tshape priceshape
    growthshape xycurve tcc_curve spectrum dynamicexp""".split()  # noqa: SIM905
)
# The engine's own definitions, which elements use without naming them.
_BUILT_IN = re.compile(r"default\w*|[ad]|tlink|klink")
_MAP_COMMANDS = frozenset({"setbusxy", "buscoords", "latlongcoords", "interpolate", "rotate"})
_READ_METERS = frozenset({"allocateloads", "reduce", "remove", "reconductor", "capacity"})
_CANNOT_AFFECT = "It cannot affect the power flow, and is left out."
_BOILERPLATE = re.compile(r"Error \d+ Reported From .*?Error Description: | Probable Cause:.*")
_MISSING_SPECTRUM = re.compile(r'Spectrum object "(.+?)" not found')
_SEPARATORS = re.compile(r"""[\s,=|()\[\]{}"']+""")


class _Subject(NamedTuple):
    """What a line defines or edits: a class and a name. For other lines, the command alone."""

    kind: str
    name: str = ""


class Dispensable:
    """Tells which lines of a flattened script the power flow can do without."""

    def __init__(self, lines: Sequence[str]) -> None:
        self._lines = lines
        self._subjects = _subjects(lines)

    def is_dispensable(self, index: int) -> bool:
        return bool(self._group(self._subjects[index]))

    def title(self, index: int) -> str:
        kind, name = self._subjects[index]
        return f"{rules.title(kind)}.{name}".removesuffix(".")

    def element(self, index: int) -> list[int]:
        """The lines to leave out along with this one."""
        subject = self._subjects[index]
        return [index] if subject.kind in _MAP_COMMANDS else self._lines_of[subject]

    @cached_property
    def _lines_of(self) -> dict[_Subject, list[int]]:
        lines: dict[_Subject, list[int]] = {}
        for index, subject in enumerate(self._subjects):
            lines.setdefault(subject, []).append(index)
        return lines

    def kind(self, index: int) -> tuple[str, list[int]]:
        """A name for all the parts like the one on this line, and their lines."""
        group = self._group(self._subjects[index])
        return group, [n for n, other in enumerate(self._subjects) if self._group(other) == group]

    def _group(self, subject: _Subject) -> str:
        if subject.kind == "monitor":
            return "monitors"
        if subject.kind in ("energymeter", "sensor"):
            return "" if self._reads_meters else "meters and sensors"
        if subject.kind in _MAP_COMMANDS:
            return f"{rules.title(subject.kind)} lines"
        if subject.kind == "spectrum" and _is_plain_name(subject.name):
            return "spectra"
        if subject.kind in _DEFINITIONS and subject in self._unused:
            return "unused definitions"
        return ""

    @cached_property
    def _reads_meters(self) -> bool:
        return any(subject.kind in _READ_METERS for subject in self._subjects)

    @cached_property
    def _unused(self) -> set[_Subject]:
        """Definitions whose name stands in no other element, but for other unused ones."""
        words: dict[_Subject, set[str]] = {}
        for subject, line in zip(self._subjects, self._lines, strict=True):
            if subject.kind:
                owner = subject if subject.kind in _DEFINITIONS else _Subject("")
                words.setdefault(owner, set()).update(_SEPARATORS.split(line.lower()))
        mentions = Counter(word for found in words.values() for word in found)
        unused: set[_Subject] = set()
        while fresh := [
            subject
            for subject, own in words.items()
            if subject not in unused
            and _is_plain_name(subject.name)
            and mentions[subject.name] == (subject.name in own)
        ]:
            unused.update(fresh)
            for subject in fresh:
                mentions.subtract(words[subject])
        return unused


def _is_plain_name(name: str) -> bool:
    """Not built in, nor a variable or a pattern, and one word."""
    return bool(name) and not (
        _BUILT_IN.fullmatch(name) or _SEPARATORS.search(name) or name[0] == "@" or "*" in name
    )


def _subjects(lines: Sequence[str]) -> list[_Subject]:
    subjects = []
    active = _Subject("")
    for line in lines:
        found = parameters(line, {}, most=2)
        if not found:
            subjects.append(_Subject(""))
            continue
        first, *rest = found
        command = "=" if first.name else COMMANDS.meaning(first.value)
        if command not in rules.EDITS | rules.SELECTS | {"?"}:
            subjects.append(_Subject(command or "unknown"))
            continue
        if command == "=":
            element = first.name.rpartition(".")[0]
        else:
            element = rest[0].value if rest and command not in rules.CONTINUATIONS else ""
        if element:
            kind, dot, name = element.lower().partition(".")
            active = _Subject(kind, name) if dot else _Subject(active.kind, kind)
        subjects.append(active)
    return subjects


def without_refused_part(case: Case, error: RefusedLineError) -> Case:
    """The case without the part that the engine refused. Raises `error` if that part matters."""
    lines = case.files[MASTER].split(b"\n")
    index = error.line - 1
    if not 0 <= index < len(case.origins):
        raise error
    where, cause = place(case.origins[index]), _BOILERPLATE.sub("", error.cause)
    parts = Dispensable([line.decode(case.encoding, errors="replace") for line in lines])
    if missing := _MISSING_SPECTRUM.search(cause):
        name = re.escape(missing[1].encode(case.encoding, errors="replace"))
        mention = re.compile(rb'(?i)(?<=[ \t,.])spec\w*[ \t]*=[ \t]*("?)%b\1(?![^\s,!])' % name)
        if not mention.search(lines[index]):
            raise error
        lines = [mention.sub(b"spectrum=default", line) for line in lines]
        warning = left_out_warning(where, f"the spectrum '{missing[1]}' is not defined")
    elif parts.is_dispensable(index):
        dropped = parts.element(index)
        warning = left_out_warning(where, f"OpenDSS refuses {parts.title(index)}: {cause}")
        if sum(_CANNOT_AFFECT in earlier for earlier in case.warnings) >= _MOST_SINGLY:
            group, dropped = parts.kind(index)
            warning += f" So are all of the model's other {group}."
        for number in dropped:
            lines[number] = LEFT_OUT.encode() + lines[number]
    else:
        raise error
    files = {**case.files, MASTER: b"\n".join(lines)}
    return replace(case, files=files, warnings=(*case.warnings, warning))


def left_out_warning(where: str, problem: str) -> str:
    return f"{where}: {problem.rstrip('.! ')}. {_CANNOT_AFFECT}"
