"""What a column of a profile holds, judged by its heading and by its cells."""

import re
from collections import Counter
from itertools import combinations, pairwise, takewhile

from varplan.core.inputs.tables.dates import is_date, split_stamp
from varplan.core.inputs.tables.headers import KVAR_PER_UNIT, KW_PER_UNIT, Heading
from varplan.core.inputs.tables.numbers import is_number, read_number
from varplan.core.inputs.tables.table import Table

EXAMPLE = "timestamp,kW,kvar"
KVA_PER_UNIT = {"va": 1e-3, "kva": 1.0, "mva": 1e3, "kvah": 1.0, "mvah": 1e3}
POWER_UNITS = KW_PER_UNIT | KVAR_PER_UNIT
MEASURED = ("kw", "kvar", "kva", "amps", "pf", "load", "reactive")
"""The roles of columns that hold a meter's readings."""
TIME_KINDS = ("stamp", "date", "clock")
USED = "used"
"""The role of a column whose content went into other columns."""

_MULTIPLIER = ("multiplier", "multipliers", "mult", "pmult", "qmult", "loadmult", "pu", "pct")
_OTHER_QUANTITY = (
    *("volt", "volts", "voltage", "hz", "frequency", "tap", "angle", "cost"),
    *("temp", "temperature", "price", "humidity", "pv", "solar", "wind", "generation", "loss"),
)
_OTHER_UNITS = ("v", "kv", "a", "factor")
_TIME = ("timestamp", "datetime", "date", "time", "stamp", "dttm", "epoch", "unix", "unixtime")
_AMPS = re.compile(r"(^|_)(amps?|amperes?|current|i_?(l?[123]|[abc]|avg))(_|[abc]?$)")
_PF = re.compile(
    r"(^|_)(pf[abc123]?|dpf|fp|(power|pwr)_?fact(or)?|cos_?(phi|fi|φ)?|leistungsfaktor)(_|$)"
    r"|^p_f(_|$)"
)
_PHASE = r"(_?(ph(ase)?_?)?([abc]|l?[123]|total|tot|sum))?"
_NAMES = {
    "hour": r"(hours?|hr|h|he)(_(ending|end|beginning|starting|of_day|of_year|index))?|hourending",
    "minute": r"minutes?|min",
    "index": r"index|idx|step|(settlement_)?period|interval|row|no|n",
    "year": "year",
    "month": "month",
    "day": "day",
    "quality": r"(.*_)?(quality|qual|status|questionable|validity)(_?code|_?flags?)?|flags?",
    "unit": r"(.*_)?(uom|units?|engunits)(_of_measure(ment)?)?",
    "tag": r"(pi_?)?(tag|point|signal|channel|attribute|parameter|variable|measurement)"
    r"(_?(name|id))?|name|phase",
    "load": r"((total|feeder|system)_)?(load|demand|p|(active_|real_)?power|value|usage"
    rf"|consumption)(_?shape|{_PHASE})",
    "reactive": rf"(q|reactive(_power|_load)?){_PHASE}",
}
_PHASE_LABELS = ("abc", "123", "rst", "ryb", "uvw")
_NOT_A_PHASE = re.compile(r"(feeder|fdr|circuit|ckt|bank|meter|transformer|bus|sub|line)[\W_]*$")
_NUMBERED_PHASE = re.compile(r"((?<![a-z])[lpqi]|ph|phase|fase)[\W_]*$")
SAMPLE_ROWS = 50


