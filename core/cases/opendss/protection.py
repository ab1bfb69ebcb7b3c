"""Make fuses, reclosers, relays and switch controls act alike in our engine and in EPRI's.

EPRI's version 11 renamed their settings, gave each phase a state, and took away the default
curves. With those curves, our engine trips a device that has no settings at 1 or 2 A.
"""

from collections.abc import Mapping, Sequence

from varplan.core.cases.opendss.model_files import place
from varplan.core.cases.opendss.parsed_script import Edit, Statement, settings_by_element
from varplan.core.cases.opendss.syntax import Parameter, is_yes, items, number
from varplan.core.cases.opendss.versions import older_engine
from varplan.core.cases.opendss.words import PROTECTIVE_PROPERTIES, Words

_NEVER_A = "1e9"
_NO_CURVE = (
    "no trip curve, and so never trips, as in EPRI's OpenDSS 11. Older engines would trip it on"
    " their default curve"
)
_OLD_RATING = (
    "a curve that is scaled by RatedCurrent, as before EPRI's OpenDSS 11. That version needs"
    " CurveMultiplier in your own master, or it blows the fuse at about 2 A"
)
_NO_STATE = (
    "Normal=open and no State, and is taken as open. EPRI's OpenDSS 11 leaves it closed until the"
    " mode is set: add State=open"
)


def _renames(text: str) -> dict[str, str]:
    return {pair.partition("=")[0]: pair.partition("=")[2] for pair in text.split()}


# Version 11's names, and ours. A setting with no name of ours changes nothing until a fault.
_RENAMED = {
    "fuse": _renames("curvemultiplier=curvemultiplier interruptingrating="),
    "swtcontrol": _renames("ratedcurrent="),
    "recloser": _renames("""
        phfastcurve=phasefast phslowcurve=phasedelayed gndfastcurve=groundfast
        gndslowcurve=grounddelayed phfastpickup=phasetrip phslowpickup=phasetrip
        gndfastpickup=groundtrip gndslowpickup=groundtrip phinst=phaseinst gndinst=groundinst
        resettime=reset mechanicaldelay=delay tdgndfast=tdgrfast tdphslow=tdphdelayed
        tdgndslow=tdgrdelayed singlephtrip= singlephlockout= lock= eventlog= debugtrace=
        ratedcurrent= interruptingrating=
    """),
    "relay": _renames("""
        phcurve=phasecurve oc_gndcurve=groundcurve phpickup=phasetrip oc_gndpickup=groundtrip
        tdph=tdphase oc_tdgnd=tdground phinst=phaseinst oc_gndinst=groundinst resettime=reset
        definitetimedelay=delay voltage_ovcurve=overvoltcurve voltage_uvcurve=undervoltcurve
        generic_variable=variable generic_overtrip=overtrip generic_undertrip=undertrip
        mechanicaldelay=breakertime singlephtrip= singlephlockout= lock= ratedcurrent=
        interruptingrating=
    """),
}
_NEWER_NAMES = {kind: Words(" ".join(names)) for kind, names in _RENAMED.items()}
_PHASE_CURVES = ("phasefast", "phasedelayed")
_CURVES = (
    *_PHASE_CURVES,
    *("groundfast", "grounddelayed", "phasecurve", "groundcurve"),
    *("overvoltcurve", "undervoltcurve"),
)
# The currents of the engine's own fuse curves, in multiples of the rating.
_LINK_CURRENTS = {"tlink": "2 2.1 3 4 6 22 50", "klink": "2 2.2 3 4 6 30"}


