"""Keep a clock's voltage override from corrupting the engine's memory.

The override of a time or follow control that watches an element with more conductors than its own
bank makes OpenDSS write past a buffer. It then crashes later, or goes on with spoilt data.
"""

import re
from dataclasses import replace

from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import FindOverrunningClocks
from varplan.core.feeder.export import SAFEGUARD, base_deck, with_master, word
from varplan.models.case import MASTER, Case

_MAY_HAVE_CLOCKS = re.compile(rb"(?is)capcontrol.*?[=\s][\"'(\[{]?(?:ti?m?e?|fo?l*o?w?)\b(?![.=])")
_SOLVE = re.compile(rb"(?i)solve\b")


def with_safe_clocks(case: Case, engines: EnginePool) -> Case:
    """The case, with each such control set to watch its own bank before anything is solved."""
    if not _MAY_HAVE_CLOCKS.search(case.files[MASTER]):
        return case
    lines = case.files[MASTER].split(b"\n")
    # `Set` takes the same options as `Solve`, and samples no control.
    unsolved = [b"Set" + line[5:] if _SOLVE.match(line) else line for line in lines]
    unsolved = [b"MakeBusList" if line.strip() == b"Set" else line for line in unsolved]
    deck = base_deck(with_master(case, b"\n".join(unsolved)))
    if not (clocks := engines.ask(FindOverrunningClocks(deck))):
        return case
    origins = list(case.origins)
    for control, bank in clocks.items():
        name = re.escape(control.encode(case.encoding))
        naming = [n for n, line in enumerate(lines) if re.search(rb"(?i)%s\b" % name, line)]
        solves = (n for n, line in enumerate(lines) if _SOLVE.match(line))
        at = next((n for n in solves if naming and n > naming[0]), len(lines) - 1)
        edit = f"Edit {word(control)} element={word(bank)} terminal=1 ptphase=1 {SAFEGUARD}"
        lines.insert(at, edit.encode(case.encoding))
        origins[at:at] = origins[at - 1 : at]
    warning = (
        f"The voltage override of {', '.join(clocks)} watches an element with more conductors than"
        " its bank. On a clock, that corrupts OpenDSS's memory and can crash it. Here, and in"
        " banks.dss, each watches its own bank instead. Make that change in the model too."
    )
    case = with_master(case, b"\n".join(lines))
    return replace(case, origins=tuple(origins), warnings=(*case.warnings, warning))