def profile_role(heading: Heading) -> str | None:
    for role in ("quality", "hour", "minute"):
        if re.fullmatch(_NAMES[role], heading.name):
            return role
    # A sentence that mentions kW is a title.
    if len(heading.words) > 12 or heading.has(*_OTHER_QUANTITY):
        return None
    words, power_unit = "_".join(heading.words), heading.unit(POWER_UNITS)
    if _PF.search(words):
        return "pf"
    if heading.unit(KVA_PER_UNIT) and not heading.has("pct", "pu"):
        # VA alone is as likely to be the voltage of phase A.
        return None if heading.unit(KVA_PER_UNIT) == "va" else "kva"
    if not power_unit and (_AMPS.search(words) or re.search(r"[(\[]k?A[)\]]$", heading.text)):
        return "amps"
    is_reactive = heading.unit(KVAR_PER_UNIT) or heading.has("q", "qmult", "reactive")
    # A tag such as SUB_12KV_MW names the feeder's voltage, and still holds power.
    if heading.has("v", "kv") and not power_unit:
        return None
    if heading.has(*_MULTIPLIER, "factor", "scale", "scaling"):
        return "kvar_multiplier" if is_reactive else "multiplier"
    if heading.unit(KVAR_PER_UNIT):
        return "kvar"
    if heading.unit(KW_PER_UNIT):
        return "kw"
    if heading.has(*_TIME):
        return "time"
    return next((role for role, name in _NAMES.items() if re.fullmatch(name, heading.name)), None)


def is_other_quantity(heading: Heading) -> bool:
    return heading.has(*_OTHER_QUANTITY, *_OTHER_UNITS)


def phase_columns(table: Table, columns: list[int]) -> list[int]:
    """The three whose headings differ only in their phase, as A, B and C. Or none."""
    found = []
    for trio in combinations(columns[:12], 3):
        texts = [table.headings[column].text.lower() for column in trio]
        before, after = _shared_start(texts), _shared_start([text[::-1] for text in texts])
        labels = [text[len(before) : len(text) - len(after)] for text in texts]
        order = next((order for order in _PHASE_LABELS if sorted(order) == sorted(labels)), "")
        is_phase = (
            _NUMBERED_PHASE.search(before) if order == "123" else not _NOT_A_PHASE.search(before)
        )
        if order and is_phase:
            found.append([trio[labels.index(label)] for label in order])
    return found[0] if len(found) == 1 else []


def _shared_start(texts: list[str]) -> str:
    letters = takewhile(lambda same: len(set(same)) == 1, zip(*texts, strict=False))
    return "".join(same[0] for same in letters)


def sample(table: Table, column: int) -> list[str]:
    """Cells from all over a column."""
    cells = [cell for row in table.rows if (cell := row.cell(column))]
    return cells[:: max(1, len(cells) // SAMPLE_ROWS)]


def column_kinds(table: Table) -> dict[int, str]:
    """Of the columns that may hold times: stamp, date, clock, number or text."""
    kinds, serials = {}, {}
    for column in table.columns(None, "time", "hour", "index", "day", "tag"):
        cells = sample(table, column)
        found = Counter(map(_kind, cells))
        kind = max(sorted(found), key=found.__getitem__, default="text")
        if table.roles[column] != "time" and 2 * sum(map(is_number, cells)) > len(cells):
            # Unlike a load of 45,000 kW, serial dates and Unix times only move one way.
            is_ordered = len(set(cells)) > 1 and sorted(cells) in (cells, cells[::-1])
            if kind in TIME_KINDS and is_ordered and not counts_up(table, column):
                serials[column] = kind
            kind = "number"
        kinds[column] = "stamp" if kind == "date" and "stamp" in found else kind
    # Beside a column of dates, numbers that only rise are a register and not the time.
    if serials and not {"stamp", "date"} & set(kinds.values()):
        kinds[min(serials)] = serials[min(serials)]
    return kinds


def _kind(cell: str) -> str:
    day, clock = split_stamp(cell)
    if is_date(day):
        return "stamp" if clock else "date"
    return "number" if is_number(cell) else "clock" if clock and not day else "text"


def counts_up(table: Table, column: int) -> bool:
    """True of a column that goes up in even steps from 0 or its first step."""
    readings = [read_number(row.cell(column)) for row in table.rows[:SAMPLE_ROWS]]
    values = [reading.value(".") for reading in readings if reading]
    rises = [round(after - before, 2) for before, after in pairwise(values)]
    usual = max(rises, key=rises.count, default=0)
    return abs(usual) in (1, 0.5, 0.25) and rises.count(usual) >= 0.7 * len(rises)
