"""The part of a network that carries power, and the voltage level of each of its buses."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from scipy.cluster.hierarchy import DisjointSet

from varplan.models.network import BusKind, Generator, Network, NetworkBranch

# For a case that gives no kV: a usual voltage for a system of up to so many MVA of load.
_NOMINAL_KV = ((20.0, 12.47), (60.0, 34.5), (float("inf"), 138.0))


def groups(buses: Iterable[int], branches: Iterable[NetworkBranch]) -> list[list[int]]:
    """The sets of buses that the branches join. Branches to other buses join nothing."""
    joined = DisjointSet(buses)
    for branch in branches:
        if branch.from_bus in joined and branch.to_bus in joined:
            joined.merge(branch.from_bus, branch.to_bus)
    return [sorted(group) for group in joined.subsets()]


def unfed_islands(network: Network) -> list[list[int]]:
    """The islands with no slack bus, apart from buses that the case itself marks as isolated."""
    kinds = {bus.number: bus.kind for bus in network.buses if bus.kind is not BusKind.ISOLATED}
    islands = groups(kinds, (branch for branch in network.branches if branch.in_service))
    return [island for island in islands if all(kinds[bus] is not BusKind.SLACK for bus in island)]


def bus_list(numbers: Iterable[int]) -> str:
    """Buses as a message names them."""
    first, *rest = sorted(numbers)
    shown = ", ".join(str(number) for number in [first, *rest[:9]])
    more = f" and {len(rest) - 9} more" if len(rest) > 9 else ""
    return f"{'buses' if rest else 'bus'} {shown}{more}"


def energised(network: Network) -> Network:
    """What is in service and fed, with at most one generator on a bus, and none missing on PV."""
    dead = {bus.number for bus in network.buses if bus.kind is BusKind.ISOLATED}
    dead.update(bus for island in unfed_islands(network) for bus in island)
    warnings = [f"{bus_list(dead)}: isolated, and left out."] if dead else []

    units: dict[int, list[Generator]] = defaultdict(list)
    for unit in network.generators:
        if unit.in_service and unit.bus not in dead:
            units[unit.bus].append(unit)
    buses = [bus for bus in network.buses if bus.number not in dead]
    idle = {bus.number for bus in buses if bus.kind is BusKind.PV and bus.number not in units}
    if idle:
        warnings.append(f"{bus_list(idle)}: PV with no generator in service, so taken as PQ.")
    disputed = [
        bus.number
        for bus in buses
        if bus.kind is not BusKind.PQ
        and len({unit.setpoint_pu for unit in units.get(bus.number, ())}) > 1
    ]
    if disputed:
        warnings.append(
            f"{bus_list(disputed)}: the generators ask for different voltages. The last one's"
            " is held."
        )
    return replace(
        network,
        buses=tuple(replace(bus, kind=BusKind.PQ) if bus.number in idle else bus for bus in buses),
        generators=tuple(_merged(plant) for plant in units.values()),
        branches=tuple(
            branch
            for branch in network.branches
            if branch.in_service and dead.isdisjoint((branch.from_bus, branch.to_bus))
        ),
        warnings=(*network.warnings, *(f"{network.place()}, {text}" for text in warnings)),
    )


def _merged(plant: list[Generator]) -> Generator:
    return replace(
        plant[-1],
        output_mw=sum(unit.output_mw for unit in plant),
        output_mvar=sum(unit.output_mvar for unit in plant),
        limits_mvar=(
            sum(unit.limits_mvar[0] for unit in plant),
            sum(unit.limits_mvar[1] for unit in plant),
        ),
    )


def without_shifts(network: Network) -> tuple[Network, list[NetworkBranch]]:
    """Take out the angles of vector groups, which only turn all that lies beyond them.

    Also gives the true phase shifters: those whose angle does not cancel round a loop.
    """
    kinds = {bus.number: bus.kind for bus in network.buses if bus.kind is not BusKind.ISOLATED}
    closed = [
        b for b in network.branches if b.in_service and {b.from_bus, b.to_bus} <= kinds.keys()
    ]
    zones = groups(kinds, (branch for branch in closed if not branch.shift_deg))
    zone = {bus: members for members in zones for bus in members}
    turn_deg, shifters = dict.fromkeys(kinds, 0.0), []
    for branch in (branch for branch in closed if branch.shift_deg):
        start, end = zone[branch.from_bus], zone[branch.to_bus]
        missing_deg = turn_deg[branch.from_bus] - branch.shift_deg - turn_deg[branch.to_bus]
        if start is not end:
            for bus in end:
                turn_deg[bus] += missing_deg
                zone[bus] = start
            start += end
        elif abs((missing_deg + 180) % 360 - 180) > 1e-6:
            shifters.append(branch)
    buses = (replace(b, angle_deg=b.angle_deg - turn_deg.get(b.number, 0)) for b in network.buses)
    branches = (replace(branch, shift_deg=0.0) for branch in network.branches)
    return replace(network, buses=tuple(buses), branches=tuple(branches)), shifters


def load_mva(network: Network) -> float:
    return sum(abs(complex(bus.load_mw, bus.load_mvar)) for bus in network.buses)


def voltage_levels(network: Network) -> dict[int, float]:
    """Each bus's kV: its own, else that of a bus that lines join it to, else a nominal one."""
    given = {bus.number: bus.base_kv for bus in network.buses}
    total_mva = load_mva(network)
    nominal_kv = next(kv for limit_mva, kv in _NOMINAL_KV if total_mva <= limit_mva)
    levels = {}
    for zone in groups(given, (branch for branch in network.branches if not branch.tap_pu)):
        zone_kv = max(given[bus] for bus in zone) or nominal_kv
        levels.update({bus: given[bus] or zone_kv for bus in zone})
    return levels
