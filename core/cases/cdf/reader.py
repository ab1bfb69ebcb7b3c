"""Read a case in the IEEE Common Data Format."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from varplan.core.cases.bus_branch.checks import check
from varplan.core.cases.cdf.cards import NUMBER, Card, CardError, branch_card, bus_card
from varplan.models.errors import InputError
from varplan.models.network import NO_LIMITS, Bus, BusKind, Generator, Network, NetworkBranch

_BUS_HEADER = re.compile(r"^[^\S\n]*BUS[^\S\n]+DATA[^\S\n]+FOLLOWS", re.I | re.M)
_BRANCH_HEADER = re.compile(r"\s*BRANCH\s+DATA\s+FOLLOWS", re.I)
_NEXT_SECTION = re.compile(r"\s*([A-Z]+\s+[A-Z]+\s+FOLLOWS?|END\s+OF\s+DATA)\b", re.I)
_TERMINATOR = re.compile(r"\s*-9+(\s|$)")
_BASE_BEFORE_YEAR = re.compile(r"(?<!\S)(\d+\.?\d*)\s+\d{4}\s+[SWF](?!\S)", re.I)
_KINDS = {0: BusKind.PQ, 1: BusKind.PQ, 2: BusKind.PV, 3: BusKind.SLACK, 4: BusKind.ISOLATED}


def parse_cdf(text: str, path: Path) -> Network:
    """The network in `text`, or an InputError with all of its problems. `path` only names it."""
    lines = text.split("\n")
    bus_headers = [index for index, line in enumerate(lines) if _BUS_HEADER.match(line)]
    branch_headers = [index for index, line in enumerate(lines) if _BRANCH_HEADER.match(line)]
    for section, headers in (("BUS", bus_headers), ("BRANCH", branch_headers)):
        if len(headers) != 1:
            raise InputError(
                f"{path} has {len(headers)} lines that begin '{section} DATA FOLLOWS', and needs"
                " one. Check that it holds one whole case in the IEEE Common Data Format."
            )

    problems: list[str] = []
    title = next((line for line in reversed(lines[: bus_headers[0]]) if line.strip()), "")
    base_mva = _base_mva(title)
    if base_mva is None:
        base_mva = 100.0
        problems.append(
            f"{path}: the title above 'BUS DATA FOLLOWS' gives no MVA base: {title.strip()[:80]!r}."
            " Put it in columns 32 to 37, as in '100.0'."
        )

    buses, generators, warnings = [], [], []
    for line, (card, name) in _cards(lines, bus_headers[0], "bus", bus_card, path, problems):
        number, kind = int(card["bus"]), _KINDS.get(int(card["type"]))
        if kind is None:
            problems.append(
                f"{path}, line {line}: bus {number} has type {card['type']:g}. Use 0 or 1 for a"
                " load bus, 2 for PV, 3 for the slack or 4 for an isolated bus."
            )
            continue
        buses.append(
            Bus(
                number,
                kind,
                card["load MW"],
                card["load Mvar"],
                shunt_mw=card["G"] * base_mva,
                shunt_mvar=card["B"] * base_mva,
                base_kv=card["base kV"],
                angle_deg=card["angle"],
                name=" ".join(name.split()),
                line=line,
            )
        )
        holds_voltage = kind in (BusKind.PV, BusKind.SLACK)
        setpoint_pu = card["desired voltage"] or card["voltage"]
        if holds_voltage and card["remote bus"] not in (0, number):
            setpoint_pu = card["voltage"]
            warnings.append(
                f"{path}, line {line}: bus {number} regulates bus {card['remote bus']:.0f}. It"
                f" holds its own solved voltage, {setpoint_pu:g} pu, instead."
            )
        output = (card["generation MW"], card["generation Mvar"])
        if holds_voltage or any(output):
            # On a load bus these columns may hold voltages. Blank ones read as zero.
            limits = card["minimum"], card["maximum"]
            limits = limits if holds_voltage and any(limits) else NO_LIMITS
            generators.append(Generator(number, *output, setpoint_pu, True, line, limits))

    branches = [
        NetworkBranch(
            int(card["from bus"]),
            int(card["to bus"]),
            card["R"],
            card["X"],
            card["B"],
            tap_pu=card["ratio"],
            shift_deg=card["angle"],
            rating_mva=card["rating"],
            line=line,
        )
        for line, (card, _) in _cards(
            lines, branch_headers[0], "branch", branch_card, path, problems
        )
    ]
    network = Network(
        path.stem,
        base_mva,
        tuple(buses),
        tuple(generators),
        tuple(branches),
        title=" ".join(title.split()),
        file=str(path),
        warnings=tuple(warnings),
    )
    return check(network, problems)


def _base_mva(title: str) -> float | None:
    """From its place before the year and the season, or else from its columns."""
    if found := _BASE_BEFORE_YEAR.search(title):
        return float(found[1])
    for word in re.finditer(r"\S+", title):
        is_year = re.fullmatch(r"(19|20)\d\d", word[0])
        if word.start() >= 31 and word.end() <= 37 and NUMBER.fullmatch(word[0]) and not is_year:
            return float(word[0].lower().replace("d", "e"))
    return None


def _cards(
    lines: list[str],
    header: int,
    section: str,
    read: Callable[[str], Card],
    path: Path,
    problems: list[str],
) -> Iterator[tuple[int, Card]]:
    """Each readable card with its line number. Published files get their item counts wrong."""
    ended = False
    for number, line in enumerate(lines[header + 1 :], start=header + 2):
        if _NEXT_SECTION.match(line):
            return
        if _TERMINATOR.match(line):
            ended = True
        elif ended and line.strip()[:1].isdigit():
            problems.append(
                f"{path}, line {number}: this card comes after the -999 that ends the {section}"
                " data. Move it up, or remove it."
            )
        elif line.strip() and not ended:
            try:
                yield number, read(line)
            except CardError as error:
                problems.append(f"{path}, line {number}: this {section} cannot be read: {error}")
    if not ended:
        problems.append(
            f"{path}: the {section} data does not end with -999, so the file may be cut short."
            " Check that it is whole."
        )