class Protection:
    """Rewrites the devices' statements. `statements` is the script with the curves they need."""

    def __init__(self, statements: Sequence[Statement]) -> None:
        self._written_for_11 = False
        self._noted: dict[str, list[Statement]] = {_NO_CURVE: [], _OLD_RATING: [], _NO_STATE: []}
        self._curves: dict[tuple[str, float], str] = {}
        self._switch_states: dict[str, str] = {}
        for statement in statements:
            if statement.edit and statement.edit.element_class in PROTECTIVE_PROPERTIES:
                self._rename(statement, statement.edit)
        self._settings = settings_by_element(statements)
        self.statements: list[Statement] = []
        for statement in statements:
            if statement.edit and statement.edit.element_class in PROTECTIVE_PROPERTIES:
                self._fix_trip_settings(statement, statement.edit)
            self.statements.append(statement)

    @property
    def warnings(self) -> list[str]:
        return [
            f"{place(found[0].origin)}: {found[0].edit.element} has {text}."
            + (f" So it is with {len(found) - 1:,} more." if found[1:] else "")
            for text, found in self._noted.items()
            if found and found[0].edit
        ]

    def _rename(self, statement: Statement, edit: Edit) -> None:
        kind = edit.element_class
        pairs: list[tuple[str, Parameter]] = []
        for name, parameter in edit.pairs:
            if name not in PROTECTIVE_PROPERTIES[kind].names and (
                newer := _NEWER_NAMES[kind].meaning(name)
            ):
                self._written_for_11 = True
                if not (name := _RENAMED[kind][newer]):
                    continue
                parameter = parameter._replace(name=name)
                # Of a fast and a slow pickup, the higher decides whether a recloser locks out.
                earlier = dict(pairs).get(name) if newer.endswith("pickup") else None
                if earlier and (number(earlier.value) or 0) > (number(parameter.value) or 0):
                    continue
            if name in ("action", "state", "normal"):
                name, parameter = _state(statement, kind, name, parameter)
            elif name == "reset" and kind != "swtcontrol" and number(parameter.value) is None:
                if is_yes(parameter.value):
                    statement.problems += (older_engine("Reset=yes", "Set State instead."),)
                continue
            pairs.append((name, parameter))
        statement.rewrite(pairs)

    def _fix_trip_settings(self, statement: Statement, edit: Edit) -> None:
        """Give a device its last trip settings from the start, in a form that both engines read."""
        own = self._settings.get(edit.element, {})
        pairs = [
            (name, parameter)
            for name, parameter in edit.pairs
            if not (name in _CURVES and parameter.value.lower() == "none")
        ]
        added: Mapping[str, str] = {}
        if edit.element_class == "fuse":
            pairs = [
                p for p in pairs if p[0] not in ("fusecurve", "ratedcurrent", "curvemultiplier")
            ]
            added = self._fuse(statement, own) if statement.command == "new" else {}
        elif edit.element_class == "recloser" and own and self._lacks_curve(own):
            pairs = [pair for pair in pairs if pair[0] not in ("phasetrip", "phaseinst")]
            if statement.command == "new":
                added = {"phasetrip": _NEVER_A}
                if not any(curve in own for curve in _PHASE_CURVES):
                    self._noted[_NO_CURVE].append(statement)
        elif edit.element_class == "swtcontrol":
            added = self._switch(statement, edit, own)
        pairs += [(name, Parameter(name, value, value)) for name, value in added.items()]
        statement.rewrite(pairs)

    def _lacks_curve(self, own: Mapping[str, str]) -> bool:
        """A pickup alone is a setting in the older versions, which have default curves."""
        curves = [own[name].lower() for name in _PHASE_CURVES if name in own]
        if curves:
            return set(curves) == {"none"}
        return self._written_for_11 or "phasetrip" not in own

    def _fuse(self, statement: Statement, own: Mapping[str, str]) -> dict[str, str]:
        curve = own.get("fusecurve", "").lower()
        rating = own.get("curvemultiplier") or own.get("ratedcurrent")
        if not curve and rating and not self._written_for_11:
            return {"ratedcurrent": f"({rating})" if " " in rating else rating}
        if curve in ("", "none"):
            if not curve:
                self._noted[_NO_CURVE].append(statement)
            return {"ratedcurrent": _NEVER_A}
        if rating and "curvemultiplier" not in own:
            self._noted[_OLD_RATING].append(statement)
        scale = number(rating or "1")
        listed = self._settings.get(f"tcc_curve.{curve}", {})
        currents = [number(c) for c in items(listed.get("c_array", _LINK_CURRENTS.get(curve, "")))]
        if scale in (None, 1) or not currents or None in currents or not curve.isidentifier():
            return {"fusecurve": f'"{curve}"', "ratedcurrent": f"({rating or 1})"}
        # Each engine scales the curve by another property, so the curve itself is scaled.
        if (curve, scale) not in self._curves:
            name = self._curves[curve, scale] = f"{curve}_scaled_{len(self._curves) + 1}"
            amperes = " ".join(f"{scale * current:.10g}" for current in currents if current)
            times = (
                f"npts={len(currents)} t_array=[{listed['t_array']}]"
                if "t_array" in listed
                else f"like={curve}"
            )
            text = f"New TCC_Curve.{name} {times} c_array=[{amperes}]"
            self.statements.append(Statement(text, statement.origin, command="new"))
        return {"fusecurve": self._curves[curve, scale], "ratedcurrent": "1"}

    def _switch(self, statement: Statement, edit: Edit, own: Mapping[str, str]) -> dict[str, str]:
        """In our engine, setting Normal also orders the switch there, unless State follows it."""
        given = {name: parameter.value for name, parameter in edit.pairs}
        if "state" in given:
            self._switch_states[edit.element] = given["state"]
        if "normal" not in given or statement.command == "batchedit":
            return {}
        if "state" not in own and given["normal"] == "open":
            self._noted[_NO_STATE].append(statement)
            return {"state": "open"}
        state = self._switch_states.get(edit.element)
        return {"state": state} if state else {}


def _state(
    statement: Statement, kind: str, name: str, parameter: Parameter
) -> tuple[str, Parameter]:
    """EPRI's engine reads the first letter of each phase's state. Action is State's older name."""
    states = [
        {"o": "open", "t": "open", "c": "closed"}.get(word[0].lower(), word)
        for word in items(parameter.value)
    ]
    if kind == "fuse":  # our engine has a state for each phase of a fuse, and crashes on Action
        value = " ".join(states * 3 if name == "action" else states)
        written = f"[{value}]"
    else:
        if len(set(states)) > 1:
            remedy = "Give one state, and open single phases with a line like `Open Line.name 1 2`."
            statement.problems += (older_engine(f"{name}=[{parameter.value}]", remedy),)
        value = written = states[0] if states else parameter.written
    name = "state" if name == "action" else name
    return name, Parameter(name, value, written)
