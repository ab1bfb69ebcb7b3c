"""What a bus-branch case must satisfy before it can be translated."""

from collections.abc import Iterator, Sequence
from dataclasses import fields

from varplan.core.cases.bus_branch.topology import bus_list, unfed_islands, without_shifts
from varplan.core.files.diagnostics import refusal
from varplan.models.bounds import MAX_NODES
from varplan.models.network import Bus, BusKind, Generator, Network, NetworkBranch

# Beyond any real quantity in MW, kV or per unit, yet safe to square and to invert.
_LARGEST = 1e12
_SMALLEST = 1e-12


def check(network: Network, unread: Sequence[str] = ()) -> Network:
    """The network, or an InputError with its problems and those of the rows left `unread`."""
    problems = [*unread, *_value_problems(network)]
    # An unread row would show up again as a missing bus or an island.
    if not unread:
        problems += list(_reference_problems(network)) or _supply_problems(network)
    problems += [
        f"{network.place(branch.line)}: {_label(branch)} is a phase shifter"
        f" ({branch.shift_deg:g} degrees) in a loop, which varplan cannot translate. Set its"
        " angle to 0 or take it out of service, if the study allows that."
        for branch in without_shifts(network)[1]
    ]
    if problems:
        raise refusal(problems)
    return network


def _label(item: Bus | Generator | NetworkBranch) -> str:
    if isinstance(item, Bus):
        return f"bus {item.number}"
    if isinstance(item, Generator):
        return f"the generator at bus {item.bus}"
    return f"branch {item.from_bus}-{item.to_bus}"


def _value_problems(network: Network) -> Iterator[str]:
    if not _SMALLEST < network.base_mva < _LARGEST:
        yield (
            f"{network.place()}: the MVA base is {network.base_mva:g}. Give a positive number,"
            " such as 100."
        )
    if 3 * len(network.buses) > MAX_NODES:
        yield (
            f"{network.place()}: there are {len(network.buses):,} buses, and the limit is"
            f" {MAX_NODES // 3:,}. Reduce the network."
        )
        return
    holding = {bus.number for bus in network.buses if bus.kind in (BusKind.PV, BusKind.SLACK)}
    items: tuple[Bus | Generator | NetworkBranch, ...]
    items = (*network.buses, *network.generators, *network.branches)
    for item in items:
        for fault in _faults(item, holding):
            yield f"{network.place(item.line)}: {_label(item)} {fault}"


def _faults(item: Bus | Generator | NetworkBranch, holding: set[int]) -> Iterator[str]:
    for field in fields(item):
        value = getattr(item, field.name)
        if isinstance(value, float) and not abs(value) < _LARGEST:
            yield f"has {field.name} = {value:g}. Give a finite number of ordinary size."
    if isinstance(item, Bus):
        if item.number < 0:
            yield "has a negative number. Number the buses from 1."
        if item.base_kv and item.base_kv < 1e-3:
            yield f"has a base of {item.base_kv:g} kV. Give its voltage, or 0 if that is unknown."
    elif isinstance(item, Generator):
        if item.in_service and item.bus in holding and abs(item.setpoint_pu - 1) > 0.5:
            yield f"holds {item.setpoint_pu:g} pu. Give a voltage from 0.5 to 1.5 pu."
    elif item.in_service:
        if abs(item.r_pu) < _SMALLEST and abs(item.x_pu) < _SMALLEST:
            yield "has no impedance. Merge its buses, or give it a small reactance such as 1e-5 pu."
        if item.from_bus == item.to_bus:
            yield "joins a bus to itself. Correct one end, or remove it."
        if item.tap_pu and (item.tap_pu < 0.1 or item.tap_pu > 10):
            yield f"has a tap of {item.tap_pu:g}. Give it in per unit, near 1, or 0 for a line."
        if item.rating_mva < 0:
            yield f"is rated {item.rating_mva:g} MVA. Give a positive rating, or 0 for none."


def _reference_problems(network: Network) -> Iterator[str]:
    known: set[int] = set()
    for bus in network.buses:
        if bus.number in known:
            yield (
                f"{network.place(bus.line)}: bus {bus.number} is listed twice. Remove or renumber"
                " one of them."
            )
        known.add(bus.number)
    ends: list[tuple[Generator | NetworkBranch, int]] = [(g, g.bus) for g in network.generators]
    ends += [(b, end) for b in network.branches for end in (b.from_bus, b.to_bus)]
    for item, end in ends:
        if end not in known:
            yield (
                f"{network.place(item.line)}: {_label(item)} names bus {end}, which is not in the"
                " bus table. Correct the number, or add the bus."
            )


def _supply_problems(network: Network) -> Iterator[str]:
    slacks = [bus for bus in network.buses if bus.kind is BusKind.SLACK]
    if not slacks:
        yield f"{network.place()}: there is no slack bus. Give the supply bus type 3."
        return
    running = [unit for unit in network.generators if unit.in_service]
    supplied = {unit.bus for unit in running}
    for bus in slacks:
        if bus.number not in supplied:
            yield (
                f"{network.place(bus.line)}: slack bus {bus.number} has no generator in service to"
                " set its voltage. Add one, or make another bus the slack."
            )
    active = {bus.number for bus in network.buses if bus.load_mw or bus.load_mvar}
    active.update(unit.bus for unit in running if unit.output_mw)
    for island in unfed_islands(network):
        if active.intersection(island):
            yield (
                f"{network.place()}: the load or generation at {bus_list(island)} has no path to"
                " a slack bus. Connect the island, give it a slack bus, or mark it isolated"
                " (type 4)."
            )
